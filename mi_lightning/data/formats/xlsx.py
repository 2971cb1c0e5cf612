"""This module reads Excel's .xlsx workbooks, with each sheet as one table.

For a formula, the result that Excel saved is read. No macro is run.
"""

import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import openpyxl

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.content import Content, NotARecording, NoteOnUnusedData
from mi_lightning.data.formats.tables.delimited import parse_table
from mi_lightning.data.formats.tables.layout import contents_from_table
from mi_lightning.errors import UserError

_MAX_ROWS = 1_048_576  # This is Excel's own limit.
_MAX_CELLS_PER_BYTE = 10  # Only the empty cells before a stray one can be this many.


def read(path: Path, config: Files) -> list[Content]:
    """Read every sheet of a workbook that contains a signal.

    Args:
        path: The .xlsx file.
        config: The data settings.

    Returns:
        The recordings of all sheets. The first recording gets a note for each sheet that was
        skipped, unless that sheet is empty.

    Raises:
        NotARecording: If no sheet contains a signal.
    """
    by_sheet: dict[str, list[Content]] = {}
    skip_reasons = []
    for title, lines in read_sheets(path).items():
        origin = Path(f"{path} (sheet {title})")
        try:
            by_sheet[title] = contents_from_table(parse_table(lines, origin), origin, config)
        except NotARecording as error:
            if any(lines):
                skip_reasons.append(str(error))
    contents = []
    for title, sheet_contents in by_sheet.items():
        for content in sheet_contents:
            if len(by_sheet) > 1:
                content.name_in_file = title
            contents.append(content)
    if not contents:
        raise NotARecording("\n".join(skip_reasons[:5]) or f"{path} has only empty sheets.")
    contents[0].notes += [
        NoteOnUnusedData(f"a sheet is not used: {reason}") for reason in skip_reasons
    ]
    return contents


def read_sheets(path: Path) -> dict[str, list[str]]:
    """Read a workbook, and map each sheet's title to its rows as tab-separated lines."""
    with zipfile.ZipFile(path) as archive:
        n_bytes = sum(entry.file_size for entry in archive.infolist())
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))
    sheets, n_cells = {}, 0
    with (
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # A sheet may state its size wrongly.
            rows = []
            for row in sheet.iter_rows(values_only=True):
                rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in row])
                n_cells += len(row)
                if len(rows) > _MAX_ROWS or n_cells > _MAX_CELLS_PER_BYTE * n_bytes:
                    raise UserError(
                        f"{path} has stray cells far from its table, which make the sheet "
                        f"'{sheet.title}' too large to read. Delete the rows and columns outside "
                        "the table."
                    )
            width = max(map(len, rows), default=0)
            memory.require(10 * width * len(rows), str(path))
            sheets[sheet.title] = ["\t".join(row) + "\t" * (width - len(row)) for row in rows]
    return sheets
