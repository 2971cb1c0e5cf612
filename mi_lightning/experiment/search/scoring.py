"""Scores one point of a search on its validation trials, reporting to the pruner as it goes."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import optuna

from mi_lightning.config.model import members
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.experiment import migration
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.key import name_of
from mi_lightning.experiment.fits.obtain import keep_epochs, kept_epochs, obtain
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.run_fold import decode_rows
from mi_lightning.runs.fold_folder import DECODER, FitFolder, History, OnEpoch, seconds_in_epochs
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.training import ranks
from mi_lightning.training.fold import using_threads


@dataclass
class Scorer:
    """A fit from the store is reported just as if it were being trained, so the pruner and the
    sampler decide as they would without the store."""

    metric: str
    workspace: Path  # for this search trial's fits
    report: Callable[[float, int], None]  # takes a value and its step, and raises TrialPruned
    records: list[FitRecord] = field(default_factory=list)  # of the fits so far, for their cost

    def score(self, plan: Plan, folds: list[Fold]) -> float:
        """The mean over these validation folds of the plan. Every rank calls this."""
        config = plan.config
        if not config.protocol.val_fraction:
            # The winner will have no validation trials with which to choose an epoch.
            optim = config.optim.model_copy(update={"select": "last"})
            config = config.model_copy(update={"optim": optim})
        fits = [Fit(config, fold, config.seeds[0]) for fold in folds]
        is_one_network = len(fits) == 1 and len(members(config.model)) == 1 and fits[0].n_epochs
        earlier = ranks.on_first(migration.adopt_trial, fits, plan.trials, self.workspace)
        scores = [score for score, _ in earlier]
        self.records += [record for _, record in earlier]
        with using_threads(config.launcher.threads, config.has_network):
            for count, fit in enumerate(fits, 1):
                if count > len(scores):
                    folder = self.workspace / name_of(fit, plan.trials)
                    if is_one_network:
                        self._obtain_by_epoch(plan, fit, folder)
                    else:
                        self.records.append(self._obtain(plan, fit, folder))
                    scores.append(self._validate(plan, fit, folder))
                if count < len(fits):
                    self.report(float(np.mean(scores[:count])), count)
        return float(np.mean(scores))

    def _obtain(
        self, plan: Plan, fit: Fit, folder: Path, on_epoch: OnEpoch | None = None
    ) -> FitRecord:
        """A fit that is pruned, diverges or fails has its cost too."""
        began = time.perf_counter()
        try:
            return obtain(fit, plan.trials, folder, self.workspace, on_epoch)
        except optuna.TrialPruned:
            if ranks.rank() == 0:
                self.records.append(keep_epochs(folder) | {"seconds": seconds_in_epochs(folder)})
            raise
        except Exception:
            self.records.append({"seconds": time.perf_counter() - began, "reused": False})
            raise

    def _obtain_by_epoch(self, plan: Plan, fit: Fit, folder: Path) -> None:
        if pruned_before := ranks.on_first(kept_epochs, fit, plan.trials):
            self._replay(*pruned_before)
        record = self._obtain(plan, fit, folder, self._report_epoch)
        if record["reused"]:
            self._replay(record, ranks.on_first(FitFolder("", 0, folder).histories)[""])
        self.records.append(record)

    def _replay(self, record: FitRecord, history: History) -> None:
        seconds = 0.0
        try:
            for row in history:
                seconds += row["seconds"]
                self._report_epoch(row)
        except optuna.TrialPruned:
            self.records.append(record | {"seconds": seconds})
            raise

    def _report_epoch(self, row: dict[str, float]) -> None:
        if f"val/{self.metric}" in row:  # Lightning can be told to skip some epochs' validation
            self.report(row[f"val/{self.metric}"], int(row["epoch"]))

    def _validate(self, plan: Plan, fit: Fit, folder: Path) -> float:
        decoder = Decoder.load(folder / DECODER, trust_code=True)
        ranks.wait_for_all()  # rank 0 removes the file when the trial ends
        rows, trials = fit.fold.val, plan.trials
        probabilities, y = decode_rows(decoder, trials, rows), trials.y[rows]
        losses = -np.log(np.maximum(probabilities[np.arange(len(y)), y], 1e-12))
        return float(np.mean(losses if self.metric == "loss" else probabilities.argmax(1) == y))
