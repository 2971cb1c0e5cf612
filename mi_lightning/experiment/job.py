"""Tracks a training run in progress: which models remain to train, and what to write at the end."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.eyes_alone import score_eye_probe
from mi_lightning.analysis.run_figures import write_run_figures
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.errors import RunError, format_list
from mi_lightning.experiment import migration
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import Fit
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
        plan: The plan of the run's own config.
        plans: The plan for each fold, by the fold's name. A search replaces these with the plans of
            its winning settings.
        unfinished: The fits that have neither finished nor failed.
        failed: The fits that have failed.
        has_ended: Whether the run's final status has been recorded.
        error: Why the run ended without a summary, if it did.
    """

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run, self.plan = run, plan
        self.plans = {fold.name: plan for fold in plan.folds}
        self.unfinished: list[FoldFit] = []
        self.failed: list[FoldFit] = []
        self.has_ended = False
        self.error: RunError | None = None
        self._tracker: Tracker | None = None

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

    def find_unfinished_fits(self) -> None:
        """Fill the list `unfinished` with the trainings (fits) that this run still has to do.

        Call this only after any hyperparameter search has put its chosen settings into `plans`.
        """
        notes = []
        # Every plan has its folds in the same order.
        positions = {fold.name: position for position, fold in enumerate(self.plan.folds)}
        for folder in self.run.fits:
            plan = self.plans[folder.fold]
            fold_fit = FoldFit(self, plan, plan.folds[positions[folder.fold]], folder)
            notes += migration.migrate_fold_fit(self.run, fold_fit.fit, plan.trials, folder)
            if not folder.is_done:
                folder.error_path.unlink(missing_ok=True)
                self.unfinished.append(fold_fit)
        if notes:
            for note in self.run.add_notes(notes):
                log.warning(note)

    def finish(self) -> None:
        """Write the summary and the figures, and end the run. If a fit failed, fail the run.

        A fit is one training of a model, on one fold and with one seed. Call this only when every
        fit has finished or failed, so that `unfinished` is empty.
        """
        if self.failed:
            names = [fold_fit.folder.name for fold_fit in self.failed]
            message = (
                f"{len(names)} of {len(self.run.fits)} fits failed: {format_list(names)}. The run "
                "has no summary until every fit is done. The finished fits are kept. To continue, "
                f"run:\n  {self.run.resume_command}"
            )
            self.fail(RunError(message))
            return
        confounds = [name for plan in self.plans.values() for name in plan.confounds]
        write_summary(self.run, list(dict.fromkeys(confounds)), self._score_from_eyes_alone())
        write_run_figures(self.run)
        self.end("FINISHED")

    def _score_from_eyes_alone(self) -> dict[str, Any] | None:
        """Return how well eye movements alone predict the labels, or None if that does not apply.

        After a hyperparameter search, the folds may have different settings. This uses the first
        settings whose model can see slow waves, such as those from eye movements.
        """
        distinct_plans = {id(plan): plan for plan in self.plans.values()}
        for plan in distinct_plans.values():
            result = score_eye_probe(Design(plan.config, plan.trials, plan.folds))
            if result:
                return result
        return None

    def fail(self, error: RunError) -> None:
        """Record in MLflow that this run failed, and keep `error` for the caller to report."""
        self.error = error
        self.end("FAILED")

    def end(self, status: str) -> None:
        """Record the run's final status in MLflow: FINISHED, FAILED or KILLED."""
        self.start_tracking().finish(status)
        self.has_ended = True


@dataclass(eq=False)
class FoldFit:
    """One training of a model, on one fold with one seed, with all that a worker process needs.

    Attributes:
        job: The run that this training (a "fit") belongs to.
        plan: The plan for this fold.
        fold: The fold, including its test trials.
        folder: Where the fit's files are written. `folder.seed` is the fit's seed.
    """

    job: Job
    plan: Plan
    fold: Fold
    folder: FitFolder

    @cached_property
    def fit(self) -> Fit:
        """The config, trials and seed to train with. The fold's test trials are withheld."""
        return Fit(self.plan.config, self.fold.blind(), self.folder.seed)

    @cached_property
    def key(self) -> str | None:
        """The key under which this training would be cached, or None if it may not be reused.

        The key is only a prediction. The process that does the training computes the key again,
        from its own code and device.
        """
        return self._reuse_key(self.fit)

    @cached_property
    def pretrainings(self) -> list["PretrainingFit"]:
        """The pre-trainings whose weights this fold's training starts from."""
        pretrainings = []
        for fit in self.fit.pretrainings(self.plan.trials):
            if fit is not None:
                folder = self.job.run.workspace / fit_folder_name(fit, self.plan.trials)
                pretrainings.append(PretrainingFit(fit, folder, self._reuse_key(fit)))
        return pretrainings

    def _reuse_key(self, fit: Fit) -> str | None:
        """Return a fit's expected key in the cache of finished fits, or None if reuse is off."""
        if not (fit.config.reuse and store.max_bytes()):
            return None
        return store_key(fit, self.plan.trials, expected_device(fit.config))


@dataclass(frozen=True)
class PretrainingFit:
    """One pre-training of a network, whose weights are then fine-tuned on a fold.

    Attributes:
        fit: The training to do.
        folder: Where its files are written, inside the run's `fits/` folder.
        key: The hash that identifies it in the cache of trained models, or None if it may not be
            reused.
    """

    fit: Fit
    folder: Path
    key: str | None

    @property
    def identity(self) -> str:
        """A name that is equal for identical pre-trainings, so that they are trained only once.

        If the pre-training may be cached, the name is its cache key, which is also equal between
        different runs. Otherwise the name is its folder.
        """
        return self.key or str(self.folder)
