"""This module reads CSV, TSV and TXT files, as headsets, pandas and spreadsheets write them."""

from pathlib import Path

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.tables.delimited import read_table
from mi_lightning.data.formats.tables.layout import contents_from_table


def read(path: Path, config: Files) -> list[Content]:
    """Read a text table.

    Args:
        path: The file.
        config: The data settings.

    Returns:
        A recording for each subject, session and run in the table.
    """
    return contents_from_table(read_table(path), path, config)
