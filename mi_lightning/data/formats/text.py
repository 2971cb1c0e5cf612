"""CSV, TSV and TXT, as headsets, pandas and spreadsheets write them."""

from pathlib import Path

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.tables.delimited import read_table
from mi_lightning.data.formats.tables.layout import arrange


def read(path: Path, config: Files) -> list[Content]:
    return arrange(read_table(path), path, config)
