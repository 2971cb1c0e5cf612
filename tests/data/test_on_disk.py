"""A long recording that stays on disk gives the same trials, and needs less memory."""

import tracemalloc

import mne
import numpy as np
import pytest

from mi_lightning.data import memory, on_disk
from mi_lightning.errors import UserError

pytestmark = pytest.mark.filterwarnings("ignore")
mne.set_log_level("ERROR")
CHOSEN = ["data.channels=[E14,E3,E7]", "data.tmax=2", "preprocess=bandpass"]


def write(path, n_times=5000):
    """Write a recording with 16 channels and four cues, and return its size in memory in bytes."""
    signal = np.random.default_rng(0).normal(0, 2e-5, (16, n_times))
    info = mne.create_info(["VEOG", *(f"E{n}" for n in range(1, 16))], 250, "eeg")
    raw = mne.io.RawArray(signal, info)
    raw.set_annotations(mne.Annotations([2, 6, 10, 14], 0, ["1", "2"] * 2))
    (raw.save if path.suffix == ".fif" else raw.export)(path)
    return signal.nbytes


@pytest.mark.parametrize("name", ["a.edf", "a.fif", "a.vhdr"])
def test_a_signal_left_on_disk_gives_the_same_trials(name, tmp_path, trials_of, monkeypatch):
    write(path := tmp_path / name)
    whole = [trials_of(path, *CHOSEN), trials_of(path)]
    monkeypatch.setattr(on_disk, "PART_BYTES", 300_000)
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path / "cache"))
    for a, b in zip(whole, [trials_of(path, *CHOSEN), trials_of(path)], strict=True):
        assert a.x.filename != b.x.filename and (a.digest, a.notes) == (b.digest, b.notes)
        assert np.array_equal(a.x, b.x) and np.array_equal(a.eog, b.eog)


def test_memory_follows_the_chosen_channels(tmp_path, trials_of, monkeypatch):
    n_bytes = write(path := tmp_path / "a.fif", 250_000)
    monkeypatch.setattr(on_disk, "PART_BYTES", n_bytes // 8)
    monkeypatch.setattr(memory, "available", lambda: n_bytes)
    with pytest.raises(UserError, match=r"fewer channels with data\.channels"):
        trials_of(path, "preprocess=bandpass")
    tracemalloc.start()
    try:
        assert trials_of(path, *CHOSEN).x.shape == (4, 3, 500)
        assert tracemalloc.get_traced_memory()[1] < n_bytes
    finally:
        tracemalloc.stop()
