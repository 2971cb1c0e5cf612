"""For processes that are ours alone: the command, and its workers."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """Importing torch, Lightning and MLflow makes a million objects that all stay alive. Searching
    them for cycles takes a third of the start-up, and a second more on the way out."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
