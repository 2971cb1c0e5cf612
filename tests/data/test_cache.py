import gc
import subprocess
import sys

import pytest

from mi_lightning.config.compose import compose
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
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path))
    monkeypatch.setenv("MI_LIGHTNING_CACHE_GB", "0.0012")
    return tmp_path


def trials(seed):
    return load(compose([*SMALL.split(), f"data.seed={seed}"]).data)


def entry(seed):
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


def test_a_limit_that_is_no_number_is_refused(root, monkeypatch):
    monkeypatch.setenv("MI_LIGHTNING_CACHE_GB", "lots")
    with pytest.raises(UserError, match="MI_LIGHTNING_CACHE_GB is 'lots'"):
        trials(1)
