"""Writes and reads the CSV and JSON files of runs and reports.

A name that a user chose stays text when a spreadsheet opens the file, and reads back unchanged.
"""

import json
import re
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from mi_lightning.atomic import write_atomically
from mi_lightning.errors import DamagedFileError, UserError

FORMAT_VERSION = 1  # of each JSON file that does not state its own
TEXT_COLUMNS = ("subject", "session", "fold", "label", "predicted")
# Text that a spreadsheet would run as a formula: it starts with = + - @, a tab or a return, and is
# not a plain number. Leading apostrophes match too, so that escaping can always be undone.
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?$)'*[=+\-@\t\r]")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, without its index.

    Text that a spreadsheet would run as a formula, such as `=A1`, gets a leading apostrophe.
    """
    text_columns = [name for name, dtype in table.dtypes.items() if not is_numeric_dtype(dtype)]
    cells = chain(table.columns, *(table[name].tolist() for name in text_columns))
    if any(map(_looks_like_formula, cells)):  # Escaping is slow and rarely needed.
        table = table.copy()
        table[text_columns] = table[text_columns].map(_escape_formula)
        table = table.rename(columns=_escape_formula)
    write_atomically(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, n_rows: int | None = None) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. Names such as `NA`, `None` and `01` stay as they are.

    Args:
        path: The file.
        n_rows: The number of rows that it must have, if that is known.

    Raises:
        UserError: If the file cannot be read. With `n_rows`, also if the file was cut short or has
            another number of rows.
    """
    try:
        content = path.read_bytes()
        table = pd.read_csv(
            BytesIO(content),
            dtype=dict.fromkeys(TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
        )
    except (OSError, ValueError) as error:
        raise UserError(f"Cannot read {path}: {error}") from None
    is_complete = content.endswith(b"\n") and b"\0" not in content
    if n_rows is not None and (len(table) != n_rows or not is_complete):
        raise UserError(
            f"{path} is damaged: it should have {n_rows} complete rows, so it may have been cut "
            "short or edited."
        )
    # `write_csv` puts an apostrophe before text such as =A1, so that a spreadsheet does not run it
    # as a formula. Remove that apostrophe, and turn empty cells into empty text.
    for column in table.columns.intersection(TEXT_COLUMNS):
        if b"'" in content or table[column].hasnans:  # The next line is slow and rarely needed.
            table[column] = table[column].fillna("").map(_unescape_formula)
    return table


def _looks_like_formula(cell: Any) -> bool:
    """Return whether a spreadsheet could run this cell as a formula, such as `=A1`."""
    return isinstance(cell, str) and _FORMULA.match(cell) is not None


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before a cell such as `=A1`, so that a spreadsheet does not run it."""
    return f"'{cell}" if _looks_like_formula(cell) else cell


def _unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `_escape_formula` added."""
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell[1:]) else cell


def write_json(values: dict[str, Any], path: Path) -> None:
    """Write a dict as JSON, adding a `format_version` if it has none. NaN is refused."""
    versioned = {"format_version": FORMAT_VERSION, **values}
    write_atomically(path, json.dumps(versioned, indent=2, allow_nan=False) + "\n")


def read_json(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """Read a file that `write_json` wrote.

    Args:
        path: The file.
        newest: The highest `format_version` that the caller understands.

    Raises:
        DamagedFileError: If the file is missing or cannot be parsed.
        UserError: If its version is higher than `newest`.
    """
    try:
        values = json.loads(path.read_bytes())
        is_newer = values["format_version"] > newest
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(
            f"{path} is missing or damaged: {error}. If you have a backup of this file, restore it."
        ) from None
    if is_newer:
        raise UserError(
            f"{path} was written by a newer release of mi-lightning, and this release cannot read "
            "it. Upgrade mi-lightning."
        )
    return values
