"""Scores one set of hyperparameters on validation data, and lets Optuna stop a poor set early."""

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
from mi_lightning.experiment.fits.key import fit_folder_name
from mi_lightning.experiment.fits.obtain import (
    obtain_fit,
    read_pruned_history,
    store_pruned_history,
)
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.run_fold import predict_rows
from mi_lightning.runs.fit_folder import DECODER, FitFolder, History, OnEpoch, seconds_in_epochs
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.training import ranks
from mi_lightning.training.fold import using_threads


@dataclass
class Scorer:
    """Trains and scores the models for one set of settings that a hyperparameter search tries.

    Such a set of settings is a "search trial", and one training of one model is a "fit". The scores
    of a cached fit are reported to Optuna as if the fit were being trained. The cache therefore
    does not change which search trials Optuna prunes (stops early), or which settings it tries.

    Attributes:
        metric: The validation metric: "accuracy" or "loss".
        workspace: The folder for this search trial's fits.
        report: A function that receives an interim score, with its epoch or the number of fits so
            far. It raises `TrialPruned` to stop the search trial.
        records: The records of the fits so far, from which the trial's cost is computed.
    """

    metric: str
    workspace: Path
    report: Callable[[float, int], None]
    records: list[FitRecord] = field(default_factory=list)

    def score(self, plan: Plan, folds: list[Fold]) -> float:
        """Return the mean validation score over the folds.

        If several processes train each fit together, all of them must call this.

        Interim scores are reported to Optuna's pruner, which stops poor search trials early. A
        single network on a single fold reports after each epoch. With several folds, the mean so
        far is reported after each fold except the last.

        Args:
            plan: The plan of the settings to score.
            folds: The plan's validation folds.

        Raises:
            optuna.TrialPruned: If the pruner stops the search trial.
        """
        config = plan.config
        if not config.protocol.val_fraction:
            # The best settings will later be trained without validation trials, so that training
            # cannot choose its best epoch. The search therefore scores the last epoch too.
            optim = config.optim.model_copy(update={"select": "last"})
            config = config.model_copy(update={"optim": optim})
        fits = [Fit(config, fold, config.seeds[0]) for fold in folds]
        is_one_network = len(fits) == 1 and len(members(config.model)) == 1 and fits[0].n_epochs
        migrated = ranks.call_on_rank_zero(
            migration.migrate_search_trial, fits, plan.trials, self.workspace
        )
        scores = [score for score, _ in migrated]
        self.records += [record for _, record in migrated]
        with using_threads(config.launcher.threads, config.has_network):
            for count, fit in enumerate(fits, 1):
                if count > len(scores):
                    folder = self.workspace / fit_folder_name(fit, plan.trials)
                    if is_one_network:
                        self._obtain_reporting_epochs(plan, fit, folder)
                    else:
                        self.records.append(self._obtain(plan, fit, folder))
                    scores.append(self._validation_score(plan, fit, folder))
                if count < len(fits):
                    self.report(float(np.mean(scores[:count])), count)
        return float(np.mean(scores))

    def _obtain(
        self, plan: Plan, fit: Fit, folder: Path, on_epoch: OnEpoch | None = None
    ) -> FitRecord:
        """Reuse or train a fit, and return its record.

        If the fit fails, or if Optuna prunes it (stops it early for a poor score), its duration is
        recorded and the exception is raised again.
        """
        began = time.perf_counter()
        try:
            return obtain_fit(fit, plan.trials, folder, self.workspace, on_epoch)
        except optuna.TrialPruned:
            if ranks.rank() == 0:
                self.records.append(
                    store_pruned_history(folder) | {"seconds": seconds_in_epochs(folder)}
                )
            raise
        except Exception:
            self.records.append({"seconds": time.perf_counter() - began, "reused": False})
            raise

    def _obtain_reporting_epochs(self, plan: Plan, fit: Fit, folder: Path) -> None:
        """Reuse or train a fit, and report each epoch's score to Optuna's pruner.

        Optuna's pruner stops a search trial (one tried set of settings) early if it scores poorly.

        If an earlier search pruned (stopped) this fit, the stored epochs are reported first. The
        pruner may then stop the fit again without any training.
        """
        pruned_before = ranks.call_on_rank_zero(read_pruned_history, fit, plan.trials)
        if pruned_before:
            self._replay(*pruned_before)
        record = self._obtain(plan, fit, folder, self._report_epoch)
        if record["reused"]:
            histories = ranks.call_on_rank_zero(FitFolder("", 0, folder).histories)
            self._replay(record, histories[""])  # A single network's history has an empty name.
        self.records.append(record)

    def _replay(self, record: FitRecord, history: History) -> None:
        """Report the scores of saved epochs to Optuna's pruner, as if they were trained now.

        Optuna's pruner stops a search trial (one tried set of settings) early if it scores poorly.

        If the pruner stops the search trial, only the duration of the reported epochs is recorded.
        """
        seconds = 0.0
        try:
            for row in history:
                seconds += row["seconds"]
                self._report_epoch(row)
        except optuna.TrialPruned:
            self.records.append(record | {"seconds": seconds})
            raise

    def _report_epoch(self, row: dict[str, float]) -> None:
        """Report the validation score in one row of a fit's history, if the row has one."""
        if f"val/{self.metric}" in row:  # Lightning may validate only every few epochs.
            self.report(row[f"val/{self.metric}"], int(row["epoch"]))

    def _validation_score(self, plan: Plan, fit: Fit, folder: Path) -> float:
        """Return the accuracy or cross-entropy of the saved decoder on its validation trials."""
        decoder = Decoder.load(folder / DECODER, trust_code=True)
        # The first process later deletes the decoder's file, so all processes must load it now.
        ranks.wait_for_all()
        rows, trials = fit.fold.val, plan.trials
        probabilities, y = predict_rows(decoder, trials, rows), trials.y[rows]
        if self.metric == "accuracy":
            return float(np.mean(probabilities.argmax(1) == y))
        true_class_probabilities = probabilities[np.arange(len(y)), y]
        return float(np.mean(-np.log(np.maximum(true_class_probabilities, 1e-12))))
