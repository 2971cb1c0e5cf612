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
        """Train a model on each validation fold, and return the mean validation score.

        Interim scores go to Optuna's pruner, which stops poor settings early. A single network on a
        single fold reports after each epoch. With several folds, the mean so far is reported after
        each fold except the last. In distributed training, every process must call this.

        Args:
            plan: The config to score, with its EEG trials.
            folds: The splits into training and validation trials.

        Raises:
            optuna.TrialPruned: If the pruner stops these settings.
        """
        config = plan.config
        if not config.protocol.val_fraction:
            # The best settings will later be trained without validation trials, so that training
            # cannot choose its best epoch. The search therefore scores the last epoch too.
            optim = config.optim.model_copy(update={"select": "last"})
            config = config.model_copy(update={"optim": optim})
        specs = [Fit(config, fold, config.seeds[0]) for fold in folds]
        is_one_network = len(specs) == 1 and len(members(config.model)) == 1 and specs[0].n_epochs
        # A search that an older release began may have scored the first folds already.
        scores = self._load_old_scores(specs, plan)
        with using_threads(config.launcher.threads, config.has_network):
            for fold_number, spec in enumerate(specs, 1):
                is_scored = fold_number <= len(scores)
                if not is_scored:
                    folder = self.workspace / fit_folder_name(spec, plan.trials)
                    if is_one_network:
                        self._train_and_report_each_epoch(plan, spec, folder)
                    else:
                        self.records.append(self._train_or_reuse(plan, spec, folder))
                    scores.append(self._validation_score(plan, spec, folder))
                if fold_number < len(specs):
                    self.report(float(np.mean(scores[:fold_number])), fold_number)
        return float(np.mean(scores))

    def _load_old_scores(self, specs: list[Fit], plan: Plan) -> list[float]:
        """Return the scores of the folds that an older release finished. Usually there are none.

        That release's folders are converted, and its training times are added to `records`.
        """
        scores_and_records = ranks.call_on_rank_zero(
            migration.migrate_search_trial, specs, plan.trials, self.workspace
        )
        self.records += [record for _, record in scores_and_records]
        return [score for score, _ in scores_and_records]

    def _train_or_reuse(
        self, plan: Plan, spec: Fit, folder: Path, on_epoch: OnEpoch | None = None
    ) -> FitRecord:
        """Train one model into `folder`, or copy it from the cache, and return a record of that.

        If the training fails, or if Optuna prunes it (stops it early for a poor score), its
        duration is added to `records` and the exception is raised again.
        """
        began = time.perf_counter()
        try:
            return obtain_fit(spec, plan.trials, folder, self.workspace, on_epoch)
        except optuna.TrialPruned:
            if ranks.rank() == 0:
                self.records.append(
                    store_pruned_history(folder) | {"seconds": seconds_in_epochs(folder)}
                )
            raise
        except Exception:
            self.records.append({"seconds": time.perf_counter() - began, "reused": False})
            raise

    def _train_and_report_each_epoch(self, plan: Plan, spec: Fit, folder: Path) -> None:
        """Train one network, and report each epoch's score to Optuna, which may stop it early.

        If the cache has the epochs of this same training, their saved scores are reported instead.
        """
        # An earlier search may have stopped this training. If Optuna agrees, nothing is trained.
        stopped_earlier = ranks.call_on_rank_zero(read_pruned_history, spec, plan.trials)
        if stopped_earlier:
            earlier_record, earlier_history = stopped_earlier
            self._report_saved_epochs(earlier_record, earlier_history)
        record = self._train_or_reuse(plan, spec, folder, on_epoch=self._report_epoch)
        if record["reused"]:  # The network came from the cache, so no epoch was trained.
            self._report_saved_epochs(record, ranks.call_on_rank_zero(_read_epochs, folder))
        self.records.append(record)

    def _report_saved_epochs(self, record: FitRecord, history: History) -> None:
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
        """Report the validation score in one epoch's row of metrics, if it has one."""
        if f"val/{self.metric}" in row:  # Lightning may validate only every few epochs.
            self.report(row[f"val/{self.metric}"], int(row["epoch"]))

    def _validation_score(self, plan: Plan, spec: Fit, folder: Path) -> float:
        """Return the accuracy or cross-entropy of the saved decoder on its validation trials."""
        decoder = Decoder.load(folder / DECODER, trust_code=True)
        # The first process later deletes the decoder's file, so all processes must load it now.
        ranks.wait_for_all()
        rows, trials = spec.fold.val, plan.trials
        probabilities, y = predict_rows(decoder, trials, rows), trials.y[rows]
        if self.metric == "accuracy":
            return float(np.mean(probabilities.argmax(1) == y))
        true_class_probabilities = probabilities[np.arange(len(y)), y]
        return float(np.mean(-np.log(np.maximum(true_class_probabilities, 1e-12))))


def _read_epochs(folder: Path) -> History:
    """Return the logged metrics of each epoch of the single network in `folder`."""
    # `histories` reads only the path. It lists a network outside an ensemble under the name "".
    return FitFolder(fold="", seed=0, path=folder).histories()[""]
