"""Formats numbers for reports, and writes tables as CSV, Markdown and LaTeX.

Special characters in names are escaped, so each format shows a name as plain text.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path

import pandas as pd

from mi_lightning.atomic import write_atomically
from mi_lightning.runs.tables import write_csv

_MAX_UNWRAPPED_LENGTH = 60  # A LaTeX column wraps if a cell has more characters than this.
_MAX_COLUMNS, _MAX_ROWS = 5, 16  # This many columns and rows of numbers fit on a LaTeX page.
_MAX_WORD_LENGTH = 11  # This many letters fit the narrowest column on such a page.
# These are fractions of a LaTeX page's text width. The first limits apply to each column of
# numbers. The minimum still fits the long word of caution "[transductive]".
_MIN_NUMBER_WIDTH, _MAX_NUMBER_WIDTH = 0.158, 0.25
_ALL_NUMBERS_WIDTH = 0.66  # The columns of numbers share this, if the limits above allow it.
_TABLE_WIDTH = 0.995  # This is just below 1, so that rounding cannot make the table too wide.
MISSING = "–"
_LATEX_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # LaTeX would read these as part of a preceding \\.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    MISSING: "--",
}


@dataclass(frozen=True)
class ReportTable:
    """A table of formatted text for a report.

    Attributes:
        name: The name of its files, without a suffix.
        title: The heading above it.
        caption: The text that explains how to read it.
        header: The column headings.
        rows: The cells, row by row.
        n_text_columns: How many columns at the left contain text, and are aligned left. The other
            columns contain numbers.
        break_at: The index of the column at which the HTML page splits a wide table into two
            tables, or 0 for no split. The second table repeats the text columns.
        must_fit_page: Whether the LaTeX table must fit the page's text width, even with long names.
    """

    name: str
    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    n_text_columns: int = 1
    break_at: int = 0
    must_fit_page: bool = False

    @property
    def pieces(self) -> list["ReportTable"]:
        """The tables that the HTML page shows: this one, or its two halves if `break_at` is set."""
        if not self.break_at:
            return [self]
        lines = [self.header, *self.rows]
        first = [line[: self.break_at] for line in lines]
        rest = [line[: self.n_text_columns] + line[self.break_at :] for line in lines]
        return [replace(self, header=header, rows=rows) for header, *rows in (first, rest)]

    def write(self, folder: Path) -> None:
        """Write the table into `folder` as a `.csv`, a `.md` and a `.tex` file."""
        write_csv(pd.DataFrame(self.rows, columns=self._unique_header), folder / f"{self.name}.csv")
        write_atomically(folder / f"{self.name}.md", self.as_markdown())
        write_atomically(folder / f"{self.name}.tex", self.as_latex())

    def as_markdown(self) -> str:
        """Return the table as Markdown."""
        lines = [[_escape_markdown(cell) for cell in row] for row in (self.header, *self.rows)]
        lines.insert(1, [":--" if side == "l" else "--:" for side in self._alignments])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def as_latex(self) -> str:
        """Return the table as LaTeX, for use with the booktabs package."""
        if self.must_fit_page:
            small_tables = map(_full_width_latex, self._split_into_page_sized_tables())
            return "\n\\medskip\n".join(small_tables)
        header, *rows = (
            " & ".join(map(_escape_latex, row)) + r" \\" for row in (self.header, *self.rows)
        )
        cells_by_column = zip(self.header, *self.rows, strict=True)
        columns = ""
        for side, cells in zip(self._alignments, cells_by_column, strict=True):
            must_wrap = max(map(len, cells)) > _MAX_UNWRAPPED_LENGTH
            columns += "p{12em}" if must_wrap else side
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def _split_into_page_sized_tables(self) -> Iterator[list[list[str]]]:
        """Split the table into smaller tables that each fit a LaTeX page, and yield their rows.

        Each smaller table repeats the header and the first column.
        """
        n_columns = len(self.header) - 1
        step = ceil(n_columns / ceil(n_columns / _MAX_COLUMNS))
        for column in range(1, len(self.header), step):
            for row in range(0, len(self.rows), _MAX_ROWS):
                lines = [self.header, *self.rows[row : row + _MAX_ROWS]]
                yield [[line[0], *line[column : column + step]] for line in lines]

    @property
    def _unique_header(self) -> list[str]:
        """The column headings, made unique by adding spaces to any heading that repeats.

        A heading can repeat because a training run's name is a heading, and may equal another one.
        """
        return [name + " " * self.header[:i].count(name) for i, name in enumerate(self.header)]

    @property
    def _alignments(self) -> str:
        """A letter for each column: "l" to align it left, or "r" to align it right."""
        return ("l" * self.n_text_columns).ljust(len(self.header), "r")


def format_number(value: float | None, spec: str = ".1f", scale: float = 1) -> str:
    """Format `scale * value` with the format `spec`. None and NaN become a dash."""
    if value is None or pd.isna(value):
        return MISSING
    # The "z" option prints -0.0 as 0.0. It must follow the sign option.
    spec = spec.replace("+", "+z") if "+" in spec else f"z{spec}"
    return format(scale * value, spec)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 trial" or "3 trials"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def percent(value: float | None, spec: str = ".1f") -> str:
    """Format a fraction as a percentage, without the percent sign."""
    return format_number(value, spec, 100)


def spread(values: pd.Series, spec: str = ".1f", scale: float = 100) -> str:
    """Format `scale * values` as "mean ± standard deviation". A single value is shown alone."""
    mean = format_number(values.mean(), spec, scale)
    return f"{mean} ± {format_number(values.std(), spec, scale)}" if values.count() > 1 else mean


def interval(ends: tuple[float, float]) -> str:
    """Format an interval of fractions in percent, as in "[61.0, 74.5]"."""
    return MISSING if pd.isna(ends[0]) else f"[{percent(ends[0])}, {percent(ends[1])}]"


def p_value(p: float) -> str:
    """Format a p value with three decimals, or as "<0.001"."""
    return "<0.001" if p < 0.001 else format_number(p, ".3f")


def _escape_markdown(text: str) -> str:
    """Put text on one line, and escape the characters that Markdown would interpret."""
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", " ".join(text.split()))


def _escape_latex(text: str) -> str:
    """Put text on one line, and escape the characters that LaTeX would interpret."""
    return "".join(_LATEX_ESCAPES.get(char, char) for char in " ".join(text.split()))


def _full_width_latex(lines: list[list[str]]) -> str:
    """Return a LaTeX table that fills the page's text width. `lines[0]` is the header row.

    Each column has a fixed fraction of the width, and long cells wrap. So the table needs no LaTeX
    package except booktabs.
    """
    n_number_columns = len(lines[0]) - 1  # The first column contains names.
    equal_share = _ALL_NUMBERS_WIDTH / n_number_columns
    number_width = min(_MAX_NUMBER_WIDTH, max(equal_share, _MIN_NUMBER_WIDTH))
    name_width = _TABLE_WIDTH - n_number_columns * number_width
    columns = [
        rf"p{{\dimexpr {width:.3f}\linewidth-2\tabcolsep\relax}}"
        for width in [name_width] + [number_width] * n_number_columns
    ]
    header, *rows = (
        " & ".join(
            (r"\raggedleft " if column else r"\raggedright ") + _breakable_latex(cell)
            for column, cell in enumerate(line)
        )
        + r" \tabularnewline"
        for line in lines
    )
    start = r"\noindent{\footnotesize\setlength{\tabcolsep}{2pt}%"
    body = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", header, r"\midrule", *rows]
    return "\n".join([start, *body, r"\bottomrule", r"\end{tabular}}\par", ""])


def _breakable_latex(text: str) -> str:
    """Escape text for LaTeX, and allow line breaks inside long words.

    A long word may break after punctuation, or after every seven letters.
    """
    words = []
    for word in text.split():
        is_long = len(word.strip("[]")) > _MAX_WORD_LENGTH
        pieces = re.findall(r"[^_=,./]{0,7}[_=,./]|[^_=,./]{1,7}", word) if is_long else [word]
        words.append(r"\allowbreak{}".join(map(_escape_latex, pieces)))
    return " ".join(words)
