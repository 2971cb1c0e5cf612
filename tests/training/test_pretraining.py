"""A saved decoder must not be tested on what it learnt, however those trials come back."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan
from tests.probes import command

X = np.random.default_rng(0).normal(0, 10, (40, 3, 384))
Y = np.array(["left", "right"] * 20)
FILES = ["data=files", "data.sfreq=128", "data.tmax=2", "trainer.max_epochs=1"]


def write(path, x=X[:20], y=Y[:20], unit="uV"):
    Path(path).parent.mkdir(exist_ok=True)
    np.savez(path, X=x, y=y, unit=unit)
    return f"data.path={Path(path).absolute()}"


@pytest.fixture(params=["run", "classifier", "format 1"])
def start(request, tmp_path, monkeypatch, tracking_uri):
    monkeypatch.chdir(tmp_path)
    if request.param == "classifier":
        mi.Classifier(sfreq=128, max_epochs=1).fit(X[:20, :, :256], Y[:20]).decoder_.save("d.pt")
    else:
        own = write("first/a.npz"), "protocol=final", f"tracking.uri={tracking_uri}"
        shutil.copy(mi.run([*FILES, *own]).fits[0].decoder_path, "d.pt")
    if request.param == "format 1":
        state = torch.load("d.pt")
        del state["about"]["learnt"][0]["fingerprints"], state["about"]["learnt"][0]["channels"]
        torch.save(state | {"format_version": 1}, "d.pt")
    return [*FILES, "pretrain=decoder", "pretrain.path=d.pt"]


def test_learnt_trials_are_known_by_their_content(start):
    disguises = [
        [write("renamed/subject7_session3.npz")],
        [write("volts/a.npz", np.float32(X[:20] * 1e-6), unit="V")],
        [write("shuffled/a.npz", X[9::-1], Y[9::-1])],
        [write("one/a.npz", X[19:], Y[19:])],
        [write("later/a.npz"), "data.tmin=1", "data.tmax=3", "preprocess=[bandpass,reference]"],
        [write("cropped/a.npz", X[:20, :, 100:])],
    ]
    for overrides in disguises:
        with pytest.raises(mi.UserError, match="which this run would test"):
            make_plan(compose([*start, *overrides]))
    notes = make_plan(compose([*start, write("new/a.npz", X[20:], Y[20:])])).notes
    assert not any("pretrain.path" in note for note in notes)


@pytest.mark.parametrize("start", ["format 1"], indirect=True)
def test_an_old_decoder_whose_data_is_gone_gets_a_note(start):
    shutil.move("first", "moved")
    notes = make_plan(compose([*start, write("one/a.npz", X[19:], Y[19:])])).notes
    assert any("does not record its trials" in note for note in notes)


@pytest.mark.parametrize("start", ["run"], indirect=True)
def test_fine_tuning_on_another_band_or_window_gets_a_note(start):
    new = [*start, write("new/a.npz", X[20:], Y[20:])]
    for overrides, said in {
        "preprocess.bandpass.low=8": "with these steps: bandpass (low=8.0",
        "preprocess=[standard,align]": "then align",
        "data.tmin=1 data.tmax=3": "from 0 s after the cue",
    }.items():
        assert any(said in note for note in make_plan(compose([*new, *overrides.split()])).notes)


@pytest.mark.parametrize("start", ["run"], indirect=True)
def test_a_final_decoder_says_how_many_trials_it_was_calibrated_on(start, capsys, unreported):
    new = write("new/a.npz", X[20:], Y[20:]), "protocol=final", "pretrain.calibration_trials=6"
    out = command(capsys, "train", *start, *new, "launcher.workers=1")[1]
    assert "Trained on 6 of the data's 20 trials" in out


def test_a_data_module_refuses_to_test_once_its_file_has_changed(tmp_path):
    file = tmp_path / "a.npz"
    np.savez(file, X=X[:20], y=Y[:20], session=np.repeat([2, 3], 10), unit="uV")
    data = mi.EEGDataModule([*FILES[:3], f"data.path={file}", "protocol=cross_session"])
    assert len(data.test_dataloader().trials.x) == 10
    np.savez(file, X=X[::-1], y=Y, session=np.repeat([1, 1, 3, 2], 10), unit="uV")
    with pytest.raises(mi.UserError, match="data has changed"):
        data.test_dataloader()
