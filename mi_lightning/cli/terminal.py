"""Notes and progress go to standard error, and results to standard output."""

import logging
import sys
from collections.abc import Iterable, Sequence


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Note: " if record.levelno == logging.WARNING else ""
        # Looked up each time, because a progress bar stands in for it while it is shown.
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def show_notes() -> None:
    log = logging.getLogger("mi_lightning")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Plain columns, the first `left` of them flush left. Nothing is wrapped or cut short."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = enumerate(zip(line, widths, strict=True))
        print("  ".join(c.ljust(w) if i < left else c.rjust(w) for i, (c, w) in cells).rstrip())
