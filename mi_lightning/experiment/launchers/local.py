"""Runs tasks, such as training a model, in worker processes on this machine.

The workers come from loky, which starts new interpreters without running the caller's script.
"""

import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from uuid import uuid4

import psutil
from loky import ProcessPoolExecutor
from loky.process_executor import BrokenProcessPool, TerminatedWorkerError

from mi_lightning.errors import format_list
from mi_lightning.experiment.launchers.devices import gpu_environment, is_device_error
from mi_lightning.experiment.launchers.task import Outcome, Task, catch_error
from mi_lightning.startup import tune_process

log = logging.getLogger(__name__)
_TIMING_SECONDS = 4  # Tasks are timed for this long in the main process before workers may start.
_MIN_SECONDS_LEFT = 45  # Starting workers pays only if more work than this is left.
_POLL_SECONDS = 0.2


class Worker:
    """Runs one task at a time, in one process or in several that train one model together.

    Several processes use PyTorch's distributed data parallel (DDP) training. Each is kept in a
    process pool of its own, because one crash breaks a whole pool.

    Args:
        n_processes: The number of processes that train each model together.
        threads: The number of threads in each process.
        gpus: The GPUs that the processes may see.
    """

    def __init__(self, n_processes: int, threads: int, gpus: Sequence[str]) -> None:
        self.n_processes, self.threads, self.gpus = n_processes, threads, gpus
        self.pools: list[ProcessPoolExecutor] = []
        # Processes that train together find each other through this file, while they are running.
        self._meeting_file: Path | None = None

    def submit(self, task: Task) -> list[Future[None]]:
        """Start `task` in each of this worker's processes, and return one future for each.

        The processes are started first if they are not running.
        """
        if not self.pools:
            self._start_processes()
        try:
            return [pool.submit(task) for pool in self.pools]
        except BrokenProcessPool:  # A process died between two tasks.
            self.stop()
            return self.submit(task)

    def _start_processes(self) -> None:
        """Start this worker's processes, each in a process pool of its own."""
        # Processes that train one model together find each other through this temporary file.
        self._meeting_file = Path(tempfile.gettempdir(), f"mi-lightning-ranks-{uuid4().hex}")
        meeting_file_url = self._meeting_file.as_uri() if self.n_processes > 1 else None
        self.pools = [
            ProcessPoolExecutor(
                max_workers=1,
                initializer=_initialize_worker,
                initargs=(os.getpid(), meeting_file_url),
                env=self._environment(rank),
            )
            for rank in range(self.n_processes)
        ]

    def stop(self) -> None:
        """Kill the processes, and delete the temporary file through which they found each other.

        The next `submit` starts new processes.
        """
        for pool in self.pools:
            pool.shutdown(kill_workers=True)
        self.pools = []
        if self._meeting_file:
            self._meeting_file.unlink(missing_ok=True)

    def _environment(self, rank: int) -> dict[str, str]:
        """Return the environment variables for this worker's process number `rank`, from 0."""
        values: dict[str, object] = {
            # loky, the library of process pools, restarts a process whose memory grows, as it does
            # with memory-mapped trials. That would break a distributed training, so turn it off.
            "LOKY_MAX_MEMORY_LEAK_SIZE": 2**62,
            **gpu_environment(self.gpus),
            **{f"{library}_NUM_THREADS": self.threads for library in ("OMP", "MKL", "OPENBLAS")},
        }
        if self.n_processes > 1:
            values |= {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0}
            values |= {"WORLD_SIZE": self.n_processes, "LOCAL_WORLD_SIZE": self.n_processes}
            # The address is not used, because the processes find each other through a file.
            values |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0}
            if sys.platform == "linux":
                # Make Gloo, torch's library for messages between processes, use only localhost.
                values["GLOO_SOCKET_IFNAME"] = "lo"
        return {key: str(value) for key, value in values.items()}


class WorkerPool:
    """Runs tasks, such as training a model, in parallel on several worker processes.

    Args:
        count: The number of workers.
        processes_per_worker: The number of processes in each worker.
        threads: The number of threads in each process.
        gpus: The GPUs, which are given to the processes in turn. It is empty for the CPU.
        early_worker: A running worker, which becomes the first worker if it has the right GPU.
    """

    def __init__(
        self,
        count: int,
        processes_per_worker: int,
        threads: int,
        gpus: Sequence[str],
        early_worker: Worker | None = None,
    ) -> None:
        self.workers = []
        for index in range(count):
            processes = range(index * processes_per_worker, (index + 1) * processes_per_worker)
            worker_gpus = [gpus[process % len(gpus)] for process in processes] if gpus else []
            self.workers.append(Worker(processes_per_worker, threads, worker_gpus))
        # `early_worker` was started in advance, to import torch while the data was read.
        if early_worker and list(early_worker.gpus) == list(self.workers[0].gpus):
            self.workers[0] = early_worker
        elif early_worker:  # Its GPU has turned out to be full.
            early_worker.stop()
        self._faulty_gpus: set[str] = set()  # These have failed, and get no more tasks.
        self._failed_gpus_by_task: dict[str, Sequence[str]] = {}
        self._thread: threading.Thread | None = None
        self._is_closing = False

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Run the tasks, and yield each with its error or None when it ends.

        A background thread sends the tasks to the workers, so the workers stay busy while the
        caller logs results.
        """
        outcomes: SimpleQueue[Outcome | BaseException] = SimpleQueue()

        def collect_outcomes() -> None:
            """Run the tasks, and queue each outcome or any unexpected error for the caller."""
            try:
                for outcome in self._schedule(tasks):
                    outcomes.put(outcome)
            except BaseException as error:
                outcomes.put(error)

        self._is_closing = False
        self._thread = threading.Thread(target=collect_outcomes, daemon=True)
        self._thread.start()
        n_left = len(tasks)
        while n_left:
            try:
                # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
                outcome = outcomes.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
            if isinstance(outcome, BaseException):
                raise outcome
            n_left -= 1
            yield outcome

    def _schedule(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Give each waiting task to the next free worker, and yield it with its error or None.

        A worker may have several processes that train one model together, each with its own future.
        If a GPU fails, its task is tried again on another GPU.
        """
        waiting = deque(tasks)
        busy: dict[Worker, tuple[Task, list[Future[None]]]] = {}
        while (waiting or busy) and not self._is_closing:
            for worker in self.workers:
                has_working_gpus = self._faulty_gpus.isdisjoint(worker.gpus)
                if waiting and worker not in busy and has_working_gpus:
                    task = waiting.popleft()
                    busy[worker] = task, worker.submit(task)
            submitted = [future for _, futures in busy.values() for future in futures]
            running = [future for future in submitted if not future.done()]
            wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
            for worker, (task, futures) in list(busy.items()):
                finished = [future for future in futures if future.done()]
                error = _first_error(finished)
                if not error and len(finished) < len(futures):
                    continue
                del busy[worker]
                # If one of a worker's processes fails, the others would wait for it for ever.
                if isinstance(error, BrokenProcessPool) or (error and worker.n_processes > 1):
                    worker.stop()
                if is_device_error(error) and self._stop_using_gpus(task, worker, error):
                    waiting.appendleft(task)
                else:
                    yield task, _explain_crash(error)

    def _stop_using_gpus(self, task: Task, worker: Worker, error: object) -> bool:
        """Stop using the GPUs of a worker that failed, if another worker can take its task.

        Returns:
            Whether the task should be tried again on another worker.
        """
        worker.stop()  # After most CUDA errors, a process cannot use the GPU again.
        if task.name in self._failed_gpus_by_task:
            # The task has now failed on two workers, so the cause is the task and not a GPU. The
            # GPUs on which it first failed can be used again.
            self._faulty_gpus.difference_update(self._failed_gpus_by_task.pop(task.name))
            return False
        faulty_gpus = self._faulty_gpus.union(worker.gpus)
        if not worker.gpus or not any(faulty_gpus.isdisjoint(other.gpus) for other in self.workers):
            return False
        self._faulty_gpus = faulty_gpus
        self._failed_gpus_by_task[task.name] = worker.gpus
        reason = str(error).partition("\n")[0][:200]
        log.warning(
            f"GPU {format_list(worker.gpus)} failed, so its models will be trained on the other "
            f"GPUs. The error was: {reason}"
        )
        return True

    def close(self) -> None:
        """Stop sending tasks to the workers, and kill the workers."""
        self._is_closing = True
        if self._thread:
            self._thread.join()
        for worker in self.workers:
            worker.stop()


class InlineFirstLauncher:
    """Runs training tasks in the current process, and moves to worker processes if they are slow.

    Small classical fits may all be done in less time than workers need to start.

    Args:
        workers: The pool that takes over the remaining tasks.
    """

    def __init__(self, workers: WorkerPool) -> None:
        self.workers = workers

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Run the tasks, and yield each with its error or None when it ends."""
        # This counts CPU time, not clock time. On a busy machine the clock would make the tasks
        # look slow, but worker processes would be no quicker.
        began = time.thread_time()
        for n_done, task in enumerate(tasks, 1):
            yield task, catch_error(task)
            seconds_spent = time.thread_time() - began
            seconds_left = seconds_spent / n_done * (len(tasks) - n_done)
            if seconds_spent > _TIMING_SECONDS and seconds_left > _MIN_SECONDS_LEFT:
                yield from self.workers.run(tasks[n_done:])
                return

    def close(self) -> None:
        """Kill the workers, if any were started."""
        self.workers.close()


def _first_error(finished: Sequence[Future[None]]) -> BaseException | None:
    """Return the first exception among these finished futures, or None if there is none."""
    for future in finished:
        if future.exception():
            return future.exception()
    return None


def _explain_crash(error: BaseException | None) -> BaseException | None:
    """Replace the process pool's long error about a dead worker process with a short message.

    Any other error is returned unchanged.
    """
    if isinstance(error, TerminatedWorkerError):
        return ChildProcessError(
            "A worker process died while it was training a model. The process crashed, was killed "
            "or ran out of memory. If memory was the cause, set a lower launcher.workers."
        )
    return error


def _initialize_worker(parent_pid: int, rendezvous: str | None) -> None:
    """Set up a new worker process.

    If several processes train one model together, `rendezvous` is the URL of the file through which
    they find each other. Otherwise it is None.
    """
    tune_process()  # This uses more memory, to make imports and training steps faster.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C, and stops us.
    threading.Thread(target=_exit_when_parent_dies, args=(parent_pid,), daemon=True).start()
    if rendezvous:
        from mi_lightning.training.ranks import join_process_group

        join_process_group(rendezvous)


def _exit_when_parent_dies(parent_pid: int) -> None:
    """Wait until the parent process has ended, and then end this process at once.

    Otherwise a worker of a killed run could still write to the run's folder during a resume.
    """
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent_pid)
        while process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)
