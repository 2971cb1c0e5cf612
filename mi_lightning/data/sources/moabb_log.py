"""Many of MOABB's loaders only log a file that they cannot read or find, and go on without it."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mi_lightning.errors import UserError

# Nothing is lost: how cut trials were joined, a default name, or a download that mended itself.
_HARMLESS = re.compile(
    r"edge effects|de-meaned|(Session|Run) not found for|repairing|redownloading|NFS extraction"
)


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.remarks: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message.startswith("Failed to load") and (error := sys.exception()):
            raise error  # out of the loader's `except` block, as if it had none
        if message.startswith("Could not filter"):
            raise UserError(
                "None of its files is of the chosen task, and MOABB would pool those of all the "
                "others. Leave it out with data.subjects."
            )
        if not _HARMLESS.search(message):
            self.remarks.append(message)


@contextmanager
def listening() -> Iterator[list[str]]:
    """Gives MOABB's warnings, whatever the caller did to logging. A damaged file raises."""
    top, listener = logging.getLogger("moabb"), _Listener()
    names = [name for name in logging.root.manager.loggerDict if name.split(".")[0] == "moabb"]
    before = {log: (log.level, log.disabled) for log in map(logging.getLogger, names)}
    propagate, silenced = top.propagate, logging.root.manager.disable
    logging.disable(logging.NOTSET)
    for logger in before:
        logger.setLevel(logging.WARNING)
        logger.disabled = False
    top.propagate = False
    top.addHandler(listener)
    try:
        yield listener.remarks
    finally:
        top.removeHandler(listener)
        top.propagate = propagate
        for logger, (level, disabled) in before.items():
            logger.setLevel(level)
            logger.disabled = disabled
        logging.disable(silenced)
