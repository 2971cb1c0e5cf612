"""One module for each file format, behind one table. Only the module that is needed is imported.

A format's module has `read(path, config)`, which gives a Content for each recording in the file.
One of named arrays has `variables(path)` instead, and `arrays` works out which is what. If a
recording is spread over several files, `companions(path)` lists the others.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

READERS = {
    ".edf": "edf",
    ".bdf": "edf",
    ".gdf": "gdf",
    ".fif": "fif",
    ".fif.gz": "fif",
    ".vhdr": "brainvision",
    ".set": "eeglab",
    ".cnt": "neuroscan",
    ".dat": "bci2000",
    ".xdf": "xdf",
    ".xdfz": "xdf",
    ".xdf.gz": "xdf",
    ".mat": "mat",
    ".npz": "npy",
    ".npy": "npy",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".asc": "text",
    ".xlsx": "xlsx",
}


def suffix(path: Path) -> str | None:
    return next((ending for ending in READERS if path.name.lower().endswith(ending)), None)


def reader(path: Path) -> ModuleType:
    return import_module(f"{__name__}.{READERS[suffix(path) or '']}")
