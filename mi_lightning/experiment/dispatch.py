"""Gets the fits that one or more runs need: from the store, or else from a launcher."""

import logging
import threading
import traceback
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from mi_lightning.errors import UserError
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.obtain import can_reuse, finished_record
from mi_lightning.experiment.job import FoldFit, Job, Start
from mi_lightning.experiment.launchers.task import Task, attempt
from mi_lightning.experiment.launching import Launchers
from mi_lightning.experiment.progress import watching
from mi_lightning.experiment.run_fold import RunContext, reuse_and_test
from mi_lightning.runs.fold_folder import count_epochs
from mi_lightning.runs.folder import shell_path

log = logging.getLogger(__name__)


class Dispatcher:
    """Finishes each job as soon as its fits are done, while the launcher goes on with others."""

    def __init__(self, jobs: Sequence[Job], launchers: Launchers) -> None:
        self.jobs, self.launchers = jobs, launchers
        self._n_fits = sum(len(job.run.fits) for job in jobs)
        self._to_train: dict[Path, Fit] = {}  # by their folders, pre-trainings included
        self._finished: set[Path] = set()
        self._tracking = threading.Lock()  # the progress thread logs to MLflow too

    def run(self) -> None:
        self._announce()
        with watching(self._measure, self._sync):
            for job in self.jobs:
                self._finish_if_done(job)
            # A fit that two runs need is trained for the first, and reused in the next round.
            while self._unfinished():
                for needed in self._unfinished():
                    self._reuse(needed)
                self._pretrain(_first_of_each_key(self._unfinished()))
                self._train(_first_of_each_key(self._unfinished()))

    def _unfinished(self) -> list[FoldFit]:
        return [needed for job in self.jobs for needed in job.unfinished]

    def _announce(self) -> None:
        unfinished = self._unfinished()
        missing = [one for one in unfinished if not can_reuse(one.folder.path, one.key)]
        fits = _first_of_each_key(missing)
        starts = _missing_starts(fits)
        self._to_train = {start.folder: start.fit for start in starts}
        self._to_train |= {needed.folder.path: needed.fit for needed in fits}
        self.launchers.n_tasks = max(len(fits), len(starts), 1)
        n_reused, n_done = len(unfinished) - len(fits), self._n_fits - len(unfinished)
        sentence = f"{len(fits)} fit(s) will be trained, and {n_reused} reused from the store."
        if n_done:
            sentence += f" The other {n_done} are already done."
        if n_starts := len({start.identity for needed in fits for start in needed.starts}):
            sentence += f" Of the {n_starts} pre-training(s) needed, {len(starts)} will be trained."
        log.info(sentence)

    def _reuse(self, needed: FoldFit) -> None:
        """This is quick, so it is done here, without a worker or a place in a cluster's queue."""
        if needed.key and can_reuse(needed.folder.path, needed.key):
            arguments = needed.fit, needed.plan.trials, needed.fold.test, needed.folder, needed.key
            error = attempt(partial(reuse_and_test, *arguments))
            if error or needed.folder.is_done:
                self._ended(needed, error)

    def _pretrain(self, fits: list[FoldFit]) -> None:
        waiting = defaultdict(list)
        for needed in fits:
            for start in needed.starts:
                waiting[start.identity].append(needed)
        tasks = []
        for start in _missing_starts(fits):
            first = waiting[start.identity][0]
            arguments = RunContext.of(first.job.run), start.fit
            tasks.append((Task(start.identity, "run_fold:pretrain", arguments), first.plan))
        for task, error in self.launchers.run(tasks):
            for needed in waiting[task.name] if error else ():
                if needed in needed.job.unfinished:
                    self._ended(needed, error)

    def _train(self, fits: list[FoldFit]) -> None:
        by_name, tasks = {str(needed.folder.path): needed for needed in fits}, []
        for name, needed in by_name.items():
            context = RunContext.of(needed.job.run, needed.plan.trials)
            arguments = context, needed.fit, needed.fold.test, needed.folder
            tasks.append((Task(name, "run_fold:fit_and_test", arguments), needed.plan))
        for task, error in self.launchers.run(tasks):
            self._ended(by_name[task.name], error)

    def _ended(self, needed: FoldFit, error: BaseException | None) -> None:
        if isinstance(error, UserError):
            raise error
        job = needed.job
        job.unfinished.remove(needed)
        self._finished.add(needed.folder.path)
        if not needed.folder.is_done:
            job.failed.append(needed)
            name = f"{job.run.name}, " if len(self.jobs) > 1 else ""
            _report(name, needed, error or FileNotFoundError("its results were not written"))
        self._finish_if_done(job)

    def _finish_if_done(self, job: Job) -> None:
        if not job.unfinished:
            with self._tracking:
                job.finish()

    def _sync(self) -> None:
        for job in self.jobs:
            with self._tracking:
                if job.has_begun and not job.has_ended:
                    job.begin().sync(job.run.fits)

    def _measure(self) -> tuple[float, str]:
        """The work of a fit is taken to be its epochs times its trials."""
        done = total = 0
        for folder, fit in self._to_train.items():
            n_epochs, n_trials = max(fit.n_epochs, 1), max(len(fit.fold.train), 1)
            is_finished = folder in self._finished
            done += n_trials * (n_epochs if is_finished else min(count_epochs(folder), n_epochs))
            total += n_trials * n_epochs
        n_done = self._n_fits - sum(len(job.unfinished) for job in self.jobs)
        caption = f"{n_done} of {self._n_fits} fits done"
        if len(self.jobs) > 1:
            caption += f", {sum(job.has_ended for job in self.jobs)} of {len(self.jobs)} runs"
        return (done / total if total else n_done / self._n_fits), caption


def _first_of_each_key(fits: list[FoldFit]) -> list[FoldFit]:
    first: dict[object, FoldFit] = {}
    for needed in fits:
        first.setdefault(needed.key or needed, needed)
    return list(first.values())


def _missing_starts(fits: list[FoldFit]) -> list[Start]:
    """The pre-trainings that these fits need, and that neither the store nor their runs have."""
    missing: dict[str, Start] = {}
    for start in (start for needed in fits for start in needed.starts):
        if not (finished_record(start.folder) or can_reuse(start.folder, start.key)):
            missing.setdefault(start.identity, start)
    return list(missing.values())


def _report(run_name: str, needed: FoldFit, error: BaseException) -> None:
    folder = needed.folder
    message = f"{run_name}{folder.name} failed: {str(error).strip() or type(error).__name__}"
    with suppress(OSError):  # a full disk may be the very cause
        folder.path.mkdir(parents=True, exist_ok=True)
        folder.error_path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        message += f" (details in {shell_path(folder.error_path)})"
    log.error(message)
