"""One signal, written in every format by that format's own library, gives the same trials."""

import struct

import h5py
import mne
import numpy as np
import pytest
from scipy.io import savemat

from mi_lightning.config.compose import compose
from mi_lightning.data.sources import files
from mi_lightning.errors import UserError
from tests.data.formats.writers import CLASSES, CODES, EVENTS, NAMES, STARTS, cut, raw_of, xdf

pytestmark = pytest.mark.filterwarnings("ignore")
mne.set_log_level("ERROR")


def epochs_of(eeg):
    info = mne.create_info(NAMES, 250, "eeg")
    x = np.stack([eeg[:, start - 125 : start + 1001] for start in STARTS]) * 1e-6
    return mne.EpochsArray(x, info, EVENTS, tmin=-0.5, event_id={"1": 1, "2": 2})


def stim_fif(folder, eeg):
    stim = np.zeros((1, eeg.shape[1]))
    for start, code in zip(STARTS, CODES, strict=True):
        stim[0, start : start + 3] = code
    info = mne.create_info([*NAMES, "STI 014"], 250, ["eeg"] * 3 + ["stim"])
    mne.io.RawArray(np.r_[eeg * 1e-6, stim], info, first_samp=777).save(folder / "a_raw.fif")


def brainvision(folder, eeg):
    import pybv

    pybv.write_brainvision(
        data=eeg * 1e-6,
        sfreq=250,
        ch_names=NAMES,
        fname_base="a",
        folder_out=folder,
        events=EVENTS[:, ::2],
    )


def bids(folder, eeg):
    import mne_bids

    path = mne_bids.BIDSPath("07", "pre", "imagery", run=3, root=folder, datatype="eeg")
    raw = raw_of(eeg)
    raw.annotations.rename({"1": "go_left", "2": "go_right"})
    ids = {"go_left": 1, "go_right": 2}
    mne_bids.write_raw_bids(raw, path, event_id=ids, allow_preload=True, format="BrainVision")


def edf(folder, eeg, unit="uV", scale=1):
    import edfio

    signals = [
        edfio.EdfSignal(row / scale, 250, label=f"EEG {name}", physical_dimension=unit)
        for name, row in zip(NAMES, eeg, strict=True)
    ]
    notes = [edfio.EdfAnnotation(s / 250, None, str(c)) for s, _, c in EVENTS]
    edfio.Edf(signals, annotations=notes).write(folder / "a.EDF")


def gdf(folder, eeg, codes=CODES, name="a.gdf"):
    """GDF 1.25, which the competition's files are."""
    n = len(NAMES)
    head = b"GDF 1.25" + b"X X".ljust(160) + b"2008010112000000" + struct.pack("<q", 256 * (n + 1))
    head += bytes(44) + struct.pack("<qIII", eeg.shape[1], 1, 250, n)
    head += b"".join(f"EEG:{name}".encode().ljust(16) for name in NAMES)
    head += b" " * 80 * n + b"uV".ljust(8) * n
    head += struct.pack(
        f"<{2 * n}d{2 * n}q", *([-300] * n + [300] * n + [-30000] * n + [30000] * n)
    )
    head += b" " * 80 * n + struct.pack(f"<{2 * n}I", *[1] * n, *[3] * n) + bytes(32 * n)
    events = b"\1" + (250).to_bytes(3, "little") + struct.pack("<I4I4H", 4, *STARTS + 1, *codes)
    (folder / name).write_bytes(head + (eeg.T * 100).round().astype("<i2").tobytes() + events)


def mat73(folder, eeg):
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        for name, value in {"data": cut(eeg), "label": [CODES], "fs": [[250]]}.items():
            file[name] = np.array(value, float)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with (folder / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "fif": lambda f, x: raw_of(x, 1234).save(f / "a.fif.gz"),
    "stim": stim_fif,
    "epochs": lambda f, x: epochs_of(x).save(f / "a-epo.fif"),
    "edf": edf,
    "edf in mV": lambda f, x: edf(f, x, "mV", 1e3),
    "edf in V": lambda f, x: edf(f, x, "V", 1e6),
    "edf in uv": lambda f, x: edf(f, x, "uv"),
    "edf with no unit": lambda f, x: edf(f, x, ""),
    "bdf": lambda f, x: raw_of(x).export(f / "a.bdf"),
    "gdf": gdf,
    "brainvision": brainvision,
    "bids": bids,
    "eeglab": lambda f, x: raw_of(x).export(f / "a.set"),
    "eeglab epochs": lambda f, x: epochs_of(x).export(f / "a.set"),
    "xdf": xdf,
    "mat": lambda f, x: savemat(f / "a.mat", {"data": cut(x).T, "label": CODES, "fs": 250}),
    "mat struct": lambda f, x: savemat(
        f / "a.mat", {"s": {"X": cut(x).transpose(1, 2, 0), "y": CODES, "srate": 250}}
    ),
    "mat 7.3": mat73,
    "npz in V": lambda f, x: np.savez(f / "a.npz", X=cut(x) / 1e6, y=CODES, sfreq=250, unit="V"),
    "npz events": lambda f, x: np.savez(f / "a.npz", eeg=x.T, events=EVENTS, fs=250),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_trials(name, tmp_path, eeg, trials_of):
    WRITERS[name](tmp_path, eeg)
    trials = trials_of(tmp_path, CLASSES, "data.tmax=4")
    np.testing.assert_allclose(trials.x, cut(eeg), atol=0.01)
    assert list(trials.table["label"]) == ["left", "right"] * 2
    assert trials.sfreq == 250


@pytest.mark.parametrize("name", ["fif", "stim", "epochs"])
def test_windows_of_a_ramp_start_where_they_are_asked_to(name, tmp_path, trials_of):
    WRITERS[name](tmp_path, np.tile(np.arange(6000.0), (3, 1)))
    early = trials_of(tmp_path, CLASSES, "data.tmax=2")
    late = trials_of(tmp_path, CLASSES, "data.tmin=1", "data.tmax=3")
    np.testing.assert_allclose(early.x[:, 0, 0], STARTS, atol=0.01)
    np.testing.assert_allclose(late.x - early.x, 250, atol=0.01)


def test_bids_gives_names_classes_and_channel_types(tmp_path, eeg, trials_of):
    bids(tmp_path, eeg)
    table = next(tmp_path.rglob("*_channels.tsv"))
    table.write_text(table.read_text("utf-8").replace("Cz\tEEG", "Cz\tEMG"), "utf-8")
    (tmp_path / "derivatives").mkdir()
    edf(tmp_path / "derivatives", eeg)
    trials = trials_of(tmp_path)
    assert trials.table.loc[0, ["subject", "session", "run"]].tolist() == ["07", "pre", "3"]
    assert (trials.classes, trials.channels) == (("go_left", "go_right"), ("C3", "C4"))
    assert len(trials.y) == 4


def test_a_marker_within_a_pause_in_xdf_is_no_trial(tmp_path, eeg, trials_of):
    xdf(tmp_path, eeg, pause=30, more=[(31, b"2")])
    trials = trials_of(tmp_path, CLASSES)
    assert len(trials.y) == 3 and "dropped 1 marker(s) in a gap: '2' at 31 s" in str(trials.notes)


def test_samples_that_come_late_in_xdf_are_no_gap(tmp_path, eeg, trials_of):
    xdf(tmp_path, eeg, late=0.4)
    trials = trials_of(tmp_path, CLASSES)
    assert len(trials.y) == 4 and "gap" not in str(trials.notes)


@pytest.mark.parametrize("pause", [0.5, 30])
def test_markers_after_a_pause_in_xdf_stay_on_their_samples(pause, tmp_path, eeg, trials_of):
    xdf(tmp_path, eeg, pause=pause)
    trials = trials_of(tmp_path, CLASSES)
    np.testing.assert_allclose(trials.x, cut(eeg)[[0, 2, 3]], atol=0.01)
    assert "dropped 1 trial(s) across a gap in the recording, cued at 7 s" in str(trials.notes)


@pytest.mark.parametrize(
    "name", ["edf", "bdf", "gdf", "stim", "brainvision", "xdf", "mat", "npz in V"]
)
def test_a_truncated_file_is_named(name, tmp_path, eeg, trials_of):
    WRITERS[name](tmp_path, eeg)
    path = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    try:
        said = str(trials_of(tmp_path, CLASSES).notes)
    except UserError as error:
        said = str(error)
    assert path.stem + "." in said and "truncated" in said


def test_a_wrongly_stated_unit_is_reported_and_can_be_overruled(tmp_path, eeg, trials_of):
    raw_of(eeg * 1e6).save(tmp_path / "a.fif")
    assert "1,000,000 times too large" in str(trials_of(tmp_path, CLASSES).notes)
    np.testing.assert_allclose(trials_of(tmp_path, CLASSES, "data.unit=uV").x, cut(eeg), atol=0.01)


def test_declarations_do_not_overrule_a_sound_file(tmp_path, eeg, trials_of):
    edf(tmp_path, eeg)
    np.testing.assert_allclose(trials_of(tmp_path, CLASSES, "data.unit=V").x, cut(eeg), atol=0.01)
    with pytest.raises(UserError, match=r"is at 250 Hz.*data\.resample"):
        trials_of(tmp_path, CLASSES, "data.sfreq=128")


def test_unknown_cues_take_their_labels_from_the_label_file(tmp_path, eeg, trials_of):
    gdf(tmp_path, eeg, [783] * 4, "A03E.gdf")
    with pytest.raises(UserError, match=r"783.*A03E\.mat"):
        trials_of(tmp_path)
    config = compose(["data=files", f"data.path={tmp_path}"]).data
    assert [cue.label for cue in next(files.read(config, labelled=False)).cues] == [""] * 4

    labels = tmp_path / "true_labels" / "A03E.mat"
    labels.parent.mkdir()
    savemat(labels, {"classlabel": [[1], [2], [3]]})
    with pytest.raises(UserError, match=r"has 4 trials.*labels for 3 trials"):
        trials_of(tmp_path)
    with pytest.raises(UserError, match="is a label file"):
        trials_of(labels)
    savemat(labels, {"data": cut(eeg).T, "label": CODES})
    with pytest.raises(UserError, match="may be a signal file"):
        trials_of(tmp_path)

    savemat(labels, {"classlabel": [[4], [1], [3], [2]]})
    for path in (tmp_path, tmp_path / "A03E.gdf"):
        table = trials_of(path).table
        assert list(table["label"]) == ["tongue", "left_hand", "feet", "right_hand"]
    assert table.loc[0, ["subject", "session", "official_test"]].tolist() == ["3", "2", True]
    savemat(labels, {"classlabel": [[1], [1], [2], [2]]})
    assert list(trials_of(tmp_path, "data.events={l:769,r:2}").y) == [0, 0, 1, 1]


def test_arrays_name_their_subjects_and_may_leave_channels_to_the_config(tmp_path, eeg, trials_of):
    np.savez(tmp_path / "a.npz", X=cut(eeg), y=np.eye(2)[CODES - 1], subject=[5, 5, 8, 8])
    with pytest.raises(UserError, match=r"data\.sfreq"):
        trials_of(tmp_path)
    trials = trials_of(tmp_path, "data.sfreq=250", "data.channels=[C3,Cz,C4]", "data.subjects=8")
    np.testing.assert_allclose(trials.x, cut(eeg)[2:], atol=0.01)
    assert (trials.channels, list(trials.y)) == (tuple(NAMES), [0, 1])


def test_pickled_arrays_are_not_opened(tmp_path, eeg, trials_of):
    np.savez(tmp_path / "a.npz", X=cut(eeg), y=CODES.astype(object), fs=250)
    with pytest.raises(UserError, match="'y' is a pickled Python object"):
        trials_of(tmp_path)


def test_recordings_without_labels_can_be_read(tmp_path, eeg):
    np.savez(tmp_path / "a.npz", X=cut(eeg), fs=250)
    np.savez(tmp_path / "b.npz", X=eeg, fs=250)
    config = compose(["data=files", f"data.path={tmp_path}", CLASSES]).data
    trials, continuous = files.read(config, labelled=False)
    assert [cue.label for cue in trials.cues] == [""] * 4
    assert (continuous.cues, continuous.signal.shape) == ((), eeg.shape)
