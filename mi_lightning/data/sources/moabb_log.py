"""Capture what MOABB logs while it loads a subject.

Many of its loaders only log a file that they cannot read or find, and then continue without that
file. The user would lose trials without knowing. MOABB gives these events no codes, so they are
recognised by their wording.
"""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mi_lightning.errors import UserError

# These warnings mean no loss of data. They are about how cut trials were joined, about a default
# name, or about a download that repaired itself.
_HARMLESS_WARNINGS = re.compile(
    r"edge effects|de-meaned|(Session|Run) not found for|repairing|redownloading|NFS extraction"
)


class _WarningCollector(logging.Handler):
    """A log handler that collects MOABB's warnings, and raises the serious ones as errors."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Store a warning, unless it is harmless. Raise an error if it means wrong data."""
        message = record.getMessage()
        error = sys.exception()
        if message.startswith("Failed to load") and error is not None:
            # The loader logs this inside an `except` block. Raising stops it from going on.
            raise error
        if message.startswith("Could not filter"):
            raise UserError(
                "This subject has no recording of the chosen task. MOABB would wrongly use the "
                "subject's recordings of all the other tasks instead. List only the other "
                "subjects in data.subjects."
            )
        if not _HARMLESS_WARNINGS.search(message):
            self.messages.append(message)


@contextmanager
def capture_warnings() -> Iterator[list[str]]:
    """Collect MOABB's warnings until the block ends, even if the user has disabled logging.

    The log handler that collects them, `_WarningCollector`, raises an error if a warning says that
    a file could not be read. The logging settings are restored afterwards.

    Yields:
        A list that is filled with the warnings' messages.
    """
    moabb_logger = logging.getLogger("moabb")
    names = [name for name in logging.root.manager.loggerDict if name.split(".")[0] == "moabb"]
    loggers = [logging.getLogger(name) for name in names]
    original_states = {logger: (logger.level, logger.disabled) for logger in loggers}
    original_propagate = moabb_logger.propagate
    original_disable_level = logging.root.manager.disable

    logging.disable(logging.NOTSET)
    for logger in loggers:
        logger.setLevel(logging.WARNING)
        logger.disabled = False
    moabb_logger.propagate = False
    collector = _WarningCollector()
    moabb_logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        moabb_logger.removeHandler(collector)
        moabb_logger.propagate = original_propagate
        for logger, (level, disabled) in original_states.items():
            logger.setLevel(level)
            logger.disabled = disabled
        logging.disable(original_disable_level)
