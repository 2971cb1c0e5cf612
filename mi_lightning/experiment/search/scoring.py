"""Scores one set of hyperparameters on validation data, and lets Optuna stop a poor set early."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import optuna

from mi_lightning.config.model import members
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.experiment import migration
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.fits.key import fit_folder_name
from mi_lightning.experiment.fits.obtain import (
    obtain_fit,
    read_pruned_history,
    store_pruned_history,
)
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.run_fold import predict_rows
from mi_lightning.runs.fit_folder import (
    DECODER,
    HISTORY,
    History,
    OnEpoch,
    read_history,
    seconds_in_epochs,
)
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
        final_training_has_validation = bool(config.protocol.val_fraction)
        if not final_training_has_validation:
            # After the search, the best settings are trained once more. Without validation trials,
            # that training must keep its last epoch. So the search scores the last epoch too.
            optim = config.optim.model_copy(update={"select": "last"})
            config = config.model_copy(update={"optim": optim})
        specs = [FitSpec(config, fold, config.seeds[0]) for fold in folds]
        # `members` lists the models of an ensemble, or else just the model itself.
        is_one_model = len(specs) == 1 and len(members(config.model)) == 1
        reports_each_epoch = is_one_model and specs[0].n_epochs > 0
        # This list is usually empty. But if the search is resumed after an upgrade of this package,
        # the older version may have saved the scores of the first folds.
        scores = self._load_scores_of_older_release(specs, eeg_trials=plan.trials)
        with using_threads(config.launcher.threads, config.has_network):
            for fold_number, spec in enumerate(specs, 1):
                is_scored = fold_number <= len(scores)
                if not is_scored:
                    folder = self.workspace / fit_folder_name(spec, plan.trials)
                    if reports_each_epoch:
                        self._train_and_report_each_epoch(plan, spec, folder)
                    else:
                        self.records.append(self._train_or_reuse(plan, spec, folder))
                    scores.append(self._validation_score(plan, spec, folder))
                if fold_number < len(specs):
                    self.report(float(np.mean(scores[:fold_number])), fold_number)
        return float(np.mean(scores))

    def _load_scores_of_older_release(
        self, specs: list[FitSpec], eeg_trials: Trials
    ) -> list[float]:
        """Return any validation scores that an older release of mi-lightning saved, one per fold.

        There are some only if the search was stopped, and is now resumed after an upgrade. The old
        folders are converted, and their training times are added to `records`. `specs` describes
        the training on each validation fold.
        """
        scores_and_records = ranks.call_on_rank_zero(
            migration.migrate_search_candidate, specs, eeg_trials, self.workspace
        )
        self.records += [record for _, record in scores_and_records]
        return [score for score, _ in scores_and_records]

    def _train_or_reuse(
        self, plan: Plan, spec: FitSpec, folder: Path, on_epoch: OnEpoch | None = None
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

    def _train_and_report_each_epoch(self, plan: Plan, spec: FitSpec, folder: Path) -> None:
        """Train one network, and report each epoch's score to Optuna, which may prune it.

        Optuna prunes (stops) a training that scores poorly. If the cache already has the scores of
        this training's epochs, they are reported first, which can save the training.

        Args:
            plan: The config, with its EEG trials.
            spec: The settings, validation fold and seed to train with.
            folder: Where the network's files go.

        Raises:
            optuna.TrialPruned: If Optuna prunes the training, on cached scores or on new ones.
        """
        # In distributed training, only the first process (rank 0) reads files, and tells the rest.
        pruned_earlier = ranks.call_on_rank_zero(read_pruned_history, spec, plan.trials)
        if pruned_earlier:  # An earlier search pruned this same training, and cached its scores.
            earlier_record, earlier_history = pruned_earlier
            # This raises TrialPruned if Optuna prunes it again. Otherwise it is trained below.
            self._report_saved_epochs(earlier_record, earlier_history)
        record = self._train_or_reuse(plan, spec, folder, on_epoch=self._report_epoch)
        if record["reused"]:  # The network came from the cache, so no epoch was reported yet.
            self._report_saved_epochs(record, ranks.call_on_rank_zero(_read_epochs, folder))
        self.records.append(record)

    def _report_saved_epochs(self, record: FitRecord, history: History) -> None:
        """Replay a cached training to Optuna's pruner, by reporting its scores epoch by epoch.

        The pruner stops poor settings early. It should decide as it would without the cache.

        Args:
            record: Facts about the cached training. If the pruner stops the replay, they are added
                to `self.records`, with the duration up to that epoch.
            history: The cached scores and duration of each epoch.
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

    def _validation_score(self, plan: Plan, spec: FitSpec, folder: Path) -> float:
        """Return the accuracy or cross-entropy of the saved decoder on its validation trials."""
        decoder = Decoder.load(folder / DECODER, trust_code=True)
        # In distributed training, several processes (ranks) run this. Wait until all have loaded
        # the decoder, because the first process later deletes its file.
        ranks.wait_for_all()
        rows, trials = spec.fold.val, plan.trials
        probabilities, y = predict_rows(decoder, trials, rows), trials.y[rows]
        if self.metric == "accuracy":
            return float(np.mean(probabilities.argmax(1) == y))
        true_class_probabilities = probabilities[np.arange(len(y)), y]
        return float(np.mean(-np.log(np.maximum(true_class_probabilities, 1e-12))))


def _read_epochs(folder: Path) -> History:
    """Return the logged metrics of each epoch of the single network in `folder`."""
    return read_history((folder / HISTORY).read_text(encoding="utf-8"))
