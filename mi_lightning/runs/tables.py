"""CSV and JSON files. Users' names stay text in a spreadsheet, and read back unchanged."""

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
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?$)'*[=+\-@\t\r]")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    text = [name for name, dtype in table.dtypes.items() if not is_numeric_dtype(dtype)]
    cells = chain(table.columns, *(table[name].tolist() for name in text))
    if any(guard(cell) is not cell for cell in cells):  # rare, and slow to replace
        table = table.copy()
        table[text] = table[text].map(guard)
        table = table.rename(columns=guard)
    write_atomically(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, n_rows: int | None = None) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. Names such as `NA`, `None` and `01` stay as they are.

    If `n_rows` is given, a file that was cut short or has another number of rows is refused.
    """

    def unguard(cell: str) -> str:
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell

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
    is_whole = content.endswith(b"\n") and b"\0" not in content
    if n_rows is not None and (len(table) != n_rows or not is_whole):
        raise UserError(f"{path} is damaged: it should have {n_rows} whole rows.")
    for column in table.columns.intersection(TEXT_COLUMNS):
        if b"'" in content or table[column].hasnans:  # rare, and slow to replace
            table[column] = table[column].fillna("").map(unguard)
    return table


def write_json(values: dict[str, Any], path: Path) -> None:
    versioned = {"format_version": FORMAT_VERSION, **values}
    write_atomically(path, json.dumps(versioned, indent=2, allow_nan=False) + "\n")


def read_json(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
        newer = values["format_version"] > newest
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is missing or damaged: {error}") from None
    if newer:
        raise UserError(f"{path} is from a newer release. Upgrade mi-lightning.")
    return values
