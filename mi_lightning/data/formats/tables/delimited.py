"""Splits a CSV or TSV file into named columns, as headsets and spreadsheets write them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

from mi_lightning.config.text_encoding import UNREADABLE, decode_lines
from mi_lightning.data import memory
from mi_lightning.data.formats.content import JOINED_CODES, NotARecording, microvolts_in
from mi_lightning.errors import UserError

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = ("#", "%", "//", '"#', "```")
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "inf", "-inf")
_SPREADSHEET_ERROR = re.compile(r'"?#[A-Z/0]+[!?]|#N/A')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_LONGEST_TITLE = 200  # patterns take quadratic time in a title's length
_SAMPLED_BYTES = 300_000  # tell the separator and the types of the columns
_BYTES_PER_BYTE, _BYTES_PER_COLUMN = 15, 3000  # of memory while parsing


@dataclass
class Table:
    columns: pd.DataFrame  # indexed by line number; floats where a column holds numbers
    preamble: str  # the header, and all above it
    has_header: bool
    damaged: list[int]  # the lines left out
    unreadable: pd.DataFrame  # true for each cell of a numeric column that holds something else
    notes: list[str]


def read_table(path: Path) -> Table:
    lines, notes = text_lines(path)
    return replace(parse_table(lines, path), notes=notes)


def parse_table(lines: list[str], path: Path) -> Table:
    rows = [(n, line) for n, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]
    body = [line for _, line in rows if not line.lstrip().startswith(_COMMENT)]
    n_sampled = int(np.clip(_SAMPLED_BYTES * len(body) / max(sum(map(len, body)), 1), 4, 200))
    sample = body[len(body) // 4 :: max(len(body) // n_sampled, 1)]
    separator = max(_SEPARATORS, key=lambda s: sum(_count_numbers(line, s) for line in sample))
    cells = [_split(line, separator) for line in sample]
    width = Counter(map(len, cells)).most_common(1)[0][0] if cells else 0
    cells = [row for row in cells if len(row) == width]
    numeric = [i for i in range(width) if _holds_numbers([row[i] for row in cells])]
    if not numeric:
        raise NotARecording(f"{path} has no column of numbers.")
    width = max(i for row in cells for i, cell in enumerate(row, 1) if cell)
    memory.require(_BYTES_PER_COLUMN * width, str(path))
    names, first = _header(rows, separator, numeric, width, path)
    preamble = "\n".join(line for _, line in rows[:first])
    has_header = bool(names)
    names = [normalize("NFKC", name[:_LONGEST_TITLE]) for name in names] or [
        f"ch{number}" for number in range(1, width + 1)
    ]

    whole, damaged = {}, []
    for number, line in rows[first:]:
        if line.lstrip().startswith(_COMMENT) and not _SPREADSHEET_ERROR.match(line):
            continue
        count = line.count(separator) + 1
        if separator == " " or '"' in line or count > len(names):
            parts = _split(line, separator)
            count = len(parts) if any(parts[len(names) :]) else min(len(parts), len(names))
            line = "\x1f".join(parts[:count])
        else:
            line = line.replace(separator, "\x1f")
        if width <= count <= len(names) and not _CONTROL.search(line.replace("\x1f", "")):
            whole[number] = line + "\x1f" * (len(names) - count)
        else:
            damaged.append(number)
    decimal = _decimal_mark([row[i] for row in cells for i in numeric], path)
    columns = pd.read_csv(
        io.BytesIO("\n".join(whole.values()).encode()),
        sep="\x1f",
        names=range(len(names)),
        decimal=decimal,
        quoting=csv.QUOTE_NONE,
        keep_default_na=False,
        na_values=[""],
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    ).set_axis(list(whole))
    unreadable = pd.DataFrame(False, columns.index, columns.columns)
    for i in numeric:
        if columns[i].dtype.kind not in "fiu" and not _joins_codes(names[i], columns[i]):
            values = _numbers(columns[i], decimal)
            missing = columns[i].fillna("").str.strip().str.lower().isin(_MISSING)
            unreadable[i] = values.isna() & ~missing
            columns[i] = values
    columns.columns = unreadable.columns = pd.Index(names)
    return Table(columns, preamble, has_header, damaged, unreadable, [])


def _joins_codes(name: str, column: pd.Series) -> bool:
    marks = re.search(r"(?i)event|mark|stim|trig|label", name)
    return bool(marks and column.dropna().astype(str).str.contains(JOINED_CODES).any())


def records(lines: list[str], first: int = 1) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line of a small table with its number, by lower-case column name."""
    rows = [
        (number, line)
        for number, line in _whole_rows(lines, first)
        if line.strip(" \t,;") and (not line.startswith(_COMMENT) or _SPREADSHEET_ERROR.match(line))
    ]
    if not rows:
        return
    last = rows[-1][1]
    separator = max(
        _SEPARATORS[:4], key=lambda s: sum(s in line for _, line in rows[:20]) + (s in last)
    )
    if separator not in last and _count_numbers(last, " "):
        separator = " "
    top = [_split(line, separator) or [""] for _, line in rows[:20]]
    # The header is below any title. It may lack a name for the rows' numbers, and no other.
    filled = [len(cells) if all(cells[1:]) else sum(map(bool, cells)) for cells in top]
    header = next(row for row, count in enumerate(filled) if count >= filled[-1])
    names = [name.casefold() for name in top[header]]
    for number, line in rows[header + 1 :]:
        yield number, dict(zip(names, _split(line, separator) + [""] * len(names), strict=False))


def _whole_rows(lines: list[str], first: int) -> Iterator[tuple[int, str]]:
    """A spreadsheet quotes a cell that has line breaks. Its lines are joined with spaces."""
    start = 0
    while start < len(lines):
        end = start
        if lines[start].count('"') % 2 and re.search(r'(^|[\t,;])"', lines[start]):
            later = range(start + 1, min(start + 20, len(lines)))
            closing = next((n for n in later if lines[n].count('"') % 2), None)
            if closing and re.match(r'([^"]|"")*(?<![\t,;])"([\t,;]|$)', lines[closing]):
                end = closing
        yield start + first, " ".join(lines[start : end + 1])
        start = end + 1


def text_lines(path: Path) -> tuple[list[str], list[str]]:
    """The lines, and notes."""
    memory.require(_BYTES_PER_BYTE * path.stat().st_size, str(path))
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise UserError(f"{path} is a workbook or an archive, not text. Save it as CSV or XLSX.")
    lines = decode_lines(raw)
    odd = next((n for n, line in enumerate(lines, 1) if UNREADABLE in line), None)
    if odd is None:
        return lines, []
    note = f"line {odd} is not UTF-8. Such lines are read as Windows-1252: check their names."
    pairs = zip(lines, decode_lines(raw, "cp1252"), strict=True)
    return [legacy if UNREADABLE in line else line for line, legacy in pairs], [note]


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _count_numbers(line: str, separator: str) -> int:
    cells = _split(line, separator)
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) if len(cells) > 1 else 0


def _holds_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell and cell.lower() not in _MISSING]
    if not filled:
        return "nan" in map(str.lower, cells)
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > 0.8 * len(filled)


def _header(
    rows: list[tuple[int, str]], separator: str, numeric: list[int], width: int, path: Path
) -> tuple[list[str], int]:
    """The columns' names, if there are any, and the index of the row after them."""
    names: list[str] = []
    first, best, above = 0, 0, 0
    for above, (_, line) in enumerate(rows):
        listed = re.search(r"\blabels:([^,;|\t]+)", line)  # Emotiv's TestBench
        if listed and len(listed[1].split()) >= width:
            return listed[1].split(), above + 1
        cells = _split(line.lstrip("#%/ "), separator)
        values = [cells[i] for i in numeric if i < len(cells) and cells[i].lower() not in _MISSING]
        numbers = [value for value in values if _NUMBER.fullmatch(value)]
        counting = any(numbers == [str(n + i) for i in range(len(numbers))] for n in (0, 1))
        # One spoilt cell does not make a row of measurements a header.
        spoilt = len(numbers) > 0.7 * len(values) and not counting and not names and _falls(numbers)
        is_data = len(cells) >= width and values and (numbers == values or spoilt)
        if (is_data and not line.startswith(_COMMENT)) or _SPREADSHEET_ERROR.match(line):
            if names or not counting or len(numbers) < 3:
                break
            return cells, above + 1  # columns named 0, 1, 2
        if names and sum(np.isfinite(microvolts_in(c.strip("()[]"))) for c in cells) > width / 3:
            units = [cell.strip("()[]") for cell in cells] + [""] * len(names)
            names = [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=False)]
            first = above + 1
            continue
        score = len({cell for cell in cells[:width] if cell}) - len(numbers) / 2
        if len(cells) >= width and score >= max(best, width / 2):
            names, first, best = cells, above + 1, int(score)
    if not names and above:
        count = len(_split(rows[above - 1][1], separator))
        if width / 2 < count < width:
            number = next(n for n, line in rows if len(_split(line, separator)) == count)
            raise UserError(
                f"{path}, line {number}: the header has {count} names, but the rows have {width} "
                "cells. Name every column; with decimal commas, separate the cells by semicolons."
            )
    while len(names) > width and not names[-1]:
        names.pop()
    return names, first if names else above


def _falls(numbers: list[str]) -> bool:
    return not pd.to_numeric(pd.Series(numbers), errors="coerce").is_monotonic_increasing


def _decimal_mark(cells: list[str], path: Path) -> str:
    """In 1.234 or 1,234 the mark may group thousands, so other numbers decide."""
    marked = {cell: match[1] for cell in cells if (match := re.search(r"([.,])[^.,]*$", cell))}
    clear = [mark for cell, mark in marked.items() if not _GROUPED.fullmatch(cell)]
    if not clear and len(examples := {mark: cell for cell, mark in marked.items()}) > 1:
        raise UserError(
            f"{path} has both {' and '.join(examples.values())}, so its decimal mark is unclear. "
            "Save it without thousands separators."
        )
    marks = Counter(clear or marked.values())
    return "," if marks[","] > marks["."] else "."


def _numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Numbers that were typed with a typographic minus, or with their thousands grouped."""
    text = column.astype(str).str.normalize("NFKC").str.strip().str.replace("\u2212", "-")
    group = "[.' ]" if decimal == "," else "[,' ]"
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+(\{decimal}\d*)?")
    text = text.mask(grouped, text.str.replace(group, "", regex=True))
    return pd.to_numeric(text.str.replace(decimal, "."), errors="coerce").astype(float)
