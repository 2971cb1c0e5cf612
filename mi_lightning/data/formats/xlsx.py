"""Excel's .xlsx. Each sheet is a table. Formulas count by their saved values; no macro runs."""

import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import openpyxl

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.content import Content, NotARecording
from mi_lightning.data.formats.tables.delimited import parse_table
from mi_lightning.data.formats.tables.layout import arrange
from mi_lightning.errors import UserError

_MOST_ROWS = 1_048_576  # Excel's own limit


def read(path: Path, config: Files) -> list[Content]:
    contents, skipped = [], []
    for title, lines in sheets(path).items():
        origin = Path(f"{path} (sheet {title})")
        try:
            contents += [(title, c) for c in arrange(parse_table(lines, origin), origin, config)]
        except NotARecording as error:
            skipped += [str(error)] if any(lines) else []
    if not contents:
        raise NotARecording("\n".join(skipped[:5]) or f"{path} has only empty sheets.")
    if len({title for title, _ in contents}) > 1:
        for title, content in contents:
            content.part = title
    contents[0][1].notes += [f"not used: {reason}" for reason in skipped]
    return [content for _, content in contents]


def sheets(path: Path) -> dict[str, list[str]]:
    """Each sheet's rows, as lines with tabs between the cells."""
    with zipfile.ZipFile(path) as archive:
        n_bytes = sum(entry.file_size for entry in archive.infolist())
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))
    result, n_cells = {}, 0
    with (
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # which a sheet may state wrongly
            rows = []
            for row in sheet.iter_rows(values_only=True):
                rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in row])
                if len(rows) > _MOST_ROWS or (n_cells := n_cells + len(row)) > 10 * n_bytes:
                    raise UserError(f"{path} has stray cells far from its table. Delete them.")
            width = max(map(len, rows), default=0)
            memory.require(10 * width * len(rows), str(path))
            result[sheet.title] = ["\t".join(row) + "\t" * (width - len(row)) for row in rows]
    return result
