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
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.fits.obtain import can_reuse, finished_record
from mi_lightning.experiment.job import FoldTraining, Job, RunPretraining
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
        jobs: One `Job` for each run to complete. Call `find_unfinished_trainings` on each first.
        launchers: Starts the worker processes, and gives them the models to train.
    """

    def __init__(self, jobs: Sequence[Job], launchers: LauncherManager) -> None:
        self.jobs = jobs
        self.launchers = launchers
        # A run needs one training for each fold and seed. `run.fits` lists their output folders.
        self._n_trainings = sum(len(job.run.fits) for job in jobs)
        # The settings of each model to train, by its output folder, which the progress bar reads.
        self._to_train_by_folder: dict[Path, FitSpec] = {}
        self._ended_folders: set[Path] = set()
        self._mlflow_lock = threading.Lock()  # A background thread also logs to MLflow.

    def run(self) -> None:
        """Train each unfinished model, or copy it from the cache, while showing the progress.

        A run has one model for each fold and seed.

        Raises:
            UserError: If a training raises one. Other errors fail only that training and its run.
        """
        self._count_and_announce_work()
        with show_progress(self._measure_progress, self._sync_to_mlflow):
            for job in self.jobs:
                self._finish_if_done(job)
            # If two runs need the same model, it is trained for the first run. The next pass of
            # this loop copies it to the second run.
            while self._unfinished_trainings():
                for training in self._unfinished_trainings():
                    self._reuse_if_stored(training)
                self._pretrain(_without_duplicates(self._unfinished_trainings()))
                self._train(_without_duplicates(self._unfinished_trainings()))

    def _unfinished_trainings(self) -> list[FoldTraining]:
        return [training for job in self.jobs for training in job.unfinished]

    def _count_and_announce_work(self) -> None:
        """Find the models that must be trained, and tell the user how many there are."""
        unfinished = self._unfinished_trainings()
        not_cached = [
            training for training in unfinished if not can_reuse(training.folder.path, training.key)
        ]
        trainings = _without_duplicates(not_cached)
        pretrainings = _missing_pretrainings(trainings)
        # The progress bar needs the folder and the settings (`spec`) of everything that will train.
        self._to_train_by_folder = {
            pretraining.folder: pretraining.spec for pretraining in pretrainings
        }
        self._to_train_by_folder |= {training.folder.path: training.spec for training in trainings}
        # This limits how many worker processes are started.
        self.launchers.n_tasks = max(len(trainings), len(pretrainings), 1)
        if unfinished:
            log.info(self._describe_work(trainings, len(unfinished), len(pretrainings)))
        else:
            log.info("No model needs training, because every fold and seed already has its result.")

    def _describe_work(
        self, trainings: list[FoldTraining], n_unfinished: int, n_pretrainings_to_do: int
    ) -> str:
        """Return a message that says how many models will be trained, and how many reused.

        Args:
            trainings: The trainings that will be done.
            n_unfinished: The number of `trainings`, plus the number of models that will be reused.
            n_pretrainings_to_do: The number of pre-trainings that will be done.
        """
        n_reused = n_unfinished - len(trainings)
        message = (
            f"A fit is one training, on one fold with one seed. {len(trainings)} fit(s) will be "
            f"trained, and {n_reused} reused from the cache of trained models."
        )
        n_finished_before = self._n_trainings - n_unfinished
        if n_finished_before:
            message += f" Another {n_finished_before} fit(s) had already finished earlier."
        # Identical pre-trainings have the same `identity`, so they are counted once.
        needed_pretrainings = {
            pretraining.identity for training in trainings for pretraining in training.pretrainings
        }
        if needed_pretrainings:
            n_pretrainings_reused = len(needed_pretrainings) - n_pretrainings_to_do
            message += (
                f" Of the {len(needed_pretrainings)} pre-training(s) needed, "
                f"{n_pretrainings_to_do} will be trained, and {n_pretrainings_reused} reused."
            )
        return message

    def _reuse_if_stored(self, training: FoldTraining) -> None:
        """If this fold's trained model is in the cache, copy it to the run's folder and test it.

        This is quick, so it runs in this process and does not wait for a worker or a cluster.
        """
        folder, key = training.folder, training.key
        if not (key and can_reuse(folder.path, key)):
            return
        arguments = training.spec, training.plan.trials, training.fold.test, folder, key
        error = catch_error(partial(reuse_and_test, *arguments))
        if error or folder.is_done:
            self._record_outcome(training, error)

    def _pretrain(self, trainings: list[FoldTraining]) -> None:
        """Have workers run the pre-trainings (on other subjects or data) that `trainings` need.

        If a pre-training fails, every training that needs it is marked as failed.
        """
        trainings_that_need = defaultdict(list)  # by the identity of the pre-training
        for training in trainings:
            for pretraining in training.pretrainings:
                trainings_that_need[pretraining.identity].append(training)
        tasks = []
        for pretraining in _missing_pretrainings(trainings):
            # A shared pre-training is done once, in the run of the first training that needs it.
            first_training = trainings_that_need[pretraining.identity][0]
            task = Task(
                name=pretraining.identity,
                function="run_fold:pretrain",
                arguments=(RunContext.from_run(first_training.job.run), pretraining.spec),
            )
            tasks.append((task, first_training.plan))
        for task, error in self.launchers.run(tasks):
            if not error:
                continue
            for training in trainings_that_need[task.name]:
                if training in training.job.unfinished:
                    self._record_outcome(training, error)

    def _train(self, trainings: list[FoldTraining]) -> None:
        """Have workers train and test each model (one fold, one seed), and record the outcomes."""
        training_by_task_name = {str(training.folder.path): training for training in trainings}
        # The plan (the config with its data) decides which kind of worker a task needs.
        tasks_with_plans = [
            (_make_training_task(name, training), training.plan)
            for name, training in training_by_task_name.items()
        ]
        for task, error in self.launchers.run(tasks_with_plans):
            self._record_outcome(training_by_task_name[task.name], error)

    def _record_outcome(self, training: FoldTraining, error: BaseException | None) -> None:
        """Mark one fold's training as done or failed, and finish its run if no other remains."""
        if isinstance(error, UserError):
            raise error  # The user must fix the input first, so the whole command stops.
        job = training.job  # This tracks the progress of the run that the training belongs to.
        job.unfinished.remove(training)
        self._ended_folders.add(training.folder.path)
        if not training.folder.is_done:
            job.failed.append(training)
            prefix = f"{job.run.name}, " if len(self.jobs) > 1 else ""
            error = error or FileNotFoundError(
                f"The training reported no error, but its file {training.folder.result_path} is "
                "missing. Check that the workers can write to that folder, and resume the run."
            )
            _report_failure(prefix, training, error)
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

        The work of one training is estimated as its number of epochs times its number of trials.
        """
        work_done = total_work = 0
        for folder, spec in self._to_train_by_folder.items():
            n_epochs, n_trials = max(spec.n_epochs, 1), max(len(spec.fold.train), 1)
            has_ended = folder in self._ended_folders
            epochs_done = n_epochs if has_ended else min(count_epochs(folder), n_epochs)
            work_done += n_trials * epochs_done
            total_work += n_trials * n_epochs
        n_done = self._n_trainings - sum(len(job.unfinished) for job in self.jobs)
        caption = f"{n_done} of {self._n_trainings} fits done"
        if len(self.jobs) > 1:
            caption += f", {sum(job.has_ended for job in self.jobs)} of {len(self.jobs)} runs"
        fraction = work_done / total_work if total_work else n_done / self._n_trainings
        return fraction, caption


def _make_training_task(name: str, training: FoldTraining) -> Task:
    """Return the function call with which a worker process trains and tests one model."""
    run_info = RunContext.from_run(training.job.run, training.plan.trials)
    what_to_train, test_rows = training.spec, training.fold.test
    return Task(
        name=name,
        function="run_fold:fit_and_test",
        arguments=(run_info, what_to_train, test_rows, training.folder),
    )


def _without_duplicates(trainings: list[FoldTraining]) -> list[FoldTraining]:
    """Return the trainings without repetitions.

    Two trainings are identical if they have the same cache key, which is a hash of their settings
    and data. Trainings that have no key are all kept.
    """
    first: dict[object, FoldTraining] = {}
    for training in trainings:
        first.setdefault(training.key or training, training)
    return list(first.values())


def _missing_pretrainings(trainings: list[FoldTraining]) -> list[RunPretraining]:
    """Return the pre-trainings that these trainings start from, and that are not done yet.

    A pre-training counts as done if its result is in its run's folder, or in the cache.
    """
    missing: dict[str, RunPretraining] = {}
    for training in trainings:
        for pretraining in training.pretrainings:
            folder = pretraining.folder
            if not (finished_record(folder) or can_reuse(folder, pretraining.key)):
                missing.setdefault(pretraining.identity, pretraining)
    return list(missing.values())


def _report_failure(prefix: str, training: FoldTraining, error: BaseException) -> None:
    """Log that the training of one fold failed, and save the traceback in its folder."""
    folder = training.folder
    message = f"{prefix}{folder.name} failed: {str(error).strip() or type(error).__name__}"
    with suppress(OSError):  # The training may have failed because the disk is full.
        folder.path.mkdir(parents=True, exist_ok=True)
        folder.error_path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        message += f" (details in {shell_path(folder.error_path)})"
    log.error(message)
