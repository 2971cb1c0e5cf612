"""Tracks a training run in progress: which models remain to train, and what to write at the end."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.eyes_alone import score_eye_probe
from mi_lightning.analysis.run_figures import write_run_figures
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.errors import RunError, format_list
from mi_lightning.experiment import migration
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.fits.key import fit_folder_name, store_key
from mi_lightning.experiment.launchers.devices import expected_device
from mi_lightning.experiment.plan import Plan
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import Run
from mi_lightning.runs.summary import write_summary
from mi_lightning.runs.tracking import Tracker

log = logging.getLogger(__name__)


class Job:
    """The state of a training run in progress: which models remain to be trained, and which failed.

    A "fit" is one training of one model, on one fold with one seed. The code that creates a job
    must hold the lock of the run's folder.

    Attributes:
        run: The run's folder.
        plan: The run's own config, with its trials and folds.
        plan_by_fold: The plan for each fold, by the fold's name. A search replaces these with the
            plans of its winning settings.
        unfinished: The fits that have neither finished nor failed.
        failed: The fits that have failed.
        has_ended: Whether the run's final status has been recorded.
        error: Why the run ended without a summary, if it did.
    """

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run, self.plan = run, plan
        self.plan_by_fold = {fold.name: plan for fold in plan.folds}
        self.unfinished: list[FoldTraining] = []
        self.failed: list[FoldTraining] = []
        self.has_ended = False
        self.error: RunError | None = None
        self._tracker: Tracker | None = None
        # The folds have this order in every plan of the run.
        self._index_by_fold_name = {fold.name: index for index, fold in enumerate(plan.folds)}

    def start_tracking(self) -> Tracker:
        """Return the run's MLflow tracker, which the first call creates.

        The tracker is created late, because `train -m` prepares many runs at once, and each should
        appear in MLflow only when it begins.
        """
        self._tracker = self._tracker or Tracker(self.run, self.plan.config)
        return self._tracker

    @property
    def has_begun(self) -> bool:
        """Whether this run has begun logging to MLflow, or has written the files of any fold."""
        return self._tracker is not None or (self.run.run_dir / "folds").exists()

    def find_unfinished_trainings(self) -> None:
        """Fill the list `unfinished` with each fold and seed that this run still has to train.

        This also converts folders that an older version of this package wrote. Call it only after
        any hyperparameter search has chosen the settings.
        """
        notes = []
        for output_folder in self.run.fits:  # `fits` lists one folder for each fold and seed.
            # `training.spec` has the config, fold and seed. `training.plan` has the loaded data.
            training = self._make_training(output_folder)
            notes += migration.migrate_fold_training(
                self.run, training.spec, training.plan.trials, output_folder
            )
            if not output_folder.is_done:
                output_folder.error_path.unlink(missing_ok=True)
                self.unfinished.append(training)
        if notes:
            for note in self.run.add_notes(notes):
                log.warning(note)

    def _make_training(self, output_folder: FitFolder) -> "FoldTraining":
        """Describe the training of the fold and seed whose files belong in `output_folder`."""
        fold_name = output_folder.fold
        # A plan is a config with its trials and all its folds. A hyperparameter search may have
        # chosen another config, and so another plan, for each fold.
        plan = self.plan_by_fold[fold_name]
        fold = plan.folds[self._index_by_fold_name[fold_name]]
        return FoldTraining(self, plan, fold, output_folder)

    def finish(self) -> None:
        """Write the summary and the figures, and end the run. If a training failed, fail the run.

        Call this only when every training has finished or failed, so that `unfinished` is empty.
        """
        if self.failed:
            names = [training.folder.name for training in self.failed]
            message = (
                f"{len(names)} of {len(self.run.fits)} fits failed: {format_list(names)}. The run "
                "has no summary until every fit is done. The finished fits are kept. To continue, "
                f"run:\n  {self.run.resume_command}"
            )
            self.fail(RunError(message))
            return
        # The summary warns if something other than imagery reveals the class: a confound such as
        # the order of the trials, or eye movements.
        confounds = [name for plan in self.plan_by_fold.values() for name in plan.confounds]
        eye_movement_score = self._score_eye_movements()
        write_summary(self.run, list(dict.fromkeys(confounds)), eye_movement_score)
        write_run_figures(self.run)
        self.end("FINISHED")

    def _score_eye_movements(self) -> dict[str, Any] | None:
        """Return how well eye movements alone predict the labels, or None if that does not apply.

        A high score warns that the run's model may rely on eye movements instead of brain activity.
        The score is computed from the signal below 4 Hz at the EOG and frontal channels. So it does
        not apply if the data has no such signal, or if the run's model cannot use it.

        After a hyperparameter search, each fold may have its own plan (config, trials and folds).
        The first plan that gives a score is used.
        """
        distinct_plans = {id(plan): plan for plan in self.plan_by_fold.values()}
        for plan in distinct_plans.values():
            trials_and_splits = TrialsAndFolds(plan.config, plan.trials, plan.folds)
            score = score_eye_probe(trials_and_splits)  # This fits a small linear classifier.
            if score:
                return score
        return None

    def fail(self, error: RunError) -> None:
        """Record in MLflow that this run failed, and keep `error` for the caller to report."""
        self.error = error
        self.end("FAILED")

    def end(self, status: str) -> None:
        """Record the run's final status in MLflow: FINISHED, FAILED or KILLED."""
        tracker = self.start_tracking()  # This returns the existing tracker, if there is one.
        tracker.finish(status)
        self.has_ended = True


@dataclass(eq=False)
class FoldTraining:
    """One training of a model, on one fold with one seed, with all that a worker process needs.

    Attributes:
        job: The run that this training belongs to.
        plan: The config for this fold, with the loaded trials.
        fold: The fold, including its test trials.
        folder: Where the training's files are written. `folder.seed` is its seed.
    """

    job: Job
    plan: Plan
    fold: Fold
    folder: FitFolder

    @cached_property
    def spec(self) -> FitSpec:
        """The config, trials and seed to train with. The fold's test trials are withheld."""
        return FitSpec(self.plan.config, self.fold.without_test(), self.folder.seed)

    @cached_property
    def key(self) -> str | None:
        """The key under which this training would be cached, or None if it may not be reused.

        The key is only a prediction. The process that does the training computes the key again,
        from its own code and device.
        """
        return self._expected_cache_key(self.spec)

    @cached_property
    def pretrainings(self) -> list["RunPretraining"]:
        """The pre-trainings that this training starts from, each with its folder and cache key.

        A single network has at most one. An ensemble may have one for each of its networks.
        """
        trials = self.plan.trials
        parent_folder = self.job.run.pretraining_and_search_dir
        pretrainings = []
        for pretraining_spec in self.spec.pretrainings(trials):  # its settings, trials and seed
            if pretraining_spec is not None:
                folder = parent_folder / fit_folder_name(pretraining_spec, trials)
                cache_key = self._expected_cache_key(pretraining_spec)
                pretrainings.append(RunPretraining(pretraining_spec, folder, cache_key))
        return pretrainings

    def _expected_cache_key(self, spec: FitSpec) -> str | None:
        """Predict a training's key in the cache of trained models. Return None if reuse is off.

        The key depends on the kind of device, which is not certain until a worker starts training.
        """
        if not (spec.config.reuse and store.is_enabled()):
            return None
        return store_key(spec, self.plan.trials, expected_device(spec.config))


@dataclass(frozen=True)
class RunPretraining:
    """One pre-training of a network, whose weights are then fine-tuned on a fold.

    Attributes:
        spec: The settings, trials and seed to train with.
        folder: Where its files are written, inside the run's `fits/` folder.
        key: The hash that identifies it in the cache of trained models, or None if it may not be
            reused.
    """

    spec: FitSpec
    folder: Path
    key: str | None

    @property
    def identity(self) -> str:
        """A name that is equal for identical pre-trainings, so that they are trained only once.

        If the pre-training may be cached, the name is its cache key, which is also equal between
        different runs. Otherwise the name is its folder.
        """
        return self.key or str(self.folder)
