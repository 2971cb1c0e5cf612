"""Detect damage to EEG trials that are cached on disk, without reading them all on every load."""

import json
import os
import zlib
from pathlib import Path

import numpy as np

_CHECKSUMS_FILE = "checksums.json"
_N_SAMPLED_BLOCKS = 256
_SAMPLED_BLOCK_BYTES = 4096
_READ_BYTES = 2**20


def write_checksums(folder: Path) -> None:
    """Flush the files in `folder` to the disk, and store their checksums in that folder."""
    checksums = {}
    for path in folder.iterdir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())  # After a power cut, unflushed blocks can read as zeros.
        checksums[path.name] = {
            "stamp": _size_and_times(path),
            "sample": _sampled_checksum(path),
            "whole": _full_checksum(path),
        }
    (folder / _CHECKSUMS_FILE).write_text(json.dumps(checksums), "utf-8")


def is_intact(folder: Path) -> bool:
    """Return whether the files in `folder` still match the checksums from `write_checksums`.

    A sample of blocks from each file is always checked. The whole file is read only if its size or
    its time stamps have changed.
    """
    try:
        checksums = json.loads((folder / _CHECKSUMS_FILE).read_text("utf-8"))
        for name, expected in checksums.items():
            path = folder / name
            if _sampled_checksum(path) != expected["sample"]:
                return False
            was_touched = _size_and_times(path) != expected["stamp"]
            if was_touched and _full_checksum(path) != expected["whole"]:
                return False
    except (OSError, ValueError, KeyError):
        return False
    return True


def _size_and_times(path: Path) -> list[int]:
    """Return a file's size and time stamps, which change when something writes to it."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _sampled_checksum(path: Path) -> int:
    """Return the CRC-32 of blocks that are spread evenly over a file.

    A small file is read completely.
    """
    size = path.stat().st_size
    if size <= _N_SAMPLED_BLOCKS * _SAMPLED_BLOCK_BYTES:
        return _full_checksum(path)
    checksum = 0
    with path.open("rb") as file:
        for start in np.linspace(0, size - _SAMPLED_BLOCK_BYTES, _N_SAMPLED_BLOCKS):
            file.seek(int(start))
            checksum = zlib.crc32(file.read(_SAMPLED_BLOCK_BYTES), checksum)
    return checksum


def _full_checksum(path: Path) -> int:
    """Return the CRC-32 of a whole file, which is read one block at a time."""
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(_READ_BYTES):
            checksum = zlib.crc32(block, checksum)
    return checksum
