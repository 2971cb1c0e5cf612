"""A paper's figure never stands beside a score without the run's departures from its recipe."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import mi_lightning as mi
from mi_lightning.analysis.compare import tables
from mi_lightning.analysis.results import Result
from mi_lightning.cli.results import show_run
from mi_lightning.config import presets
from mi_lightning.config.compose import compose, with_settings
from mi_lightning.runs.paper import compare_with_paper

TWO_A = {"n_trials": 9 * 2 * 288, "classes": list("abcd"), "sessions": [2]}
TWO_B = {"n_trials": 6520, "classes": list("ab"), "sessions": [4, 5]}
TEN_SEEDS = "seeds=[0,1,2,3,4,5,6,7,8,9]"


def paper_of(config, sessions, subjects=9, **data):
    config = compose(config.split()) if isinstance(config, str) else config
    tested = [(str(s), str(session)) for s in range(subjects) for session in sessions]
    data = {"tmin": 0.0, "n_times": 1000, "sfreq": 250.0} | data
    return compare_with_paper(config, data, pd.DataFrame(tested, columns=["subject", "session"]))


def test_the_recipe_itself_has_no_departure_wherever_it_runs():
    paper = paper_of(
        "experiment=cltnet_2a name=x launcher=slurm trainer.accelerator=gpu seeds=7 "
        "tracking.experiment=y data=bci2a_mat data.path=here",
        **TWO_A,
    )
    assert paper["departures"] == [] and paper["accuracy"] == pytest.approx(0.8302)
    assert paper["difference"].startswith("The paper does not say")


@pytest.mark.parametrize(
    ("override", "departure"),
    [
        ("trainer.max_epochs=2", "trainer.max_epochs=2, not 1000"),
        ("optim.betas=[0.9,0.999]", "optim.betas=[0.9,0.999], not [0.5,0.999]"),
        ("model=cltnet", "model.head_size=null, not 16"),
        ("protocol.test_sessions=1", "protocol.test_sessions=[1], not null"),
        ("data.channels=[C3,C4]", "data.channels=[C3,C4], not null"),
        ("augment=none", "augment.sr left out"),
        ("objective=mixup", "objective.mixup added"),
        ("pretrain=others", "pretrain added"),
        ("preprocess=standard", "preprocess.steps=[bandpass,zscore], not [zscore]"),
        ("seeds=[0,1,2]", "the mean of 3 seeds, not 1 run"),
        ("sweep.n_trials=2 sweep.space={model.depth:[1,2]}", "a search chose model.depth"),
    ],
)
def test_a_changed_setting_is_named(override, departure):
    paper = paper_of(f"experiment=cltnet_2a {override}", **TWO_A)
    assert paper["departures"] == [departure] and departure in paper["difference"]


def test_other_classes_and_a_changed_step_are_named():
    paper = paper_of(
        "experiment=svm_attention_2a data.events={feet:3,tongue:4} preprocess.highpass.low=1",
        n_trials=9 * 2 * 144,
        classes=["feet", "tongue"],
        sessions=[1, 2],
    )
    assert paper["departures"] == [
        "data.events={feet:[3],tongue:[4]}, not {left_hand:[1],right_hand:[2]}",
        "preprocess.highpass.low=1.0, not 4.0",
    ]


def test_the_shortened_copy_of_2b_is_named():
    paper = paper_of(
        "experiment=ciacnet_2b data=bci2b_mat data.path=here",
        **TWO_B | {"n_trials": 9 * 4 * 120, "sessions": [4]},
    )
    assert paper["departures"] == [
        "4,320 trials, not 6,520",
        "tested on session 4, not 4 + 5",
        "1 seed, not 10 runs",
        "0 to 4 s from the cue, not -0.5 to 4",
    ]


def test_sessions_joined_in_one_file_are_not_called_missing():
    paper = paper_of(
        "experiment=cltnet_2b", subjects=1, **TWO_B | {"n_trials": 680, "sessions": [2]}
    )
    assert paper["departures"] == ["1 of 9 subjects", "680 trials, not 6,520"]


def test_ciacnets_ridge_is_a_departure_for_its_baselines_and_its_absence_for_ciacnet():
    def departures(overrides):
        config = f"experiment=ciacnet_2a {TEN_SEEDS} {overrides}"
        return paper_of(config, tmin=-0.5, n_times=1125, **TWO_A)["departures"]

    assert departures("") == departures("model=atcnet objective=none") == []
    assert departures("model=atcnet") == ["objective.penalty added"]
    assert departures("objective=none") == ["objective.penalty left out"]


def test_a_config_stored_without_the_data_sets_size_is_held_to_the_recipe():
    config = compose(["experiment=cltnet_2a"])
    stored = config.paper.model_dump(exclude={"subjects", "trials", "test_sessions"})
    paper = paper_of(with_settings(config, {"paper": stored}), subjects=3, **TWO_A)
    assert paper["departures"] == ["3 of 9 subjects"]


def test_a_paper_of_ones_own_is_not_passed_as_checked():
    paper = paper_of("experiment=cltnet_2a paper.source=Mine", **TWO_A)
    assert "settings were not compared" in paper["difference"]


def test_no_two_recipes_claim_the_same_figure():
    blocks = [presets.preset("experiment", n).get("paper") for n in presets.choices("experiment")]
    claims = [(p["source"], tuple(p["data"]), p["protocol"]) for p in blocks if p]
    assert len(set(claims)) == len(claims) > 10


def test_the_terminal_and_the_comparison_show_the_departures(tiny, tracking_uri, tmp_path, capsys):
    rng = np.random.default_rng(0)
    for name in ("B0101T", "B0104E"):
        trials = {"data": rng.normal(0, 10, (250, 3, 12)), "label": np.tile([1, 2], 6)[:, None]}
        savemat(tmp_path / f"{name}.mat", trials)
    run = mi.run(
        [
            *("experiment=cltnet_2b", "model=eegnet_pool8", "trainer.max_epochs=2"),
            *("data=bci2b_mat", f"data.path={tmp_path}", f"tracking.uri={tracking_uri}"),
        ]
    )
    departures = [
        "1 of 9 subjects",
        "24 trials, not 6,520",
        "tested on session 4, not 4 + 5",
        "0 to 1 s from the cue, not 0 to 4",
        "trainer.max_epochs=2, not 1000",
    ]
    assert run.summary["paper"]["departures"] == departures
    show_run(run)
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "86.17%" in line]
    (row,) = tables.papers([Result(run, "mine")]).rows
    assert all(departure in line and departure in row[2] for departure in departures)
