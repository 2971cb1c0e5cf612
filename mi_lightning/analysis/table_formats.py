"""A table of text, as CSV, Markdown and LaTeX. Names stay text in each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path

import pandas as pd

from mi_lightning.atomic import write_atomically
from mi_lightning.runs.tables import write_csv

_LONGEST_UNWRAPPED = 60  # characters in a cell of a LaTeX table
_MOST_COLUMNS, _MOST_ROWS = 5, 16  # of numbers, in a LaTeX table that must fit a page
_LONGEST_WORD = 11  # letters that fit its narrowest column
MISSING = "–"
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # at the start of a row, they would belong to \\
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
class Table:
    name: str  # of its files
    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    left: int = 1  # how many columns hold words, not numbers
    break_at: int = 0  # the column from which a page continues it below, after the same words
    fits_page: bool = False  # its LaTeX is as wide as the text, however long the names are

    @property
    def pieces(self) -> list["Table"]:
        if not self.break_at:
            return [self]
        lines = [self.header, *self.rows]
        first = [line[: self.break_at] for line in lines]
        rest = [line[: self.left] + line[self.break_at :] for line in lines]
        return [replace(self, header=header, rows=rows) for header, *rows in (first, rest)]

    def write(self, folder: Path) -> None:
        write_csv(pd.DataFrame(self.rows, columns=self._unique_header), folder / f"{self.name}.csv")
        write_atomically(folder / f"{self.name}.md", self.as_markdown())
        write_atomically(folder / f"{self.name}.tex", self.as_latex())

    def as_markdown(self) -> str:
        lines = [[_markdown(cell) for cell in row] for row in (self.header, *self.rows)]
        lines.insert(1, [":--" if side == "l" else "--:" for side in self._sides])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def as_latex(self) -> str:
        """For the booktabs package."""
        if self.fits_page:
            return "\n\\medskip\n".join(map(_latex_as_wide_as_text, self._blocks()))
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        columns = "".join(
            "p{12em}" if max(map(len, cells)) > _LONGEST_UNWRAPPED else side
            for side, cells in zip(
                self._sides, zip(self.header, *self.rows, strict=True), strict=True
            )
        )
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def _blocks(self) -> Iterator[list[list[str]]]:
        """Parts that each fit a page, with the header and the first column in every one."""
        n_columns = len(self.header) - 1
        step = ceil(n_columns / ceil(n_columns / _MOST_COLUMNS))
        for column in range(1, len(self.header), step):
            for row in range(0, len(self.rows), _MOST_ROWS):
                lines = [self.header, *self.rows[row : row + _MOST_ROWS]]
                yield [[line[0], *line[column : column + step]] for line in lines]

    @property
    def _unique_header(self) -> list[str]:
        """A run may be named like another column."""
        return [name + " " * self.header[:i].count(name) for i, name in enumerate(self.header)]

    @property
    def _sides(self) -> str:
        return ("l" * self.left).ljust(len(self.header), "r")


def number(value: float | None, spec: str = ".1f", scale: float = 1) -> str:
    if value is None or pd.isna(value):
        return MISSING
    return format(scale * value, spec.replace("+", "+z") if "+" in spec else f"z{spec}")  # no -0.0


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def percent(value: float | None, spec: str = ".1f") -> str:
    return number(value, spec, 100)


def spread(values: pd.Series, spec: str = ".1f", scale: float = 100) -> str:
    mean = number(values.mean(), spec, scale)
    return f"{mean} ± {number(values.std(), spec, scale)}" if values.count() > 1 else mean


def interval(ends: tuple[float, float]) -> str:
    return MISSING if pd.isna(ends[0]) else f"[{percent(ends[0])}, {percent(ends[1])}]"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, ".3f")


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))


def _latex_as_wide_as_text(lines: list[list[str]]) -> str:
    """Columns are shares of the line's width and wrap, so no package but booktabs is needed."""
    n_columns = len(lines[0]) - 1
    share = min(0.25, max(0.66 / n_columns, 0.158))  # the narrowest still holds a mark
    columns = [
        rf"p{{\dimexpr {width:.3f}\linewidth-2\tabcolsep\relax}}"
        for width in [0.995 - n_columns * share] + [share] * n_columns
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
    """A long word may break after a sign, or else after every few letters."""
    words = []
    for word in text.split():
        is_long = len(word.strip("[]")) > _LONGEST_WORD
        pieces = re.findall(r"[^_=,./]{0,7}[_=,./]|[^_=,./]{1,7}", word) if is_long else [word]
        words.append(r"\allowbreak{}".join(map(_latex, pieces)))
    return " ".join(words)
