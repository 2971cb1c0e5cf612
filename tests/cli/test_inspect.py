"""`inspect` describes data, and the `train` command that it suggests works."""

import json
import shlex
import sys
from pathlib import Path

import mne
import numpy as np
import pytest

from mi_lightning.cli import main
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load


@pytest.fixture
def inspect(capsys):
    def inspect(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(["inspect", *map(str, arguments)])
        assert stopped.value.code == status
        return capsys.readouterr()

    return inspect


def printed_overrides(text):
    return next(shlex.split(line)[2:] for line in text.splitlines() if "mi-lightning train" in line)


def test_json(inspect):
    summary = json.loads(inspect("data.n_subjects=2", "data.n_trials=3", "--json").out)
    assert (summary["n_trials"], summary["n_times"], summary["sfreq"]) == (24, 512, 128)
    assert (summary["subjects"], summary["channels"][:2]) == ([1, 2], ["C3", "Cz"])
    assert summary["classes"] == {"left_hand": 12, "right_hand": 12}


@pytest.mark.parametrize("key", ["", "data.path="])
def test_the_overrides_printed_for_a_path_work(key, inspect, tmp_path):
    markers = ["go,1", 'it\'s "ü" $x', "07", "-1", "true", "a\\b", "[x]"]
    signal = np.random.default_rng(0).normal(0, 2e-5, (2, 3200))
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "C4"], 100, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations(2 * np.arange(15), 0, ["Recording starts", *markers * 2]))
    (folder := tmp_path / "my data (é)").mkdir()
    raw.save(folder / "a_raw.fif", verbose=False)
    out = inspect(f"{key}{folder}").out
    assert all(marker in out for marker in markers)
    trials = load(compose(printed_overrides(out)).data)
    assert (list(np.bincount(trials.y)), trials.x.shape[-1]) == ([2] * len(markers), 200)


def test_classes_in_names_are_found_and_a_missing_rate_is_asked_for(inspect, tmp_path):
    for seed, name in enumerate(["Left 1", "Left 2", "Right 1", "Right 2"]):
        np.savez(tmp_path / name, eeg=np.random.default_rng(seed).normal(0, 2e-5, (2, 4000)))
    overrides = printed_overrides(inspect(tmp_path).out)
    assert {"data.sfreq=RATE_IN_HZ", "data.unit=V"} < set(overrides)
    assert "data.sfreq" in inspect(tmp_path, "--json", status=2).err
    trials = load(compose([*overrides, "data.sfreq=200"]).data)
    assert trials.table["label"].value_counts().to_dict() == {"left": 20, "right": 20}


def write_session(path, markers, spacing=1.5):
    """C4 has a 10 Hz rhythm after every marker that ends in `2`."""
    signal = np.random.default_rng(0).normal(0, 5e-6, (2, int(100 * spacing * len(markers))))
    onsets = spacing * np.arange(len(markers))
    for start in (100 * onsets[np.char.endswith(markers, "2")]).astype(int):
        signal[1, start : start + 150] += 3e-5 * np.sin(np.arange(150) * np.pi / 5)
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "C4"], 100, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations(onsets, 0, markers)).save(path, verbose=False)


@pytest.mark.parametrize(
    ("markers", "classes"),
    [
        ("cross beep left cross beep right", "{left:left,right:right}"),
        ("10 1 99 10 2 99", "{1:1,2:2}"),
        ("0 1 0 2 0 3", "{1:1,2:2,3:3}"),
        ("1 2 3 4 5 6", "{1:1,2:2,3:3,4:4,5:5,6:6}"),
    ],
)
def test_markers_that_come_with_every_trial_are_no_classes(markers, classes, inspect, tmp_path):
    write_session(tmp_path / "a_raw.fif", markers.split() * 3)
    assert f"data.events={classes}" in printed_overrides(inspect(tmp_path).out.splitlines()[-1])


def test_a_note_says_if_training_would_stop(inspect, tmp_path, caplog):
    write_session(tmp_path / "a_raw.fif", ["1", "2"])
    assert "Training would stop" in inspect(tmp_path).err + caplog.text


def test_peterson_needs_no_argument(inspect, real_data):
    overrides = printed_overrides(inspect(real_data / "peterson2020/sub-02").out)
    events = "data.events={right:OVTK_GDF_Right,tongue:OVTK_GDF_Tongue}"
    assert overrides[2:] == [events, "data.tmax=4", "data.unit=uV"]


@pytest.mark.parametrize("more", [[], ["Cz"]])
def test_a_muse_s_rate_is_suggested_with_a_note(more, inspect, tmp_path, caplog):
    names = ["TP9", "AF7", "AF8", "TP10", *more]
    for seed, name in enumerate(["left", "right"]):
        rows = np.random.default_rng(seed).normal(0, 20, (512, len(names)))
        np.savetxt(tmp_path / f"{name}.csv", rows, "%.1f", ",", header=",".join(names))
    printed = inspect(tmp_path)
    expected = {"data.sfreq=RATE_IN_HZ"} if more else {"data.sfreq=256", "data.tmax=2"}
    assert expected < set(printed_overrides(printed.out))
    assert ("those of a Muse" in printed.err + caplog.text) != bool(more)


def test_the_figures_show_the_cues_and_the_rhythm(inspect, tmp_path, monkeypatch):
    from mi_lightning.analysis import inspection

    plots, write = {}, inspection.write_page

    def spy(page, title, notes, sections):
        plots.update({plot.name: plot.figure.axes[0] for s in sections for plot in s.parts})
        write(page, title, notes, sections)

    monkeypatch.setattr(inspection, "write_page", spy)
    write_session(tmp_path / "a_raw.fif", ["1", "2"] * 4)
    assert "inspection.html" in inspect(tmp_path / "a_raw.fif", "--out", tmp_path / "out").out
    assert {path.stem for path in tmp_path.glob("out/figures/*.svg")} == set(plots)
    assert list(plots["cues"].lines[1].get_xdata()) == [1.5, 4.5, 7.5, 10.5]
    at_c3, at_c4 = plots["mu-power"].lines[-1].get_ydata()
    assert abs(at_c3) < 2 < 4 < at_c4


def test_markers_that_keep_their_place_in_each_trial_are_no_classes(inspect, tmp_path):
    codes = "12212112"
    write_session(
        tmp_path / "a_raw.fif", [m for c in codes for m in ("77", "40", c, "40", c, "78")]
    )
    assert "data.events={1:1,2:2}" in printed_overrides(inspect(tmp_path).out)


def test_the_stages_of_a_trial_are_offered_one_by_one(inspect, tmp_path, caplog):
    write_session(tmp_path / "a_raw.fif", ["x"] * 8)
    rows = [f"{1.5 * row},{'12'[row // 2 % 2]},{row % 2 + 1}" for row in range(8)]
    (tmp_path / "a_events.csv").write_text("\n".join(["onset,trial_type,value", *rows]))
    printed = inspect(tmp_path)
    assert all(f'"{name}"' in printed.out for name in ("1/1", "1/2", "2/1", "2/2"))
    assert "keep only the stage" in printed.err + caplog.text


@pytest.mark.parametrize("names", [("a_raw", "b_raw", "old-epo"), ("a", "b", "old (1)")])
@pytest.mark.filterwarnings("ignore")
def test_a_stray_file_of_epochs_is_left_out_by_name(names, inspect, tmp_path, caplog):
    *raws, stray = (tmp_path / f"{name}.fif" for name in names)
    for path in raws:
        write_session(path, ["1", "2"] * 3)
    x = np.random.default_rng(0).normal(0, 5e-3, (4, 2, 50))
    events, ids = np.c_[range(4), [0] * 4, [1, 2] * 2], {"left": 1, "right": 2}
    info = mne.create_info(["Fp1", "Fp2"], 50, "csd")
    mne.EpochsArray(x, info, events, event_id=ids, verbose=False).save(stray, verbose=False)
    printed = inspect(tmp_path)
    assert f"left out: {stray.name}" in printed.err + caplog.text
    assert load(compose(printed_overrides(printed.out)).data).x.shape == (12, 2, 150)
    alone = load(compose(["data=files", f"data.path={stray}"]).data)
    np.testing.assert_allclose(alone.x, x * 1e3, rtol=1e-5)


@pytest.mark.parametrize("other", ["baseline", "eyes_open_1", "test_trial_1", "baseline/a_1"])
def test_a_baseline_beside_the_classes_is_no_class(other, inspect, tmp_path, caplog):
    names = [f"{side}_trial_{number}" for side in ("left", "right") for number in range(5)]
    (tmp_path / other).parent.mkdir(exist_ok=True)
    for seed, name in enumerate([*names, other]):
        signal = np.random.default_rng(seed).normal(0, 20, (2, 100 if name == other else 200))
        np.savez(tmp_path / name, eeg=signal, fs=100)
    printed = inspect(tmp_path)
    assert {"data.events={left:left,right:right}", "data.tmax=2"} < {
        *printed_overrides(printed.out)
    }
    notes = printed.err + caplog.text
    assert f"none of the classes: {other}.npz" in notes and "would stop" not in notes


def test_rates_that_differ_by_their_measurement_get_one_rate(inspect, tmp_path):
    for seed, (name, rate) in enumerate({"left": 219, "right": 221}.items()):
        rows = np.c_[np.arange(500) / rate, np.random.default_rng(seed).normal(0, 20, (500, 2))]
        np.savetxt(tmp_path / f"{name}.csv", rows, "%.6f", ",", header="time,C3,C4")
    assert "data.sfreq=220" in printed_overrides(inspect(tmp_path).out)


CLASSES = """
import mi_lightning as mi
class Net(mi.Network): pass
class Same(mi.Step):
    def transform(self, x): return x
"""


@pytest.mark.parametrize("kind", ["model", "step"])
def test_a_config_file_s_classes_are_imported_only_on_trust(kind, inspect, tiny, caplog):
    module = f"theirs_{kind}"
    Path(f"{module}.py").write_text(CLASSES)
    choice = f"model: {module}.Net" if kind == "model" else f"preprocess: [{module}.Same]"
    Path("config.yaml").write_text(choice)
    small = tiny[:4]
    printed = inspect("config.yaml", *small, status=0 if kind == "model" else 2)
    assert module not in sys.modules and "--trust-code" in printed.err + caplog.text
    assert ("trials of 128 samples" in printed.out) == (kind == "model")
    inspect("config.yaml", *small, "--trust-code")
    assert sys.modules.pop(module)
    inspect(choice.replace(": ", "="), *small)  # what the user types is the user's own
    assert sys.modules.pop(module)
