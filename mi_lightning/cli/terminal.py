"""Notes and progress go to standard error, and results to standard output."""

import codecs
import io
import logging
import sys
from collections.abc import Iterable, Sequence

_IN_ASCII = {"µ": "u", "±": "+/-", "–": "-"}


def suit_any_console() -> None:
    """A console that is not UTF-8 lacks some of our signs, and some letters of users' names."""
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _spell_out(error: UnicodeError) -> tuple[bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    # The first kind stands for a byte of a file's name that the locale could not decode.
    how = "surrogateescape" if "\udc80" <= letter <= "\udcff" else "backslashreplace"
    return _IN_ASCII.get(letter, letter).encode("ascii", how), error.start + 1


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.shown: set[str] = set()  # a grid's runs often have the same notes

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            if record.getMessage() in self.shown:
                return
            self.shown.add(record.getMessage())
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
