"""This module splits CSV or TSV text into named columns.

It detects the separator, the header and the decimal mark, which headsets and spreadsheets write in
many ways.
"""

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

NumberedLine = tuple[int, str]
_VISIBLE_SEPARATORS = ("\t", ";", ",", "|")
_SEPARATORS = (*_VISIBLE_SEPARATORS, " ")
_INTERNAL_SEPARATOR = "\x1f"  # Rows are passed to pandas with this control character between cells.
_COMMENT_STARTS = ("#", "%", "//", '"#', "```")
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "inf", "-inf")
_SPREADSHEET_ERROR = re.compile(r'"?#[A-Z/0]+[!?]|#N/A')  # It starts with #, but is no comment.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # These are ZIP, XLS, gzip.
_MAX_TITLE_LENGTH = 200  # Some patterns take quadratic time in the length of a column's title.
_SAMPLE_BYTES = 300_000  # About this much text decides the separator and the column types.
_MAX_LINES_PER_CELL = 20  # A quote that stays open for longer is taken as an ordinary character.
_MEMORY_PER_BYTE, _MEMORY_PER_COLUMN = 15, 3000  # Parsing needs this many bytes.


@dataclass
class Table:
    """A parsed table, with a record of what could not be read.

    Attributes:
        frame: The cells, indexed by line number. Columns of numbers have a numeric type.
        preamble: The header line and all lines above it.
        has_header: Whether the columns have titles. If not, they are called `ch1`, `ch2` and so on.
        damaged_lines: The numbers of the lines that were left out because they are malformed.
        is_unreadable: True for each cell of a numeric column that is neither a number nor empty.
        notes: Notes for the user about how the table was read.
    """

    frame: pd.DataFrame
    preamble: str
    has_header: bool
    damaged_lines: list[int]
    is_unreadable: pd.DataFrame
    notes: list[str]


def read_table(path: Path) -> Table:
    """Read and parse the text file at `path`, which contains a table of numbers."""
    lines, notes = read_text_lines(path)
    return replace(parse_table(lines, path), notes=notes)


def parse_table(lines: list[str], path: Path) -> Table:
    """Parse the lines of a table of numbers, which may have comments and a header above it.

    Args:
        lines: All lines of the file.
        path: The file's name, for messages.

    Returns:
        The table. Its `notes`, the list of warnings for the user, is empty.

    Raises:
        NotARecording: If no column contains numbers.
    """
    rows = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]
    # A few typical rows show the separator, the columns of numbers and the number of columns.
    separator, typical_rows = _separator_and_typical_rows([line for _, line in rows])
    typical_columns = list(zip(*typical_rows, strict=True))
    numeric = [i for i, cells in enumerate(typical_columns) if _is_numeric_column(cells)]
    if not numeric:
        raise NotARecording(f"{path} has no column of numbers, so it is not a recording.")
    # Empty cells at the end of every row do not count as columns.
    width = max(number for number, cells in enumerate(typical_columns, 1) if any(cells))
    memory.require(_MEMORY_PER_COLUMN * width, str(path))

    header, first_data_row = _find_header(rows, separator, numeric, width, path)
    preamble = "\n".join(line for _, line in rows[:first_data_row])
    if header:
        titles = [normalize("NFKC", title[:_MAX_TITLE_LENGTH]) for title in header]
    else:
        titles = [f"ch{number}" for number in range(1, width + 1)]

    # A damaged line, such as one with too few or too many cells, is left out.
    row_by_line_number, damaged_lines = _normalise_rows(
        rows[first_data_row:], separator, width, len(titles)
    )
    decimal = _decimal_mark([row[i] for row in typical_rows for i in numeric], path)
    frame = _frame_from_rows(row_by_line_number, len(titles), decimal)
    is_unreadable = _convert_text_to_numbers(frame, numeric, titles, decimal)
    frame.columns = is_unreadable.columns = pd.Index(titles)
    return Table(frame, preamble, bool(header), damaged_lines, is_unreadable, notes=[])


def _frame_from_rows(
    row_by_line_number: dict[int, str], n_columns: int, decimal: str
) -> pd.DataFrame:
    """Parse the rows of a table with pandas, and index them by their line numbers.

    The cells of a row must be separated by `_INTERNAL_SEPARATOR`, a control character that no cell
    contains. `decimal` is the decimal mark, "." or ",".
    """
    frame = pd.read_csv(
        io.BytesIO("\n".join(row_by_line_number.values()).encode()),
        sep=_INTERNAL_SEPARATOR,
        names=range(n_columns),
        decimal=decimal,
        quoting=csv.QUOTE_NONE,
        keep_default_na=False,
        na_values=[""],
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    return frame.set_axis(list(row_by_line_number))


def _convert_text_to_numbers(
    frame: pd.DataFrame, numeric_columns: list[int], titles: list[str], decimal: str
) -> pd.DataFrame:
    """Convert in place those `numeric_columns` that pandas left as text because of an odd cell.

    A column of markers with cells such as `768:769` stays text. `decimal` is the decimal mark.

    Returns:
        A frame of the same shape, with True for each cell that became NaN although it had a value.
    """
    is_unreadable = pd.DataFrame(False, frame.index, frame.columns)
    for i in numeric_columns:
        is_numeric_already = frame[i].dtype.kind in "fiu"
        if is_numeric_already or _has_several_markers_per_cell(titles[i], frame[i]):
            continue
        values = _parse_numbers(frame[i], decimal)
        is_missing = frame[i].fillna("").str.strip().str.lower().isin(_MISSING)
        is_unreadable[i] = values.isna() & ~is_missing
        frame[i] = values
    return is_unreadable


def _separator_and_typical_rows(lines: list[str]) -> tuple[str, list[list[str]]]:
    """Detect the separator, and return it with the cells of some typical rows.

    The separator is the character that splits the lines into the most numbers. The rows are taken
    evenly from the last three quarters of the file, to avoid the header. Only rows with the most
    common number of cells are returned.
    """
    body = [line for line in lines if not line.lstrip().startswith(_COMMENT_STARTS)]
    n_bytes = max(sum(map(len, body)), 1)
    n_lines_in_budget = _SAMPLE_BYTES * len(body) / n_bytes  # Fewer lines fit if they are long.
    n_sampled = int(np.clip(n_lines_in_budget, a_min=4, a_max=200))
    first_line, step = len(body) // 4, max(len(body) // n_sampled, 1)
    sample = body[first_line::step]
    separator = max(_SEPARATORS, key=lambda sep: sum(_count_numbers(line, sep) for line in sample))
    rows = [_split_cells(line, separator) for line in sample]
    usual_length = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    return separator, [row for row in rows if len(row) == usual_length]


def _normalise_rows(
    rows: list[NumberedLine], separator: str, min_cells: int, n_columns: int
) -> tuple[dict[int, str], list[int]]:
    """Rewrite each data row with exactly `n_columns` cells, separated by `_INTERNAL_SEPARATOR`.

    Returns:
        The rewritten rows by line number, and the numbers of the damaged lines. A damaged line has
        too few cells, too many cells or a control character.
    """
    intact, damaged = {}, []
    for number, line in rows:
        # Skip comments. A cell such as #N/A also starts with #, but its line is a data row.
        if line.lstrip().startswith(_COMMENT_STARTS) and not _SPREADSHEET_ERROR.match(line):
            continue
        n_cells = line.count(separator) + 1
        if separator == " " or '"' in line or n_cells > n_columns:
            cells = _split_cells(line, separator)
            if not any(cells[n_columns:]):  # Extra cells are harmless if they are empty.
                cells = cells[:n_columns]
            n_cells, line = len(cells), _INTERNAL_SEPARATOR.join(cells)
        else:  # Most lines need no CSV parser, and this is much faster.
            line = line.replace(separator, _INTERNAL_SEPARATOR)
        has_control = _CONTROL_CHARACTER.search(line.replace(_INTERNAL_SEPARATOR, ""))
        if min_cells <= n_cells <= n_columns and not has_control:
            intact[number] = line + _INTERNAL_SEPARATOR * (n_columns - n_cells)
        else:
            damaged.append(number)
    return intact, damaged


def _has_several_markers_per_cell(title: str, column: pd.Series) -> bool:
    """Return whether this is a column of markers with several codes in a cell, as in `768:769`."""
    if not re.search(r"(?i)event|mark|stim|trig|label", title):
        return False
    return bool(column.dropna().astype(str).str.contains(JOINED_CODES).any())


def parse_records(lines: list[str], first_number: int = 1) -> Iterator[tuple[int, dict[str, str]]]:
    """Parse a small table with a header, such as a list of events, and keep its cells as text.

    Args:
        lines: All lines of the file.
        first_number: The line number of the first of `lines`.

    Yields:
        Each row's line number, and its cells by lower-case column title.
    """
    rows = []
    for number, line in _join_multiline_cells(lines, first_number):
        # An error value of a spreadsheet, such as `#REF!`, also starts with #, but is no comment.
        is_comment = line.startswith(_COMMENT_STARTS) and not _SPREADSHEET_ERROR.match(line)
        if line.strip(" \t,;") and not is_comment:
            rows.append((number, line))
    if not rows:
        return
    top_lines, last_line = [line for _, line in rows[:20]], rows[-1][1]
    separator = max(
        _VISIBLE_SEPARATORS, key=lambda sep: sum(sep in line for line in [*top_lines, last_line])
    )
    # The last line is a row of data. If it looks like `1.5 left`, spaces separate the cells.
    if separator not in last_line and _count_numbers(last_line, " ") > 0:
        separator = " "
    top_rows = [_split_cells(line, separator) or [""] for line in top_lines]
    # The header is the first row that is as full as a data row. Shorter lines above it are skipped.
    n_filled_in_data_row = _count_filled_cells(top_rows[-1])
    header = next(
        row
        for row, cells in enumerate(top_rows)
        if _count_filled_cells(cells) >= n_filled_in_data_row
    )
    # A header that has an untitled column is less full than the data, so it was just skipped.
    # The row that was found is then data, and the row above it has as many cells.
    if header > 0 and _looks_like_data(top_rows[header], top_rows[header + 1 :]):
        row_above = top_rows[header - 1]
        has_several_titles = _count_filled_cells(row_above) > 1
        if has_several_titles and len(row_above) == len(top_rows[header]):
            header -= 1
    titles = [title.casefold() for title in top_rows[header]]
    for number, line in rows[header + 1 :]:
        padded_cells = _split_cells(line, separator) + [""] * len(titles)
        yield number, dict(zip(titles, padded_cells, strict=False))


def _looks_like_data(cells: list[str], rows_below: list[list[str]]) -> bool:
    """Return whether a row contains a number, and has no word above a column of numbers.

    A number alone is not enough, because a header can have one too, as in `onset,label,0`.
    """
    for cell, column in zip(cells, zip(*rows_below, strict=False), strict=False):
        is_word = not _NUMBER.fullmatch(cell) and cell.lower() not in _MISSING
        if is_word and _is_numeric_column(column):
            return False
    return any(_NUMBER.fullmatch(cell) for cell in cells)


def _count_filled_cells(cells: list[str]) -> int:
    """Count the cells that are not empty. If only the first cell is empty, it counts too.

    The reason is that a column of row numbers often has no title.
    """
    if all(cells[1:]):
        return len(cells)
    return sum(1 for cell in cells if cell)


def _join_multiline_cells(lines: list[str], first_number: int) -> Iterator[NumberedLine]:
    """Yield each row with its line number, counted from `first_number`.

    A cell in quotes can continue over several lines. Those lines are joined with spaces into one
    row.
    """
    # This matches the last line of such a cell, as in `end of text",5`.
    end_of_quoted_cell = (
        r'([^"]|"")*'  # The rest of the text, in which a doubled quote stands for an ordinary one.
        r'(?<![\t,;])"'  # The closing quote. A quote just after a separator would open a new cell.
        r"([\t,;]|$)"  # A separator, or the end of the line.
    )
    start = 0
    while start < len(lines):
        end = start
        opens_quote = _has_unpaired_quote(lines[start]) and re.search(r'(^|[\t,;])"', lines[start])
        if opens_quote:
            following = range(start + 1, min(start + _MAX_LINES_PER_CELL, len(lines)))
            closing = next((row for row in following if _has_unpaired_quote(lines[row])), None)
            if closing and re.match(end_of_quoted_cell, lines[closing]):
                end = closing
        yield start + first_number, " ".join(lines[start : end + 1])
        start = end + 1


def _has_unpaired_quote(line: str) -> bool:
    return line.count('"') % 2 == 1


def read_text_lines(path: Path) -> tuple[list[str], list[str]]:
    """Read the lines of a text file. A line that is not valid UTF-8 is read as Windows-1252.

    Args:
        path: The file.

    Returns:
        The lines, and a list with a note if Windows-1252 was needed.
    """
    memory.require(_MEMORY_PER_BYTE * path.stat().st_size, str(path))
    raw = path.read_bytes()
    if raw.startswith(_ARCHIVE_SIGNATURES):
        raise UserError(
            f"{path} cannot be read as text, because it is a workbook or a compressed archive. If "
            "it is an Excel workbook, save it as CSV, or as an XLSX file whose name ends in .xlsx. "
            "If it is an archive, unpack it."
        )
    lines = decode_lines(raw)
    first_bad = next((number for number, line in enumerate(lines, 1) if UNREADABLE in line), None)
    if first_bad is None:
        return lines, []
    note = (
        f"line {first_bad} is not UTF-8, so that line and any like it are read as Windows-1252. If "
        "channel names or labels look wrong, save the file as UTF-8."
    )
    pairs = zip(lines, decode_lines(raw, "cp1252"), strict=True)
    return [legacy if UNREADABLE in line else line for line, legacy in pairs], [note]


def _split_cells(line: str, separator: str) -> list[str]:
    """Split a line into stripped cells, respecting quotes. A malformed line gives []."""
    if separator == " ":
        line = line.strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _count_numbers(line: str, separator: str) -> int:
    """Count the cells of `line` that are numbers, or return 0 if it has only one cell."""
    cells = _split_cells(line, separator)
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) if len(cells) > 1 else 0


def _is_numeric_column(cells: tuple[str, ...]) -> bool:
    """Return whether over 80% of a column's non-empty cells are numbers, or all of them are NaN."""
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    if not filled:
        return "nan" in map(str.lower, cells)
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > 0.8 * len(filled)


def _find_header(
    rows: list[NumberedLine], separator: str, numeric: list[int], width: int, path: Path
) -> tuple[list[str], int]:
    """Find the line of column titles, and the line at which the data starts.

    The lines are read from the top until one looks like data. Each line before that gets a score,
    and the best one is the header. A row of units below it, such as `uV,uV`, joins the titles.

    Args:
        rows: The lines that are not blank.
        separator: The character between cells.
        numeric: The indices of the columns that contain numbers.
        width: The number of columns.
        path: The file's name, for messages.

    Returns:
        The column titles, and the index into `rows` at which the data starts. The titles are []
        if there is no header.
    """
    titles: list[str] = []
    after_header = best_score = index = 0
    for index, (_, line) in enumerate(rows):
        emotiv_labels = re.search(r"\blabels:([^,;|\t]+)", line)  # Emotiv's TestBench writes this.
        if emotiv_labels and len(emotiv_labels[1].split()) >= width:
            return emotiv_labels[1].split(), index + 1
        cells = _split_cells(line.lstrip("#%/ "), separator)
        # Look at the cells in the columns that hold numbers further down.
        values = [cells[i] for i in numeric if i < len(cells) and cells[i].lower() not in _MISSING]
        numbers = [value for value in values if _NUMBER.fullmatch(value)]
        is_full_width = len(cells) >= width
        is_data = is_full_width and _are_measurements(values, numbers, has_header=bool(titles))
        is_comment = line.startswith(_COMMENT_STARTS)
        starts_with_error_value = _SPREADSHEET_ERROR.match(line)  # `#REF!` occurs only in data.
        if (is_data and not is_comment) or starts_with_error_value:
            # The data starts here, unless this row is a header such as 0, 1, 2, 3.
            if not titles and _are_column_numbers(numbers):
                return cells, index + 1
            break
        if titles and _is_row_of_units(cells, width):
            titles, after_header = _with_units(titles, cells), index + 1
            continue
        # A header has many different names and few numbers. So each distinct cell earns a point,
        # and each number loses half a point. A header needs at least half of the possible points.
        n_distinct_cells = len({cell for cell in cells[:width] if cell})
        score = n_distinct_cells - len(numbers) / 2
        could_be_header = is_full_width and score >= width / 2
        if could_be_header and score >= best_score:
            titles, after_header, best_score = cells, index + 1, int(score)
    while len(titles) > width and not titles[-1]:
        titles.pop()
    if titles:
        return titles, after_header
    if index > 0:  # The line above the data may be a header that lacks some titles.
        _refuse_short_header(rows, index - 1, separator, width, path)
    return [], index


def _are_measurements(values: list[str], numbers: list[str], has_header: bool) -> bool:
    """Return whether a row of a table is data, and not a header.

    Args:
        values: The row's non-empty cells in the columns that should contain numbers.
        numbers: Those of `values` that are numbers.
        has_header: Whether a header was already found above this row.
    """
    if not values:
        return False
    if numbers == values:
        return True
    # One bad cell does not turn the first row of data into a header. A header can be mostly numbers
    # too, such as times or indices, but those increase from left to right.
    are_mostly_numbers = len(numbers) > 0.7 * len(values)
    return not has_header and are_mostly_numbers and _are_unsorted(numbers)


def _are_unsorted(numbers: list[str]) -> bool:
    """Return whether the numbers are not in increasing order."""
    return not pd.to_numeric(pd.Series(numbers), errors="coerce").is_monotonic_increasing


def _are_column_numbers(numbers: list[str]) -> bool:
    """Return whether there are at least three numbers, and they count up from 0 or from 1."""
    if len(numbers) < 3:
        return False
    return any(numbers == [str(first + i) for i in range(len(numbers))] for first in (0, 1))


def _is_row_of_units(cells: list[str], width: int) -> bool:
    """Return whether over a third of the columns have a unit of voltage in this row."""
    unit_factors = [microvolts_in(cell.strip("()[]")) for cell in cells]  # Other text gives NaN.
    n_units = sum(not np.isnan(factor) for factor in unit_factors)
    return n_units > width / 3


def _with_units(titles: list[str], unit_cells: list[str]) -> list[str]:
    """Add each column's unit to its title, as in `C3 (uV)`."""
    units = [cell.strip("()[]") for cell in unit_cells] + [""] * len(titles)
    pairs = zip(titles, units, strict=False)
    return [f"{title} ({unit})" if unit else title for title, unit in pairs]


def _refuse_short_header(
    rows: list[NumberedLine], index: int, separator: str, width: int, path: Path
) -> None:
    """Raise an error if `rows[index]` looks like a header with fewer than `width` titles."""
    n_titles = len(_split_cells(rows[index][1], separator))
    # A line with half as many cells or fewer is probably a remark, and not a header.
    if width / 2 < n_titles < width:
        # Report the first line with that many cells, because the header may be further up.
        number = next(n for n, line in rows if len(_split_cells(line, separator)) == n_titles)
        raise UserError(
            f"{path}, line {number}: the header has {n_titles} names, but the rows have {width} "
            "cells. Name every column in the header. If the numbers have decimal commas, as in "
            "1,5, separate the cells with semicolons instead of commas."
        )


def _decimal_mark(cells: list[str], path: Path) -> str:
    """Return the decimal mark, "." or ",", that most of the numbers in `cells` use.

    In 1.234 or 1,234, the mark could also separate thousands. So such numbers are considered only
    if no other number contains a mark.
    """
    last_marks = {}
    for cell in cells:
        match = re.search(r"([.,])[^.,]*$", cell)
        if match:
            last_marks[cell] = match[1]
    certain = [mark for cell, mark in last_marks.items() if not _GROUPED_THOUSANDS.fullmatch(cell)]
    examples = {mark: cell for cell, mark in last_marks.items()}
    if not certain and len(examples) > 1:
        raise UserError(
            f"{path} contains both {' and '.join(examples.values())}, so its decimal mark is "
            "unclear. Save the file without thousands separators."
        )
    counts = Counter(certain or last_marks.values())
    return "," if counts[","] > counts["."] else "."


def _parse_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Convert a column of text to floats. A cell that is not a number becomes NaN.

    The Unicode minus sign and thousands separators, as in `1,234.5`, are accepted. `decimal` is the
    decimal mark, "." or ",".
    """
    text = column.astype(str).str.normalize("NFKC").str.strip().str.replace("\u2212", "-")
    thousands_mark = "[.' ]" if decimal == "," else "[,' ]"
    # In -1,234,567.5 these three patterns match `-1`, `,234,567` and `.5`.
    first_digits = r"[-+]?[1-9]\d{0,2}"
    groups_of_three = rf"({thousands_mark}\d\d\d)+"
    fraction = rf"({re.escape(decimal)}\d*)?"
    has_thousands_marks = text.str.fullmatch(first_digits + groups_of_three + fraction)
    text = text.mask(has_thousands_marks, text.str.replace(thousands_mark, "", regex=True))
    return pd.to_numeric(text.str.replace(decimal, "."), errors="coerce").astype(float)
