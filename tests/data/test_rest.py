"""`data.rest` cuts a rest class from the gaps between trials, without any imagery in it."""

import json
from pathlib import Path

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.experiment.plan import make_plan
from tests.planted_imagery import METHOD, write_imagery
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported")


@pytest.mark.parametrize("window", ["", "data.tmin=0.5", "data.window=1 data.stride=0.5"])
def test_rest_holds_no_imagery_not_even_of_a_class_that_is_left_out(window):
    trials = load(compose([*write_imagery(extra="feet"), "data.rest=idle", *window.split()]).data)
    assert trials.classes == ("left", "right", "idle")
    peaks, is_rest = np.abs(trials.x).max(axis=(1, 2)), trials.y == 2
    assert is_rest.sum() == (~is_rest).sum() and peaks[is_rest].max() < 30 < peaks[~is_rest].min()


def test_a_short_gap_gives_fewer_windows_and_a_shorter_one_says_what_to_do():
    data = [*write_imagery(), "data.rest=rest", "data.tmax=6"]
    trials = load(compose([*data, "data.window=1"]).data)
    assert (trials.y == 2).sum() == 2 * 36 and not any("overlap" in n for n in trials.notes)
    with pytest.raises(mi.UserError, match=r"No gap between trials.*data.window"):
        load(compose(data).data)


def test_cut_trials_have_no_gaps_but_may_name_their_own_rest_class():
    np.savez(
        "cut", X=np.random.default_rng(0).normal(size=(4, 2, 99)), y=["go", "rest"] * 2, sfreq=99
    )
    data = ["data=files", "data.path=cut.npz", "data.unit=uV"]
    assert load(compose([*data, "data.rest=rest"]).data).classes == ("go", "rest")
    with pytest.raises(mi.UserError, match="came already cut"):
        load(compose([*data, "data.rest=idle"]).data)


@pytest.mark.parametrize("split", ["stratified", "chronological", "by_run", "by_block"])
def test_rest_goes_with_the_trial_before_it(split):
    protocol = [f"protocol.split={split}", "protocol.val_fraction=0.2"]
    config = compose([*write_imagery(), "data.rest=rest", *protocol])
    trials = load(config.data)
    for fold in make_folds(config, trials.table):
        for rows in (fold.train, fold.val, fold.test):
            assert set(rows[trials.y[rows] == 2] - 1) == set(rows[trials.y[rows] != 2]) != set()


def test_the_audit_checks_rest_windows_and_finds_nothing_in_clean_data(capsys):
    run = mi.run([*write_imagery(strength=8, cues=20), *METHOD, "data.rest=rest"])
    assert command(capsys, "audit", str(run.run_dir), "--out", "audit")[0] == 0
    checks = json.loads(Path("audit/audit.json").read_text())["checks"]
    assert [checks[name]["flagged"] for name in ("order", "before_cue", "duplicates")] == [
        False
    ] * 3
    assert checks["duplicates"]["n_trials"] == len(run.predictions) == 2 * 3 * 20 * 3
    assert command(capsys, "explain", str(run.run_dir), "--out", "explain")[0] == 0


def test_rest_stays_clear_of_imagery_that_goes_on_after_the_window():
    data = [*write_imagery(), "data.rest=rest", "data.tmax=1"]
    for overrides, is_clear in (([], False), (["data.imagery_end=3"], True)):
        trials = load(compose([*data, *overrides]).data)
        assert (np.abs(trials.x[trials.y == 2]).max() < 30) == is_clear
    config = compose([*data[:3], "data.tmax=6", "pretrain=starter", "protocol=final"])
    suited = make_plan(config).config.data
    assert (suited.tmax, suited.imagery_end) == (4, 6)


def test_predict_meets_the_rest_windows_that_the_scored_run_met():
    run = mi.run([*write_imagery(strength=3), *METHOD, "preprocess=align_causal", "data.rest=rest"])
    decoder, scored = mi.Decoder.load(run.fits[0].decoder_path), run.fits[0].predictions()
    table = decoder.predict_table("lab/sub-1_run-1_raw.fif")
    assert table["label"].tolist() == scored["label"].tolist()
    np.testing.assert_allclose(table["p_rest"], scored["p_rest"], atol=1e-5)
