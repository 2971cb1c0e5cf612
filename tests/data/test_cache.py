"""The trial cache keeps to its size limit, and notices damaged and outdated entries."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.data import cache, checksums
from mi_lightning.data.load import load
from mi_lightning.errors import UserError

SMALL = "data.n_subjects=1 data.n_trials=16 data.n_channels=4 data.tmax=4"  # 0.52 MB
HOLDER = """
import fcntl, sys
with open(sys.argv[1], "rb") as file:
    fcntl.flock(file, fcntl.LOCK_SH)
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    """Return an empty cache folder that has room for two small entries."""
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path))
    monkeypatch.setenv("MI_LIGHTNING_CACHE_GB", "0.0012")
    return tmp_path


def trials(seed):
    """Load a small simulated data set. Each seed gives another cache entry."""
    return load(compose([*SMALL.split(), f"data.seed={seed}"]).data)


def entry(seed):
    """Load a small data set, release its mapped file, and return that file's path."""
    path = trials(seed).x.filename
    gc.collect()
    return path


def test_the_entry_used_longest_ago_goes_and_nobody_elses_files(root):
    (root / "notes").mkdir()
    (root / "notes" / "x").write_bytes(bytes(2_000_000))
    first, second, _, third = entry(1), entry(2), entry(1), entry(3)
    assert {str(path) for path in root.glob("*/x")} == {first, third, str(root / "notes/x")}
    assert second not in (first, third)


def test_trials_in_use_stay_even_over_the_limit(root):
    held = trials(1).x[:2]
    holder = [sys.executable, "-c", HOLDER, entry(2)]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        entry(3)
        assert len(list(root.glob("*/x"))) == 3
    del held
    entry(4)
    assert len(list(root.glob("*/x"))) == 2


@pytest.mark.parametrize("damage", ["half", "one number", "unseen half", "a label"])
def test_a_damaged_entry_is_made_again(damage, root, monkeypatch, caplog):
    monkeypatch.setattr(checksums, "_N_SAMPLED_BLOCKS", 4)  # as for a large file
    if damage == "unseen half":  # a failing disk changes no time stamp
        monkeypatch.setattr(checksums, "_size_and_times", lambda path: [])
    sound = trials(1)
    x, y, path = np.array(sound.x), sound.y, Path(sound.x.filename)
    data, status = path.read_bytes(), path.stat()
    if damage == "a label":
        about = path.with_name("trials.json")
        about.write_text(about.read_text().replace('"left_hand"', '"right_hand"', 1))
    else:
        with path.open("r+b") as file:
            file.seek(len(data) // 2)
            file.write(bytes(4 if damage == "one number" else len(data) // 2))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns + 10**9))
    again = trials(1)
    assert np.array_equal(again.x, x) and np.array_equal(again.y, y)
    assert "are damaged" in caplog.text


def test_a_sound_entry_is_not_read_whole_and_survives_a_touch(root, monkeypatch):
    monkeypatch.setattr(checksums, "_N_SAMPLED_BLOCKS", 4)
    path, read, whole = Path(trials(1).x.filename), [], checksums._full_checksum
    inode = path.stat().st_ino
    monkeypatch.setattr(checksums, "_full_checksum", lambda file: read.append(file) or whole(file))
    trials(1)
    assert path not in read
    os.utime(path, (0, 0))
    trials(1)
    assert path in read and (path.stat().st_ino, path.stat().st_mtime) == (inode, 0)


def test_a_new_version_of_a_reader_gets_a_new_entry(root, monkeypatch):
    first, version = trials(1).x.filename, cache.version
    monkeypatch.setattr(cache, "_library_versions", cache._library_versions.__wrapped__)
    assert trials(1).x.filename == first
    monkeypatch.setattr(cache, "version", lambda name: "0" if name == "pyxdf" else version(name))
    assert trials(1).x.filename != first


def test_a_limit_that_is_no_number_is_refused(root, monkeypatch):
    monkeypatch.setenv("MI_LIGHTNING_CACHE_GB", "lots")
    with pytest.raises(UserError, match="MI_LIGHTNING_CACHE_GB is 'lots'"):
        trials(1)
