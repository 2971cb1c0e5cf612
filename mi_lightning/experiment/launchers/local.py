"""Workers on this machine. loky starts them afresh, without running the caller's script."""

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

from mi_lightning.errors import listing
from mi_lightning.experiment.launchers.devices import gpu_environment, is_device_error
from mi_lightning.experiment.launchers.task import Outcome, Task, attempt
from mi_lightning.startup import tune_process

log = logging.getLogger(__name__)
_TRIAL_SECONDS, _WORTH_WORKERS = 4, 45  # of work done, and of work left


class Worker:
    """A process for each rank of one fit. Each has its own pool, since a crash breaks a pool."""

    def __init__(self, ranks: int, threads: int, gpus: Sequence[str]) -> None:
        self.ranks, self.threads, self.gpus = ranks, threads, gpus
        self.pools: list[ProcessPoolExecutor] = []
        self.meeting = Path(tempfile.gettempdir())

    def submit(self, task: Task) -> list[Future[None]]:
        if not self.pools:
            self.meeting = Path(tempfile.gettempdir(), f"mi-lightning-ranks-{uuid4().hex}")
            arguments = (os.getpid(), self.meeting.as_uri() if self.ranks > 1 else None)
            self.pools = [
                ProcessPoolExecutor(
                    1, initializer=_start, initargs=arguments, env=self._environment(rank)
                )
                for rank in range(self.ranks)
            ]
        try:
            return [pool.submit(task) for pool in self.pools]
        except BrokenProcessPool:  # it died between two tasks
            self.stop()
            return self.submit(task)

    def stop(self) -> None:
        for pool in self.pools:
            pool.shutdown(kill_workers=True)
            self.meeting.unlink(missing_ok=True)
        self.pools = []

    def _environment(self, rank: int) -> dict[str, str]:
        values: dict[str, object] = {
            # loky would take mapped trials for a leak, and restart one rank without the others.
            "LOKY_MAX_MEMORY_LEAK_SIZE": 2**62,
            **gpu_environment(self.gpus),
            **{f"{library}_NUM_THREADS": self.threads for library in ("OMP", "MKL", "OPENBLAS")},
        }
        if self.ranks > 1:
            values |= {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0}
            values |= {"WORLD_SIZE": self.ranks, "LOCAL_WORLD_SIZE": self.ranks}
            values |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0}  # unused: they meet in a file
            if sys.platform == "linux":
                values["GLOO_SOCKET_IFNAME"] = "lo"
        return {key: str(value) for key, value in values.items()}


class Workers:
    def __init__(
        self, count: int, ranks: int, threads: int, gpus: Sequence[str], first: Worker | None = None
    ) -> None:
        """`first` has been started ahead, to take the first place."""
        self.workers = [
            Worker(
                ranks,
                threads,
                [gpus[(index * ranks + r) % len(gpus)] for r in range(ranks) if gpus],
            )
            for index in range(count)
        ]
        if first and list(first.gpus) == list(self.workers[0].gpus):
            self.workers[0] = first
        elif first:  # its GPU has turned out to be full
            first.stop()
        self._retired: set[str] = set()  # GPUs
        self._moved: dict[str, Sequence[str]] = {}  # by a task's name, the GPUs that it failed on
        self._thread: threading.Thread | None = None
        self._is_closing = False

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """A thread hands out the tasks, so workers stay busy while the caller logs results."""
        outcomes: SimpleQueue[Outcome | BaseException] = SimpleQueue()

        def hand_out() -> None:
            try:
                for outcome in self._hand_out(tasks):
                    outcomes.put(outcome)
            except BaseException as error:
                outcomes.put(error)

        self._is_closing = False
        self._thread = threading.Thread(target=hand_out, daemon=True)
        self._thread.start()
        n_left = len(tasks)
        while n_left:
            try:
                outcome = outcomes.get(timeout=0.2)  # on Windows, Ctrl-C does not end a wait
            except Empty:
                continue
            if isinstance(outcome, BaseException):
                raise outcome
            n_left -= 1
            yield outcome

    def _hand_out(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        waiting = deque(tasks)
        busy: dict[Worker, tuple[Task, list[Future[None]]]] = {}
        while (waiting or busy) and not self._is_closing:
            for worker in self.workers:
                if waiting and worker not in busy and self._retired.isdisjoint(worker.gpus):
                    task = waiting.popleft()
                    busy[worker] = task, worker.submit(task)
            running = [f for _, futures in busy.values() for f in futures if not f.done()]
            wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            for worker, (task, futures) in list(busy.items()):
                error = next((f.exception() for f in futures if f.done() and f.exception()), None)
                if error or all(future.done() for future in futures):
                    del busy[worker]
                    # Ranks that lose a partner would wait for it for ever.
                    if isinstance(error, BrokenProcessPool) or (error and worker.ranks > 1):
                        worker.stop()
                    if is_device_error(error) and self._move(task, worker, error):
                        waiting.appendleft(task)
                    else:
                        yield task, _plainly(error)

    def _move(self, task: Task, worker: Worker, error: object) -> bool:
        """Retire the GPUs of a worker that failed, if others are left to take its task."""
        worker.stop()  # after most of CUDA's errors, a process cannot use the GPU again
        if task.name in self._moved:  # it has failed on two, so the first was not to blame
            self._retired.difference_update(self._moved.pop(task.name))
            return False
        without = self._retired.union(worker.gpus)
        if not worker.gpus or not any(without.isdisjoint(other.gpus) for other in self.workers):
            return False
        self._retired, self._moved[task.name] = without, worker.gpus
        reason = str(error).partition("\n")[0][:200]
        log.warning(f"GPU {listing(worker.gpus)} failed, so its fits move to the others: {reason}")
        return True

    def close(self) -> None:
        self._is_closing = True
        if self._thread:
            self._thread.join()
        for worker in self.workers:
            worker.stop()


class InlineFirst:
    """For tasks that may all be done before workers had started. The slow ones do get workers."""

    def __init__(self, workers: Workers) -> None:
        self.workers, self.close = workers, workers.close

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        began = time.thread_time()  # on a busy machine, workers would be no quicker
        for done, task in enumerate(tasks, 1):
            yield task, attempt(task)
            spent = time.thread_time() - began
            if spent > _TRIAL_SECONDS and spent / done * (len(tasks) - done) > _WORTH_WORKERS:
                yield from self.workers.run(tasks[done:])
                return


def _plainly(error: BaseException | None) -> BaseException | None:
    if isinstance(error, TerminatedWorkerError):
        return ChildProcessError("its worker died: it crashed, was killed or ran out of memory")
    return error


def _start(parent: int, meeting: str | None) -> None:
    tune_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which stops us
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    if meeting:
        from mi_lightning.training.ranks import join

        join(meeting)


def _exit_with(parent: int) -> None:
    """A worker that outlived a killed run would write into the folder while it is resumed."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
