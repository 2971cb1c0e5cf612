"""One session, in the ways that labs and public sets lay out their MAT, NumPy and HDF5 files."""

import struct
import tempfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from mi_lightning.config.data import Files
from mi_lightning.data.formats import mat
from mi_lightning.data.formats.arrays.layout import contents_from_arrays
from mi_lightning.errors import UserError
from tests.data.formats.writers import HALVES, by_class, cells, one_hot, run, save_npy, structs

WORDS = "{left:left,right:right}"


def ragged(s):
    return [s.long[i, :, 10 * (i % 3) : 250 + i] for i in range(12)]


def ragged_times(s):
    return [np.arange(10 * (i % 3) - 50, 200 + i) / 100 for i in range(12)]


def joined(s, code):
    return np.hstack(list(s.long[s.codes == code]))


NUMBERED = {
    "runs in a struct array": lambda s: {
        "blocks": structs(
            sig=[run(s, h)[0].T for h in (0, 1)],
            onset=[run(s, h)[1] for h in (0, 1)],
            condition=[run(s, h)[2] for h in (0, 1)],
            Fs=[100, 100],
        )
    },
    "runs in cells": lambda s: {
        "X": cells([s.x[h].T for h in HALVES]),
        "Y": cells([s.codes[h] for h in HALVES]),
        "fs": 100,
    },
    "numbered runs": lambda s: {
        **{f"run{i}": s.x[h] for i, h in enumerate(HALVES, 1)},
        **{f"labels{i}": s.codes[h] for i, h in enumerate(HALVES, 1)},
        "SampleFreq": 100,
    },
    "splits in camel case": lambda s: {
        "trainData": s.x[:8],
        "trainLabels": s.codes[:8],
        "Xtest": s.x[8:],
        "ytest": s.codes[8:],
        "srate": 100,
    },
    "OpenBMI": lambda s: {
        f"EEG_MI_{name}": {
            "smt": s.x[HALVES[h]].transpose(2, 0, 1),
            "x": run(s, h)[0].T,
            "t": run(s, h)[1],
            "fs": 100,
            "y_dec": run(s, h)[2],
            "y_logic": one_hot(run(s, h)[2]).T,
            "class": cells([cells(["1", "left"]), cells(["2", "right"])]),
            "chan": cells(s.names),
            "EMG": run(s, h)[0].T[:, :2],
            "EMG_index": cells(["EMG1", "EMG2"]),
            "pre_rest": s.signal.T[:600],
        }
        for h, name in enumerate(["train", "test"])
    },
    "Kaya": lambda s: {
        "o": {
            "id": "x",
            "nS": 3800,
            "sampFreq": 100,
            "marker": s.blocks,
            "data": np.c_[s.signal.T, s.blocks],
            "chnames": cells([*s.names, "STIM"]),
        }
    },
    "Stieger": lambda s: {
        "BCI": {
            "data": cells(ragged(s)),
            "time": cells([1000 * t for t in ragged_times(s)]),
            "positionx": cells(ragged_times(s)),
            "SRATE": 100,
            "TrialData": structs(tasknumber=[1] * 12, runnumber=[1] * 12, targetnumber=s.codes),
            "chaninfo": {"label": cells(s.names), "noisechan": [2]},
        }
    },
    "FieldTrip": lambda s: {
        "ft_clean": {
            "label": cells(s.names),
            "trial": cells(ragged(s)),
            "time": cells(ragged_times(s)),
            "trialinfo": np.c_[s.codes, np.arange(12)],
            "sampleinfo": np.c_[s.onsets, s.onsets + 200],
            "cfg": {"trl": np.c_[s.onsets, s.onsets, s.codes], "channel": cells(s.names[:2])},
        }
    },
    "FieldTrip, time-locked": lambda s: {
        "label": cells(s.names),
        "trial": s.long,
        "time": np.arange(-50, 220) / 100,
        "trialinfo": s.codes,
    },
    "FieldTrip, continuous": lambda s: {
        "data": {"label": cells(s.names), "trial": cells([s.signal]), "fsample": 100},
        "event": structs(type=["STATUS"] * 12, value=s.codes, sample=s.onsets + 1),
    },
    "BBCI epochs": lambda s: {
        "epo": {
            "x": s.long.T,
            "t": np.arange(-500, 2200, 10),
            "y": one_hot(s.codes).T,
            "className": cells(["L", "R"]),
            "clab": cells(s.names),
            "fs": 100,
        }
    },
    "BBCI, times in ms": lambda s: {
        "cnt": {"x": s.signal.T, "fs": 100, "clab": cells(s.names)},
        "mrk": {"time": 10 * s.onsets, "y": one_hot(s.codes).T, "className": cells(["L", "R"])},
    },
    "Simulink": lambda s: {"y": np.vstack([np.arange(3800) / 100, s.signal, s.blocks])},
    "a struct for each trial": lambda s: {
        "trials": structs(eeg=[x.T for x in s.x], label=s.codes, fs=[100] * 12)
    },
    "a cell for each trial": lambda s: {
        "S": cells([{"signal": x, "target": c} for x, c in zip(s.x, s.codes, strict=True)]),
        "sampling_rate": 100,
    },
    "a variable for each channel": lambda s: {
        **dict(zip(s.names, s.signal, strict=True)),
        "trigger": s.pulses,
        "t": np.arange(3800) / 100,
    },
    "cues in seconds": lambda s: {
        "recording": s.signal,
        "cue_times": s.onsets / 100,
        "cue_types": s.codes,
        "Fs": 100,
    },
    "rows of code, duration and onset": lambda s: {
        "eeg": s.signal,
        "events": np.c_[s.codes, 200 + np.arange(12), s.onsets].T,
        "fs": 100,
    },
    "trials under names in another language": lambda s: {
        "Messung": s.x.T,
        "Aufgabe": s.codes,
        "Reaktion": s.onsets / 7,
        "fs": 100,
    },
    "cues under names in another language": lambda s: {
        "senal": s.signal,
        "inicio": s.onsets + 1,
        "tarea": s.codes,
        "canales": cells(s.names),
        "fs": 100,
    },
    "samples before the cue": lambda s: {"eeg": s.long, "y": s.codes, "fs": 100, "prestim": 50},
    "the first sample's time": lambda s: {"eeg": s.long, "y": s.codes, "fs": 100, "t0": -0.5},
    "the time of day": lambda s: {"eeg": s.x, "y": s.codes, "fs": 100, "t0": 1.7e9},
    "the cue's time": lambda s: {"eeg": s.long, "y": s.codes, "fs": 100, "cue_onset_s": 0.5},
    "a network's input": lambda s: {"X": s.x[:, None], "y": s.codes, "fs": 100},
}
NAMED = {
    "an array for each class": lambda s: {
        "left": by_class(s, 1).T,
        "right": by_class(s, 2).T,
        "fs": 100,
    },
    "a struct for each class": lambda s: {
        "LeftHand": {"data": by_class(s, 1), "fs": 100},
        "RightHand": {"data": by_class(s, 2), "fs": 100},
    },
    "Cho": lambda s: {
        "eeg": {
            "rest": s.signal[:, :500],
            "srate": 100,
            "imagery_left": joined(s, 1),
            "imagery_right": joined(s, 2),
            "imagery_event": np.arange(6 * 270) % 270 == 50,
            "movement_event": np.arange(500) % 270 == 50,
            "senloc": np.ones((5, 3)),
        }
    },
    "EEGLAB epochs": lambda s: {
        "EEG": {
            "data": s.long.transpose(1, 2, 0),
            "srate": 100,
            "xmin": -0.5,
            "trials": 12,
            "chanlocs": structs(labels=s.names, type=["EEG"] * 5),
            "event": structs(  # each epoch also holds a cue of the other class
                type=[
                    w for word in s.words for w in (word, "left" if word == "right" else "right")
                ],
                latency=[270 * i + at for i in range(12) for at in (51, 260)],
            ),
        }
    },
    "EEGLAB, with its times in ms": lambda s: {
        "data": s.signal,
        "times": np.arange(3800) * 10,
        "srate": 100,
        "event": structs(type=s.words, latency=s.onsets + 1.0),
        "urevent": structs(type=s.words[::-1], latency=s.onsets + 9.0),
    },
    "labels as words": lambda s: {"epochs": s.x, "conditions": cells(s.words), "fs": "100 Hz"},
}


@pytest.mark.parametrize("name", [*NUMBERED, *NAMED])
def test_a_layout_gives_the_session_s_trials(name, lab, tmp_path, check):
    savemat(tmp_path / "a.mat", (NUMBERED | NAMED)[name](lab), do_compression=len(name) % 2)
    check(**({"events": WORDS} if name in NAMED else {}))


PAIRS = {
    "splits": lambda f, s: save_npy(
        f, X_train=s.x[:8], y_train=s.codes[:8], X_test=s.x[8:], y_test=s.codes[8:], fs=100
    ),
    "subjects": lambda f, s: save_npy(
        f, S1_eeg=s.x[:8].T, S1_labels=s.codes[:8], S2_eeg=s.x[8:].T, S2_labels=s.codes[8:], fs=100
    ),
    "folders": lambda f, s: save_npy(f, data__a=s.x, labels__a=s.codes, data__fs=100),
    "continuous": lambda f, s: save_npy(
        f, signal=s.signal.T, events=np.c_[s.onsets, 0 * s.codes, s.codes], srate=100
    ),
    "a list in text": lambda f, s: (
        save_npy(f, epochs=s.x, fs=100),
        np.savetxt(f / "labels.txt", s.codes),
    ),
    "a column with an index": lambda f, s: (
        savemat(f / "mi.mat", {"mi": s.x, "fs": 100}),
        (f / "mi_labels.csv").write_text(
            ",label\n" + "".join(map("{0[0]},{0[1]}\n".format, enumerate(s.codes)))
        ),
    ),
    "a column below a title": lambda f, s: (
        save_npy(f, epochs=s.x, fs=100),
        (f / "labels.csv").write_text(
            "sep=;\nDay 2;\n;\ntrial;label\n"
            + "".join(f"{n};{c}\n;\n" for n, c in enumerate(s.codes))
        ),
    ),
    "a table of events": lambda f, s: (
        savemat(f / "eeg.mat", {"eeg": s.signal, "fs": 100}),
        np.savetxt(
            f / "events.csv", np.c_[s.onsets, s.codes], "%d", ",", header="sample,code", comments=""
        ),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_labels_in_another_file(name, lab, tmp_path, check):
    PAIRS[name](tmp_path, lab)
    table = check().table
    assert table["subject"].nunique() == 1 + (name == "subjects")
    assert table["official_test"].sum() == 4 * (name == "splits")


def test_hdf5(lab, tmp_path, check):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["session/eeg"], file["session/labels"] = lab.x, list(map(str, lab.words))
        file["session/eeg"].attrs["sfreq"], file.attrs["ch_names"] = 100, lab.names
    assert check(events=WORDS).channels == tuple(lab.names)


def test_splits_are_sessions_and_runs_are_runs(lab, tmp_path, check):
    savemat(tmp_path / "a.mat", NUMBERED["OpenBMI"](lab))
    table = check().table.drop_duplicates("session")
    assert table[["session", "official_test"]].values.tolist() == [["train", False], ["test", True]]
    savemat(tmp_path / "a.mat", NUMBERED["runs in cells"](lab))
    assert list(check().table["run"]) == ["1"] * 6 + ["2"] * 6


def test_bnci_s_copy_of_2b_keeps_its_eog_apart(lab, tmp_path, trials_of):
    signal = np.vstack([lab.signal, lab.signal[:1]]).T
    data = {"X": signal, "trial": lab.onsets + 1, "y": lab.codes, "fs": 100}
    savemat(tmp_path / "B01T.mat", {"data": cells([data])})
    trials = trials_of(tmp_path, "data.tmax=2")
    assert trials.channels == ("C3", "Cz", "C4") and "start of a trial" in str(trials.notes)
    np.testing.assert_allclose(trials.eog[:, :2], lab.x[:, 3:], atol=1e-4)


def test_names_and_axes_that_nobody_foresaw(lab, tmp_path, check):
    held = {"a": lab.signal.T, "b": lab.signal.T * 2, "wann": lab.onsets * 10, "was": lab.codes}
    savemat(tmp_path / "a.mat", {"v": held | {"hz": 100, "wo": cells(lab.names)}})
    with pytest.raises(UserError, match=r"both 'v\.a' and 'v\.b'.*data\.variables\.signal"):
        check()
    roles = "data.variables={signal:a,onsets:wann,labels:v.was,sfreq:hz,channels:wo}"
    trials = check(roles, "data.onset_unit=ms", "data.axes=[time,channel]")
    assert trials.channels == tuple(lab.names) and "no effect" not in str(trials.notes)
    with pytest.raises(UserError, match=r"data\.variables\.sfreq: .* no variable 'rate'"):
        check(roles, "data.variables.sfreq=rate")

    savemat(
        tmp_path / "a.mat", {"eeg": np.stack([by_class(lab, 1), by_class(lab, 2)]).T, "fs": 100}
    )
    with pytest.raises(UserError, match=r"Name its axes"):
        check()
    notes = check("data.axes=[time,channel,trial,label]", "data.onset_unit=s").notes
    assert "data.onset_unit has no effect on these files." in str(notes)


@pytest.mark.parametrize("rows", ["channel", "trial", "trial,time"])
def test_two_axes_may_run_together(rows, lab, tmp_path, check):
    axes, matrix = {
        "channel": ("channel,trial,time", np.hstack(list(lab.x))),
        "trial": ("trial,channel,time", [np.concatenate(list(trial)) for trial in lab.x]),
        "trial,time": ("trial,time,channel", np.vstack([trial.T for trial in lab.x])),
    }[rows]
    savemat(tmp_path / "a.mat", {"X": matrix, "y": lab.codes, "fs": 100})
    with pytest.raises(UserError, match="all trials joined end to end"):
        check()
    check(f"data.axes=[{axes}]", *["data.channels=[F3,C3,Cz,C4,P4]"] * (rows == "trial"))


def test_variables_that_may_matter_are_named(lab, tmp_path, trials_of):
    savemat(tmp_path / "a.mat", {"X": lab.long, "y": lab.codes, "fs": 100, "baseline": 0.5})
    assert "not used: baseline=0.5. If the cue comes later" in str(trials_of(tmp_path).notes)
    savemat(tmp_path / "a.mat", {"X": lab.signal, "fs": 100, "when": lab.onsets})
    with pytest.raises(UserError, match=r"no labels were found.* 'when' is not used"):
        trials_of(tmp_path)


def test_a_cleaned_copy_is_not_pooled_with_its_original(lab, tmp_path, check):
    raw = {"X": lab.x, "y": lab.codes, "fs": 100}
    savemat(tmp_path / "a.mat", {"raw": raw, "clean": raw | {"X": lab.x / 2}})
    assert "'clean.X' is not read" in str(check().notes)


def test_short_trials_are_dropped_aloud_or_set_the_length(lab, tmp_path, trials_of):
    savemat(tmp_path / "a.mat", NUMBERED["FieldTrip"](lab))
    assert trials_of(tmp_path).x.shape == (12, 5, 200)
    trials = trials_of(tmp_path, "data.tmax=2.05")
    assert trials.x.shape == (7, 5, 205) and "dropped 5 trial(s)" in str(trials.notes)


@given(st.permutations(range(3)), st.integers(9, 40), st.integers(2, 8), st.integers(41, 90))
def test_any_order_of_axes(order, n_trials, n_channels, n_times):
    x = np.random.default_rng(0).normal(size=(n_trials, n_channels, n_times))
    config = Files(source="files", path="a.npz")
    held = {"X": x.transpose(order), "y": np.arange(n_trials) % 2}
    np.testing.assert_array_equal(contents_from_arrays(held, Path("a.npz"), config)[0].signal, x)


def matrix(kind, shape, body):
    head = struct.pack("<4I4I2I", 6, 8, kind, 0, 5, 8, *shape, 0x10001, ord("a"))
    return struct.pack("<II", 14, len(head) + len(body)) + head + body


def test_files_past_the_limits_are_refused_before_they_are_unpacked(tmp_path, trials_of):
    def refused(body, message):
        packed = zlib.compress(body)
        header = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
        (tmp_path / "a.mat").write_bytes(header + packed)
        with pytest.raises(UserError, match=message):
            trials_of(tmp_path / "a.mat")

    nested = matrix(6, (1, 1), struct.pack("<IId", 9, 8, 1))
    for _ in range(40):
        nested = matrix(1, (1, 1), nested)
    refused(nested, "32 levels")
    refused(matrix(1, (50_000, 50_000), b""), "1,000,000 values")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**7, 10**7), "f8", chunks=(10, 10))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        group = file.create_group("a")
        group["a"] = group
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["data"] = h5py.ExternalLink("a.h5", "data")
    for name, message in {"a": "Split the file", "b": "32 levels", "c": "another file"}.items():
        with pytest.raises(UserError, match=message):
            trials_of(tmp_path / f"{name}.h5")


def depth_and_count(value):
    """Of the cells and structs, by plain recursion."""
    if not isinstance(value, dict | list):
        return 0, 0
    inner = [depth_and_count(v) for v in (value.values() if isinstance(value, dict) else value)]
    own = len(value) if isinstance(value, list) else 1
    return 1 + max(depth for depth, _ in inner), own + sum(count for _, count in inner)


def as_matlab(value):
    if isinstance(value, dict):
        return {name: as_matlab(item) for name, item in value.items()}
    return cells(list(map(as_matlab, value))) if isinstance(value, list) else value


@given(
    st.recursive(
        st.sampled_from(["", "text", 1.5, np.arange(3, dtype="i1"), np.ones((3, 5))]),
        lambda inner: (
            st.lists(inner, min_size=1, max_size=3)
            | st.dictionaries(st.sampled_from(["a", "long_name"]), inner, min_size=1)
        ),
    ),
    st.booleans(),
)
def test_any_nesting_of_a_mat_file_is_measured_before_it_is_read(value, compressed):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        savemat(path := Path(folder, "a.mat"), {"a": as_matlab(value)}, do_compression=compressed)
        seen = [(0, 0)]
        patch.setattr(mat, "check_nesting", lambda depth, count, _: seen.append((depth, count)))
        mat.check_size(path)
    assert tuple(np.max(seen, axis=0)) == depth_and_count(value)


def test_no_kind_of_pickle_is_opened(lab, tmp_path, trials_of):
    (tmp_path / "a.pkl").touch()
    with pytest.raises(UserError, match="Pickles are never opened"):
        trials_of(tmp_path)
    save_npy(tmp_path, X=lab.x, y=lab.codes.astype(object))
    with pytest.raises(UserError, match="'y' is a pickled"):
        trials_of(tmp_path)
    save_npy(tmp_path, X={"x": lab.x}, y=lab.codes)
    with pytest.raises(UserError, match=r"X\.npy.* is a pickled"):
        trials_of(tmp_path)
