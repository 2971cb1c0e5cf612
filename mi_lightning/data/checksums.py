"""Notices damage to a folder of the cache, without reading all of it on every load."""

import json
import os
import zlib
from pathlib import Path

import numpy as np

_RECORD = "checksums.json"
_N_SAMPLED, _SAMPLE_BYTES = 256, 4096


def record(folder: Path) -> None:
    """Flush the files in `folder` to the disk, and store their checksums beside them."""
    files = {}
    for path in folder.iterdir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())  # after a power cut, unflushed blocks can read as zeros
        files[path.name] = {"stamp": _stamp(path), "sample": _sampled(path), "whole": _whole(path)}
    (folder / _RECORD).write_text(json.dumps(files), "utf-8")


def is_intact(folder: Path) -> bool:
    """Whether the files in `folder` still hold what `record` saw.

    Blocks from all along each file are always checked. A file is read whole only if the file
    system says that something has touched it since.
    """
    try:
        for name, known in json.loads((folder / _RECORD).read_text("utf-8")).items():
            path = folder / name
            if _sampled(path) != known["sample"]:
                return False
            if _stamp(path) != known["stamp"] and _whole(path) != known["whole"]:
                return False
    except (OSError, ValueError, KeyError):
        return False
    return True


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _sampled(path: Path) -> int:
    size = path.stat().st_size
    if size <= _N_SAMPLED * _SAMPLE_BYTES:
        return _whole(path)
    checksum = 0
    with path.open("rb") as file:
        for start in np.linspace(0, size - _SAMPLE_BYTES, _N_SAMPLED):
            file.seek(int(start))
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    return checksum


def _whole(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        for block in iter(lambda: file.read(2**20), b""):
            checksum = zlib.crc32(block, checksum)
    return checksum
