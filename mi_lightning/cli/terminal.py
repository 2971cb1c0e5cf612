"""Prints the output of the commands: results to standard output, and notes to standard error."""

import codecs
import io
import logging
import sys
from collections.abc import Iterable, Sequence

_ASCII_SPELLINGS = {"µ": "u", "±": "+/-", "–": "-"}


def tolerate_console_encoding() -> None:
    """Prevent errors when a printed character does not exist in the console's encoding.

    Such a character is replaced, for example `±` by `+/-`. This matters on consoles that do not use
    UTF-8.
    """
    codecs.register_error("spell_out", _replace_unencodable)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _replace_unencodable(error: UnicodeError) -> tuple[bytes, int]:
    """Return ASCII bytes to print in place of a character, and the position at which to resume.

    This is an error handler for `codecs.register_error`.
    """
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    resume_at = error.start + 1
    if character in _ASCII_SPELLINGS:
        return _ASCII_SPELLINGS[character].encode("ascii"), resume_at
    # A file's name can contain bytes that are not valid text. Python stores each such byte as a
    # character from U+DC80 to U+DCFF. The mode "surrogateescape" turns it back into that byte.
    if 0xDC80 <= ord(character) <= 0xDCFF:
        return character.encode("ascii", "surrogateescape"), resume_at
    # Any other character is printed as its code, with a backslash.
    return character.encode("ascii", "backslashreplace"), resume_at


class _NoteHandler(logging.Handler):
    """A log handler that prints to standard error, and shows each warning once, as a note."""

    def __init__(self) -> None:
        super().__init__()
        self.shown_notes: set[str] = set()
        self.last_message = ""

    def emit(self, record: logging.LogRecord) -> None:
        """Print a log record. A warning is printed only once, even if several runs repeat it."""
        message = record.getMessage()
        # A step such as reading the data may be done several times in a row. One line is enough.
        if record.levelno == logging.INFO and message == self.last_message:
            return
        self.last_message = message
        if record.levelno == logging.WARNING:
            if message in self.shown_notes:
                return
            self.shown_notes.add(message)
            message = f"Note: {message}"
        # `sys.stderr` is looked up each time, because a progress bar replaces it while it is shown.
        print(message, file=sys.stderr, flush=True)


def send_log_to_stderr() -> None:
    """Print the package's progress messages and notes to standard error, and nowhere else."""
    log = logging.getLogger("mi_lightning")
    log.handlers = [_NoteHandler()]
    log.propagate = False
    log.setLevel(logging.INFO)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Print a plain text table to standard output. No cell is wrapped or cut short.

    Args:
        header: The title of each column.
        rows: The cells of each row.
        left: How many of the first columns are aligned left. The others are aligned right.
    """
    lines = [list(header)]
    for row in rows:
        lines.append([str(cell) for cell in row])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = [
            cell.ljust(widths[column]) if column < left else cell.rjust(widths[column])
            for column, cell in enumerate(line)
        ]
        print("  ".join(cells).rstrip())
