import json
import shlex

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
