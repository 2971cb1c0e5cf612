"""Shows how far a run is, and the time left, while its tasks run here or elsewhere."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mi_lightning.errors import without_password

log = logging.getLogger(__name__)
LINE_SECONDS = 20  # between lines in a log file
SYNC_SECONDS = 15


@contextmanager
def watching(measure: Callable[[], tuple[float, str]], sync: Callable[[], None]) -> Iterator[None]:
    """`measure` gives the share that is done and a caption; `sync` is called now and then."""
    shown = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
    columns = BarColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        disable=not shown,
        auto_refresh=False,
    )
    line = bar.add_task("", total=1)
    stopped = threading.Event()

    def watch() -> None:
        began = last_line = time.monotonic()
        first: tuple[float, float] | None = None  # timed from the first step, not from start-up
        before = measure()[0]
        while not stopped.wait(0.5):
            now, (share, caption) = time.monotonic(), measure()
            if first is None and share > before:
                first = now, share
            text = f"{share:.0%}, {caption}, {_clock(now - began)} so far"
            if first and share > first[1]:
                text += f", {_clock((now - first[0]) / (share - first[1]) * (1 - share))} left"
            bar.update(line, completed=share, description=text, refresh=shown)
            if not shown and now - last_line > LINE_SECONDS:
                log.info(text)
                last_line = now

    def watch_quietly() -> None:
        with suppress(OSError):  # the tasks report a failing disk
            watch()

    def keep_syncing() -> None:
        """In a thread of its own, so that a store that hangs does not stop the bar."""
        while not stopped.wait(SYNC_SECONDS):
            try:
                sync()
            except Exception as error:  # such as a study's database that is away for a moment
                log.warning(f"MLflow is behind for now: {without_password(str(error))[:200]}")

    # `sync` may be the first to import requests, which hides this warning by a filter of its own.
    # Filters are shared by all threads, so a `catch_warnings` in this one can drop that filter.
    warnings.filterwarnings("ignore", "SOCKS support in urllib3")
    threads = [threading.Thread(target=job, daemon=True) for job in (watch_quietly, keep_syncing)]
    with bar if shown else nullcontext():
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stopped.set()
            for thread in threads:
                thread.join()


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
