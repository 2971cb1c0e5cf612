"""The store under damage, a full disk, a kill, its size limit and two commands at once."""

import errno
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.experiment.fits import store
from mi_lightning.runs.folder import Run
from tests.probes import probe, wait_for

TRAIN = Path(__file__).parents[3] / "train.py"
KEY = "0" * 32
FILES = {"decoder.pt": b"weights" * 9, "member-1/history.jsonl": b"{}\n", "fit.json": b"{}"}


def test_no_flipped_byte_or_cut_gives_other_files(fits_folder):
    store.write(KEY, FILES)
    (path,) = fits_folder.iterdir()
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    assert store.read(KEY) == FILES
    for place in range(len(whole)):
        flipped = bytearray(whole)
        flipped[place] ^= int(rng.integers(1, 256))
        for damaged in (flipped, whole[:place]):
            path.write_bytes(damaged)
            assert store.read(KEY) in (None, FILES)
    path.with_stem("1" * 32).write_bytes(whole)
    assert store.read("1" * 32) is None


def test_an_entry_cannot_write_outside_its_fit_s_folder():
    store.write(KEY, FILES | {"../../run.json": b"{}"})
    assert store.read(KEY) is None


def test_a_damaged_entry_is_trained_again_with_a_note(
    tiny, unreported, fits_folder, trainings, caplog
):
    first = mi.run([*tiny, "model=csp_lda"])
    entry = min(fits_folder.glob("*.zip"))
    entry.write_bytes(entry.read_bytes()[:-1500] + bytes(1500))
    again = mi.run([*tiny, "model=csp_lda"])
    assert "is damaged, so it is trained again" in caplog.text and len(trainings) == 3
    assert again.summary["fits"] == {"trained": 1, "reused": 1}
    assert again.predictions.equals(first.predictions) and store.read(entry.stem)


def test_a_full_disk_under_the_store_costs_only_the_reuse(
    tiny, unreported, fits_folder, monkeypatch
):
    writestr = zipfile.ZipFile.writestr

    def fill_up(archive, *arguments, **options):
        if str(fits_folder) in str(archive.filename) and archive.namelist():
            raise OSError(errno.ENOSPC, "No space left on device")
        return writestr(archive, *arguments, **options)

    monkeypatch.setattr(zipfile.ZipFile, "writestr", fill_up)
    run = mi.run([*tiny, "model=csp_lda"])
    assert run.metrics and not list(fits_folder.iterdir())
    assert sum("No space left on device" in note for note in run.summary["notes"]) == 1


def test_the_entries_used_longest_ago_go_first_and_so_do_old_drafts(fits_folder, monkeypatch):
    monkeypatch.setenv("MI_LIGHTNING_FITS_GB", "3.6e-5")
    keys, files = [str(digit) * 32 for digit in range(4)], {"decoder.pt": bytes(10_000)}
    for age, key in enumerate(keys[:3]):
        store.write(key, files)
        os.utime(fits_folder / f"{key}.zip", (age, age))
    for name in (f"{KEY}-killed.draft", "mine.txt"):
        (fits_folder / name).touch()
        os.utime(fits_folder / name, (0, 0))
    store.read(keys[0])
    store.write(keys[3], files)
    assert [store.has(key) for key in keys] == [True, False, True, True]
    assert {path.suffix for path in fits_folder.iterdir()} == {".zip", ".txt"}


def test_a_second_command_waits_for_a_fit_and_takes_over_after_a_kill(tiny, tmp_path, fits_folder):
    """Both reuse seed 0. The first is killed while it trains seed 1, for which the second waits."""
    overrides = [*tiny, "data.subjects=1", "launcher.workers=1", *probe(tmp_path)]
    mi.run(overrides)
    (tmp_path / "pause").touch()
    command = [sys.executable, TRAIN, *overrides, "seeds=[0,1]"]
    first = subprocess.Popen([*command, "run_dir=first"])
    second = None
    try:
        wait_for(lambda: list(tmp_path.glob("paused-*")))
        second = subprocess.Popen([*command, "run_dir=second"])
        wait_for(lambda: Path("second/folds/subject-1/seed-0/result.json").exists())
        (lock,) = fits_folder.glob("*.lock")
        with pytest.raises(subprocess.TimeoutExpired):
            second.wait(1)
        assert not Path("second/folds/subject-1/seed-1").exists()
        first.kill()
        (tmp_path / "pause").unlink()
        assert second.wait(180) == 0
    finally:
        for process in filter(None, (first, second)):
            process.kill()
            process.wait()
    assert Run("second").summary["fits"] == {"trained": 1, "reused": 1} and not lock.exists()
    assert mi.run([*overrides, "seeds=[0,1]"]).summary["fits"] == {"trained": 0, "reused": 2}
