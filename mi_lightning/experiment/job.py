"""A run that is under way: the fits that it still needs, and what is done when they are."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.eyes_alone import eyes_alone
from mi_lightning.analysis.run_figures import write_run_figures
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.errors import RunError, listing
from mi_lightning.experiment import migration
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.key import key_of, name_of
from mi_lightning.experiment.launchers.devices import expected_device
from mi_lightning.experiment.plan import Plan
from mi_lightning.runs.fold_folder import FitFolder
from mi_lightning.runs.folder import Run
from mi_lightning.runs.summary import write_summary
from mi_lightning.runs.tracking import Tracker

log = logging.getLogger(__name__)


class Job:
    """`plan` is that of the run's own config. Whoever makes a job holds the run's lock."""

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run, self.plan = run, plan
        self.plans = {fold.name: plan for fold in plan.folds}  # a search sets its winners' here
        self.unfinished: list[FoldFit] = []
        self.failed: list[FoldFit] = []
        self.has_ended = False
        self.error: RunError | None = None  # why it ended without a summary
        self._tracker: Tracker | None = None

    def begin(self) -> Tracker:
        """The run's tracker. It is made late, so that a grid's runs enter MLflow as they begin."""
        self._tracker = self._tracker or Tracker(self.run, self.plan.config)
        return self._tracker

    @property
    def has_begun(self) -> bool:
        return self._tracker is not None or (self.run.run_dir / "folds").exists()

    def list_fits(self) -> None:
        """Find out which fits are still needed, once the plans are final."""
        notes = []
        # Plans have their folds in the same order.
        positions = {fold.name: position for position, fold in enumerate(self.plan.folds)}
        for folder in self.run.fits:
            plan = self.plans[folder.fold]
            needed = FoldFit(self, plan, plan.folds[positions[folder.fold]], folder)
            notes += migration.adopt_fold(self.run, needed.fit, plan.trials, folder)
            if not folder.is_done:
                folder.error_path.unlink(missing_ok=True)
                self.unfinished.append(needed)
        for note in self.run.add_notes(notes) if notes else ():
            log.warning(note)

    def finish(self) -> None:
        """Write and log the results. Call it when no fit is unfinished."""
        if self.failed:
            names = [needed.folder.name for needed in self.failed]
            return self.fail(
                RunError(
                    f"{len(names)} of {len(self.run.fits)} fits failed: {listing(names)}. There is "
                    "no summary until all are done. Finished fits are kept; to go on:\n"
                    f"  {self.run.resume_command}"
                )
            )
        confounds = [name for plan in self.plans.values() for name in plan.confounds]
        write_summary(self.run, list(dict.fromkeys(confounds)), self._eyes_alone())
        write_run_figures(self.run)
        self.end("FINISHED")

    def _eyes_alone(self) -> dict[str, Any] | None:
        """Of the first plan that can read slow waves, since a search's winners may differ."""
        for plan in {id(plan): plan for plan in self.plans.values()}.values():
            if found := eyes_alone(Design(plan.config, plan.trials, plan.folds)):
                return found
        return None

    def fail(self, error: RunError) -> None:
        self.error = error
        self.end("FAILED")

    def end(self, status: str) -> None:
        self.begin().finish(status)
        self.has_ended = True


@dataclass(eq=False)
class FoldFit:
    """The fit of one fold and seed, as the process that hands out the work sees it."""

    job: Job
    plan: Plan
    fold: Fold
    folder: FitFolder

    @cached_property
    def fit(self) -> Fit:
        return Fit(self.plan.config, self.fold.blind(), self.folder.seed)

    @cached_property
    def key(self) -> str | None:
        """Its key, if it may be reused. A worker works it out again from what it really has."""
        return self._key_of(self.fit)

    @cached_property
    def starts(self) -> list["Start"]:
        """Its pre-trainings."""
        found = []
        for fit in filter(None, self.fit.starts(self.plan.trials)):
            folder = self.job.run.workspace / name_of(fit, self.plan.trials)
            found.append(Start(fit, folder, self._key_of(fit)))
        return found

    def _key_of(self, fit: Fit) -> str | None:
        if not (fit.config.reuse and store.limit()):
            return None
        return key_of(fit, self.plan.trials, expected_device(fit.config))


@dataclass(frozen=True)
class Start:
    fit: Fit
    folder: Path
    key: str | None

    @property
    def identity(self) -> str:
        """The same wherever one training can serve, even in different runs."""
        return self.key or str(self.folder)
