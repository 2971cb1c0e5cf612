"""Shows a run's progress and the time left, and keeps MLflow up to date while tasks run."""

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
REFRESH_SECONDS = 0.5  # How often the progress is measured.
LINE_SECONDS = 20  # How often a line is logged when there is no terminal for a bar.
SYNC_SECONDS = 15  # How often results are copied to MLflow.


@contextmanager
def show_progress(
    measure: Callable[[], tuple[float, str]], sync: Callable[[], None]
) -> Iterator[None]:
    """Show progress and update MLflow from background threads while the `with` block runs.

    A terminal gets a progress bar. Any other output gets a line every `LINE_SECONDS`.

    Args:
        measure: Returns the fraction of the work that is done, and a caption.
        sync: Copies results to MLflow. It is called every `SYNC_SECONDS`.
    """
    shows_bar = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        disable=not shows_bar,
        auto_refresh=False,
    )
    bar_task = bar.add_task("", total=1)
    stopped = threading.Event()

    def update_until_stopped() -> None:
        """Measure the progress again and again, and show it with the time left."""
        began = last_line = time.monotonic()
        initial_fraction = measure()[0]
        # Speed is measured from the first progress, so that the start-up does not count.
        first_time, first_fraction = None, 0.0
        while not stopped.wait(REFRESH_SECONDS):
            now = time.monotonic()
            fraction, caption = measure()
            if first_time is None and fraction > initial_fraction:
                first_time, first_fraction = now, fraction
            text = f"{fraction:.0%}, {caption}, {_format_duration(now - began)} so far"
            if first_time is not None and fraction > first_fraction:
                seconds_left = (now - first_time) / (fraction - first_fraction) * (1 - fraction)
                text += f", {_format_duration(seconds_left)} left"
            bar.update(bar_task, completed=fraction, description=text, refresh=shows_bar)
            if not shows_bar and now - last_line > LINE_SECONDS:
                log.info(text)
                last_line = now

    def update_ignoring_disk_errors() -> None:
        """Update the progress display, and stop silently if a file cannot be read."""
        with suppress(OSError):  # The tasks themselves report a failing disk.
            update_until_stopped()

    def sync_until_stopped() -> None:
        """Call `sync` regularly, in its own thread so that a slow MLflow cannot freeze the bar."""
        while not stopped.wait(SYNC_SECONDS):
            try:
                sync()
            except Exception as error:  # For example, a database is briefly unreachable.
                reason = without_password(str(error))[:200]
                log.warning(
                    "MLflow could not be updated. Training continues, and the update will be "
                    f"tried again. The error was: {reason}"
                )

    # `sync` may import the package requests, which can cause a harmless warning about SOCKS
    # proxies. requests hides that warning with a filter, but a `catch_warnings` in the main thread
    # could remove the filter just then. So add the filter here, before the threads start.
    warnings.filterwarnings("ignore", "SOCKS support in urllib3")
    threads = [
        threading.Thread(target=update_ignoring_disk_errors, daemon=True),
        threading.Thread(target=sync_until_stopped, daemon=True),
    ]
    with bar if shows_bar else nullcontext():
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stopped.set()
            for thread in threads:
                thread.join()


def _format_duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
