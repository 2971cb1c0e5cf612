"""The shipped decoder, and the recipe that made it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.config.presets import STARTER
from mi_lightning.experiment.plan import make_plan


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_is_small_names_its_data_and_is_what_its_recipe_trains():
    decoder, recipe = mi.Decoder.load("starter"), compose(["experiment=starter", "data.path=."])
    assert STARTER.stat().st_size < 1_000_000 and "PhysioNet" in decoder.about["credit"]
    assert (
        decoder.about["preprocess"] == recipe.preprocess.steps
        and "path" not in decoder.about["data"]
    )
    assert (decoder.channels, decoder.tmin) == (tuple(recipe.data.channels), recipe.data.tmin)
    (learnt,) = decoder.about["learnt"]
    assert len({name.split()[1] for name in learnt["sessions"]}) == 13


def test_it_decodes_a_first_recording_and_a_stream_of_it(files, cli):
    result = cli(
        "predict", "starter", files.test, "data.events={left_hand:L,right_hand:R}", "--out", "a.csv"
    )
    table = pd.read_csv("a.csv")
    assert result.status == 0 and (table["label"] == table["predicted"]).mean() > 0.8
    result = cli("stream", "starter", "--replay", files.first, "--speed", "inf", "--step", "2")
    assert result.status == 0 and "looks ahead" not in result.err
    assert "left_hand" in json.loads(result.out.splitlines()[0])["probabilities"]


def test_a_users_own_folder_of_that_name_still_wins(run, decoder):
    shutil.copytree(run.run_dir, "starter")
    assert mi.Decoder.load("starter").channels == decoder.channels


def test_pretrain_starter_brings_its_recipe_and_refuses_another_model(unreported):
    data = ["data.n_subjects=1", "data.n_trials=24", "data.erd=1", "pretrain=starter"]
    run = mi.run([*data, "protocol.calibration_trials=0"])
    assert run.summary["adaptive"] and run.metrics["accuracy"]["mean"] > 0.8
    assert not any("replaces the recipe" in note for note in run.summary["notes"])
    with pytest.raises(mi.UserError, match="Use experiment=imagery"):
        mi.run([*data, "model=eegnet"])


def test_it_reads_2b_and_is_never_tested_on_its_own_people(real_data):
    decoder, right = mi.Decoder.load("starter"), []
    for path in sorted(real_data.glob("bci2b/B0?03T.mat")):
        table = decoder.predict_table(path)
        right.append((table["label"] == table["predicted"]).mean())
    assert len(right) == 9 and np.mean(right) > 0.76
    own = ["data=files", f"data.path={real_data / 'physionet_more/sub-02/ses-imagined'}"]
    own += ["data.events={left_hand:T1,right_hand:T2}", "data.tmax=4", "pretrain=starter"]
    with pytest.raises(mi.UserError, match="training trials of the starter decoder"):
        make_plan(compose(own))
