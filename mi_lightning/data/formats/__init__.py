"""This package has one reader module for each file format, listed by file ending in `READERS`.

A reader reports only what the file says. `data.sources.files` applies the config to the result.
A module is imported when a file needs it, and it defines these functions:

- `read(path, config)` returns a `Content` for each recording in the file.
- `variables(path)` replaces `read` in a format of named arrays. The `arrays` package then works
  out which array is the signal, which holds the labels, and so on.
- `companions(path)` lists the other files of a recording that is spread over several.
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


def known_suffix(path: Path) -> str | None:
    """Return the file ending of `path`, such as ".fif.gz", or None if it is not in `READERS`."""
    return next((ending for ending in READERS if path.name.lower().endswith(ending)), None)


def format_of(path: Path) -> str:
    """Return the name of the module that reads `path`, which must have a known suffix."""
    return READERS[known_suffix(path) or ""]


def reader_for(path: Path) -> ModuleType:
    """Import and return the module that reads `path`, which must have a known suffix."""
    return import_module(f"{__name__}.{format_of(path)}")
