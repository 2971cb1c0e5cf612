"""Whatever the source, loading checks the signal, keeps to limits, and uses the cache."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.data import cache
from mi_lightning.data.load import load
from mi_lightning.data.sources import simulated
from mi_lightning.errors import UserError


@pytest.fixture
def save(tmp_path):
    def save(signal, name="a", sfreq=250, names=("C3", "Cz", "C4"), seconds=(2, 7, 12, 17)):
        events = [(round(t * sfreq), 1 + i % 2) for i, t in enumerate(seconds)]
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savez(tmp_path / name, X=signal, events=events, fs=sfreq, ch_names=names, unit="uV")
        return tmp_path

    return save


@pytest.mark.parametrize(
    ("factor", "note"),
    [
        (1e3, "1,000 times too large"),
        (1e6, "1,000,000 times too large"),
        (1e-3, "1,000 times too small"),
        (1e-6, "1,000,000 times too small"),
    ],
)
def test_a_wrong_unit_is_reported(factor, note, eeg, save, trials_of):
    assert note in str(trials_of(save(eeg * factor)).notes)


def test_sound_data_has_no_notes(eeg, save, trials_of):
    assert trials_of(save(eeg), "data.events={l:1,r:2}").notes == ()


def test_an_offset_is_harmless_with_a_filter_and_reported_without(eeg, save, trials_of):
    plain = np.array(trials_of(save(eeg), "preprocess=standard", "data.resample=128").x)
    shifted = trials_of(save(eeg + 2e5), "preprocess=standard", "data.resample=128")
    np.testing.assert_allclose(shifted.x, plain, atol=1e-3)
    assert "offset" not in str(shifted.notes)
    assert "large offset" in str(trials_of(save(eeg + 800)).notes)


def test_nan_costs_only_the_trial_that_holds_it(eeg, save, trials_of):
    clean = np.array(trials_of(save(eeg), "preprocess=standard").x)
    eeg[2, 2250] = eeg[0, 5999] = np.nan
    trials = trials_of(save(eeg), "preprocess=standard")
    np.testing.assert_allclose(trials.x, clean[[0, 2, 3]], atol=0.1)
    assert re.search(r"a\.npz: 2 sample.*C3, C4.* s\..*dropped 1 .*cued at 7 s", str(trials.notes))


def test_a_channel_of_nan_is_refused_unless_left_out(eeg, save, trials_of):
    eeg[1] = np.nan
    with pytest.raises(
        UserError, match=r"Every trial in a\.npz is damaged.*Cz at 0 s.*data\.channels"
    ):
        trials_of(save(eeg))
    assert len(trials_of(save(eeg), "data.channels=[C3,C4]").y) == 4


def test_flat_channels_are_named(eeg, save, trials_of):
    eeg[0], eeg[2, 2900:4100] = 5, 0
    notes = str(trials_of(save(eeg), "preprocess=standard").notes)
    assert "flat in every trial: C3" in notes and "in 1 trial(s): C4. This happens at 12 s" in notes


def test_trials_that_overrun_are_reported(tmp_path, write_csv, trials_of):
    write_csv(tmp_path / "a.csv")
    assert "4 trial(s) last longer than the event" in str(trials_of(tmp_path, "data.tmax=5").notes)
    assert "dropped 1 trial(s) that do not fit" in str(trials_of(tmp_path, "data.tmin=-3").notes)
    with pytest.raises(UserError, match="any trial from 0 to 4000 s after the cue"):
        trials_of(tmp_path, "data.tmax=4000")


def test_overlapping_trials_of_a_class_share_a_group(eeg, save, trials_of):
    trials = trials_of(save(eeg, seconds=(1, 2, 3, 10, 15, 19)))
    assert list(trials.table["group"]) == [0, 1, 0, 2, 3, 4]
    assert "overlap the next" in str(trials.notes)


def test_channels_are_matched_by_name(eeg, save, trials_of):
    save(eeg)
    trials = trials_of(save(eeg[::-1], "b", names=["EEG:c4", "CZ-Ref", "C3.."]))
    np.testing.assert_array_equal(trials.x[:4], trials.x[4:])
    with pytest.raises(UserError, match=r"c\.npz has no channel Cz.*data\.channels=\[C3,C4\]"):
        trials_of(save(eeg, "c", names=["C3", "Pz", "C4"]))


def test_a_copied_recording_is_reported(eeg, save, trials_of):
    save(eeg)
    assert "b.npz contains the same signal as a.npz" in str(trials_of(save(eeg, "b")).notes)


def test_two_rates_are_refused_or_resampled(save, trials_of):
    for name, sfreq in [("S1/a", 160), ("S88/a", 128)]:
        sine = 20 * np.sin(2 * np.pi * 10 * np.arange(24 * sfreq) / sfreq)
        folder = save(np.tile(sine, (3, 1)), name, sfreq)
    with pytest.raises(UserError, match=r"Subject S88.*128 Hz.*data\.resample"):
        trials_of(folder)
    x = trials_of(folder, "data.resample=160").x
    np.testing.assert_allclose(x[:4], x[4:], atol=0.1)


def test_a_full_disk_is_refused(eeg, save, trials_of, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(UserError, match="MI_LIGHTNING_CACHE"):
        trials_of(save(eeg))


def test_the_cache_is_keyed_by_every_setting(eeg, save, trials_of):
    folder = save(eeg)
    settings = [
        "data.tmin=0",
        "data.tmin=1",
        "data.tmax=3",
        "data.resample=100",
        "data.channels=C3",
        "data.window=1",
        "data.events={a:2}",
        "preprocess=bandpass",
    ]
    loaded = [trials_of(folder, setting).x for setting in settings]
    assert len({x.tobytes() for x in loaded}) == len(settings)
    stored = Path(loaded[0].filename)
    written = stored.stat().st_mtime_ns
    assert Path(trials_of(folder).x.filename) == stored and stored.stat().st_mtime_ns == written
    assert stored.is_relative_to(cache.cache_root())


def test_the_cache_notices_changed_and_added_files(eeg, save, trials_of):
    first, changed = trials_of(save(eeg)), trials_of(save(-eeg))
    np.testing.assert_array_equal(changed.x, -first.x)
    assert changed.digest != first.digest
    assert len(trials_of(save(eeg, "b")).y) == 8


def test_a_damaged_cache_is_written_again(eeg, save, trials_of):
    trials = trials_of(folder := save(eeg))
    expected, stored = np.array(trials.x), Path(trials.x.filename)
    stored.unlink()
    stored.write_bytes(b"short")
    np.testing.assert_array_equal(trials_of(folder).x, expected)


def test_an_interrupted_write_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path))

    def write(folder):
        (folder / "x").write_bytes(b"half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.read_or_create("key", write)
    assert not [path for path in tmp_path.iterdir() if path.suffix != ".lock"]


def test_workers_that_start_together_read_the_source_once(monkeypatch):
    reads, read = [], simulated.read
    monkeypatch.setattr(simulated, "read", lambda config: reads.append(config) or read(config))
    config = compose(["data.n_subjects=1", "data.n_trials=3", "data.seed=41"]).data
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(load, [config] * 4))
    assert (len(reads), [len(trials.y) for trials in loaded]) == (1, [12] * 4)


def test_an_unwritable_cache_says_what_to_set(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path / "file" / "cache"))
    with pytest.raises(UserError, match="MI_LIGHTNING_CACHE"):
        load(compose([]).data)
