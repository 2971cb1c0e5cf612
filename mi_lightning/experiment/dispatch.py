"""Gets the trained models that training runs need, from a cache or by having workers train them.

A fit is one training of one model, and the store is the cache of finished fits.

A fit that is in the store is copied from there. Every other fit becomes a task for a launcher.
"""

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
from mi_lightning.experiment.job import FoldFit, Job, PretrainingFit
from mi_lightning.experiment.launchers.task import Task, catch_error
from mi_lightning.experiment.launching import LauncherManager
from mi_lightning.experiment.progress import show_progress
from mi_lightning.experiment.run_fold import RunContext, reuse_and_test
from mi_lightning.runs.fit_folder import count_epochs
from mi_lightning.runs.folder import shell_path

log = logging.getLogger(__name__)


class Dispatcher:
    """Send models to workers for training, and finish each training run when its models are done.

    Args:
        jobs: The runs to complete. Call `find_unfinished_fits` on each job first.
        launchers: Runs the tasks.
    """

    def __init__(self, jobs: Sequence[Job], launchers: LauncherManager) -> None:
        self.jobs = jobs
        self.launchers = launchers
        self._n_fits = sum(len(job.run.fits) for job in jobs)
        # These are the trainings that must be done, including pre-trainings, by their folders.
        self._to_train: dict[Path, Fit] = {}
        self._ended_folders: set[Path] = set()
        self._mlflow_lock = threading.Lock()  # A background thread also logs to MLflow.

    def run(self) -> None:
        """Train every unfinished fit, or copy it from the cache, while showing the progress.

        A fit is one training of a model, on one fold with one seed. A run usually has several fits.

        Raises:
            UserError: If a fit raises a UserError. Any other error fails only that fit and its run.
        """
        self._count_and_announce_work()
        with show_progress(self._measure_progress, self._sync_to_mlflow):
            for job in self.jobs:
                self._finish_if_done(job)
            # If two runs need the same fit, it is trained for the first run. The next pass of this
            # loop copies it to the second run.
            while self._unfinished_fits():
                for fold_fit in self._unfinished_fits():
                    self._reuse_if_stored(fold_fit)
                self._pretrain(_without_duplicates(self._unfinished_fits()))
                self._train(_without_duplicates(self._unfinished_fits()))

    def _unfinished_fits(self) -> list[FoldFit]:
        return [fold_fit for job in self.jobs for fold_fit in job.unfinished]

    def _count_and_announce_work(self) -> None:
        """Find the models that must be trained, and tell the launchers and the user how many."""
        unfinished = self._unfinished_fits()
        not_stored = [fit for fit in unfinished if not can_reuse(fit.folder.path, fit.key)]
        fold_fits = _without_duplicates(not_stored)
        pretrainings = _missing_pretrainings(fold_fits)
        self._to_train = {pretraining.folder: pretraining.fit for pretraining in pretrainings}
        self._to_train |= {fold_fit.folder.path: fold_fit.fit for fold_fit in fold_fits}
        self.launchers.n_tasks = max(len(fold_fits), len(pretrainings), 1)

        n_reused = len(unfinished) - len(fold_fits)
        n_done = self._n_fits - len(unfinished)
        needed = {pretraining.identity for fit in fold_fits for pretraining in fit.pretrainings}
        message = (
            f"{len(fold_fits)} fit(s) will be trained, and {n_reused} reused from the cache of "
            "finished fits. A fit is one training, on one fold with one seed."
        )
        if n_done:
            message += f" The other {n_done} are already done."
        if needed:
            message += (
                f" Of the {len(needed)} pre-training(s) needed, {len(pretrainings)} will be "
                "trained."
            )
        log.info(message)

    def _reuse_if_stored(self, fold_fit: FoldFit) -> None:
        """If this fold's trained model is in the cache, copy it to the run's folder and test it.

        This is quick, so it runs in this process and does not wait for a worker or a cluster.
        """
        folder, key = fold_fit.folder, fold_fit.key
        if not (key and can_reuse(folder.path, key)):
            return
        arguments = fold_fit.fit, fold_fit.plan.trials, fold_fit.fold.test, folder, key
        error = catch_error(partial(reuse_and_test, *arguments))
        if error or folder.is_done:
            self._record_outcome(fold_fit, error)

    def _pretrain(self, fold_fits: list[FoldFit]) -> None:
        """Run the pre-trainings (on other subjects or data sets) that these folds still need.

        If a pre-training fails, every entry of `fold_fits` that needs it is marked as failed.
        """
        dependants = defaultdict(list)
        for fold_fit in fold_fits:
            for pretraining in fold_fit.pretrainings:
                dependants[pretraining.identity].append(fold_fit)
        tasks = []
        for pretraining in _missing_pretrainings(fold_fits):
            first = dependants[pretraining.identity][0]
            arguments = RunContext.from_run(first.job.run), pretraining.fit
            tasks.append((Task(pretraining.identity, "run_fold:pretrain", arguments), first.plan))
        for task, error in self.launchers.run(tasks):
            if not error:
                continue
            for fold_fit in dependants[task.name]:
                if fold_fit in fold_fit.job.unfinished:
                    self._record_outcome(fold_fit, error)

    def _train(self, fold_fits: list[FoldFit]) -> None:
        """Train and test the model of each of `fold_fits`, in a separate task for each model."""
        by_task_name = {str(fold_fit.folder.path): fold_fit for fold_fit in fold_fits}
        tasks = []
        for name, fold_fit in by_task_name.items():
            context = RunContext.from_run(fold_fit.job.run, fold_fit.plan.trials)
            arguments = context, fold_fit.fit, fold_fit.fold.test, fold_fit.folder
            tasks.append((Task(name, "run_fold:fit_and_test", arguments), fold_fit.plan))
        for task, error in self.launchers.run(tasks):
            self._record_outcome(by_task_name[task.name], error)

    def _record_outcome(self, fold_fit: FoldFit, error: BaseException | None) -> None:
        """Mark one fold's training as done or failed, and finish its run if no other remains."""
        if isinstance(error, UserError):
            raise error
        job = fold_fit.job
        job.unfinished.remove(fold_fit)
        self._ended_folders.add(fold_fit.folder.path)
        if not fold_fit.folder.is_done:
            job.failed.append(fold_fit)
            prefix = f"{job.run.name}, " if len(self.jobs) > 1 else ""
            error = error or FileNotFoundError("its results were not written")
            _report_failure(prefix, fold_fit, error)
        self._finish_if_done(job)

    def _finish_if_done(self, job: Job) -> None:
        """Finish a job (a run in progress) if none of its models is still waiting to be trained."""
        if not job.unfinished:
            with self._mlflow_lock:
                job.finish()

    def _sync_to_mlflow(self) -> None:
        """Copy the latest results of every active run to MLflow."""
        for job in self.jobs:
            with self._mlflow_lock:
                if job.has_begun and not job.has_ended:
                    job.start_tracking().sync(job.run.fits)

    def _measure_progress(self) -> tuple[float, str]:
        """Return the fraction of the work that is done, and a caption for the progress bar.

        The work of a fit (one training of a model) is estimated as its number of epochs times its
        number of training trials.
        """
        work_done = total_work = 0
        for folder, fit in self._to_train.items():
            n_epochs, n_trials = max(fit.n_epochs, 1), max(len(fit.fold.train), 1)
            has_ended = folder in self._ended_folders
            epochs_done = n_epochs if has_ended else min(count_epochs(folder), n_epochs)
            work_done += n_trials * epochs_done
            total_work += n_trials * n_epochs
        n_done = self._n_fits - sum(len(job.unfinished) for job in self.jobs)
        caption = f"{n_done} of {self._n_fits} fits done"
        if len(self.jobs) > 1:
            caption += f", {sum(job.has_ended for job in self.jobs)} of {len(self.jobs)} runs"
        fraction = work_done / total_work if total_work else n_done / self._n_fits
        return fraction, caption


def _without_duplicates(fold_fits: list[FoldFit]) -> list[FoldFit]:
    """Return the fits (single trainings of a model) without repetitions.

    Two fits are identical if they have the same cache key, which is a hash of their settings and
    data. Fits that have no key are all kept.
    """
    first: dict[object, FoldFit] = {}
    for fold_fit in fold_fits:
        first.setdefault(fold_fit.key or fold_fit, fold_fit)
    return list(first.values())


def _missing_pretrainings(fold_fits: list[FoldFit]) -> list[PretrainingFit]:
    """Return the pre-trainings that these fits need and that still have to be trained.

    A fit is one training on one fold. It may start from a pre-training on other subjects or data
    sets. A pre-training is omitted if its result is already in its run's folder, or in the cache.
    """
    missing: dict[str, PretrainingFit] = {}
    for fold_fit in fold_fits:
        for pretraining in fold_fit.pretrainings:
            folder = pretraining.folder
            if not (finished_record(folder) or can_reuse(folder, pretraining.key)):
                missing.setdefault(pretraining.identity, pretraining)
    return list(missing.values())


def _report_failure(prefix: str, fold_fit: FoldFit, error: BaseException) -> None:
    """Log that the training of one fold failed, and save the traceback in its folder."""
    folder = fold_fit.folder
    message = f"{prefix}{folder.name} failed: {str(error).strip() or type(error).__name__}"
    with suppress(OSError):  # The fit may have failed because the disk is full.
        folder.path.mkdir(parents=True, exist_ok=True)
        folder.error_path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        message += f" (details in {shell_path(folder.error_path)})"
    log.error(message)
