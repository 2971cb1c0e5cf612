"""Every point of a search is planned and checked as `train` would plan and check it."""

import pandas as pd
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.run import start_run
from tests.noise import MEMORISER, write_noise

pytestmark = pytest.mark.usefixtures("unreported")
MODELS = f"sweep.space={{model:[csp_lda,{MEMORISER}]}}"
TRAINING = ["data.tmax=1", "trainer.max_epochs=8", "optim.lr=0.02"]


def search(*overrides):
    run = start_run(compose(["launcher.workers=1", "sweep.sampler=grid", *overrides]))
    return run, pd.read_csv(run.run_dir / "trials.csv")


def test_a_longer_window_is_not_scored_on_folds_that_part_its_overlapping_trials():
    data = [*write_noise("noise"), "data.tmax=1", "protocol=within_session", "model=tangent_space"]
    data += ["protocol.n_splits=2"]
    run, trials = search(*data, "sweep.space={data.tmax:[1,6]}")
    assert run.metrics["accuracy"]["mean"] < 0.65
    assert set(trials.query("`params_data.tmax` == 6")["state"]) == {"PRUNED"}
    assert any("data.tmax=6" in note and "overlap" in note for note in run.summary["notes"])


def test_a_point_validates_on_its_own_groups_and_the_winner_has_its_own_confounds():
    data = [*write_noise("noise", sessions=2, streaks=60), "data.tmax=1", "model=tangent_space"]
    _, trials = search(*data, "protocol=cross_session", "sweep.space={data.tmax:[6]}")
    assert trials["value"][0] < 0.7  # with the groups of data.tmax=1 it is above 0.9

    # Neighbours of different classes overlap, which no group ties together.
    data = [*write_noise("close", length=1, gap=2.0, shuffle=False), "model=csp_lda", "data.tmax=1"]
    data += ["protocol=within_session", "protocol.n_splits=1", "protocol.test_fraction=0.5"]
    assert "duplicates" not in mi.run(data).summary["confounds"]
    winner, _ = search(*data, "sweep.space={data.tmax:[3]}")
    assert "duplicates" in winner.summary["confounds"]


def test_a_network_in_a_search_is_kept_from_testing_what_its_start_has_learnt():
    data = [*write_noise("noise", sessions=2), *TRAINING]
    mi.run([*data, f"model={MEMORISER}", "protocol=final", "run_dir=start"])
    starting = ["pretrain=decoder", "pretrain.path=start", "protocol=cross_session"]
    run, trials = search(*data, "model=csp_lda", *starting, MODELS)
    assert trials["state"].tolist() == ["COMPLETE", "PRUNED"]
    assert any("which this run would test" in note for note in run.summary["notes"])
    assert run.metrics["accuracy"]["mean"] < 0.65


@pytest.mark.parametrize("kind", ["pooled", "others"])
def test_a_network_in_a_search_gets_its_pretraining_and_wins_as_it_would_train(kind):
    data = [*write_noise("noise", subjects=2, sessions=2, streaks=8), "protocol=cross_session"]
    data += [*TRAINING, "trainer.max_epochs=1", f"pretrain={kind}", "pretrain.epochs=1"]
    run, trials = search(*data, "model=csp_lda", f"sweep.space={{model:[{MEMORISER}]}}")
    assert trials["state"].tolist() == ["COMPLETE"]
    assert run.predictions.equals(mi.run([*data, f"model={MEMORISER}"]).predictions)


def test_a_one_fit_trial_may_skip_the_validation_of_some_epochs(tiny):
    skipping = "trainer.check_val_every_n_epoch=2", "data.subjects=1"
    _, trials = search(*tiny, *skipping, "sweep.space={optim.lr:[0.01]}")
    assert trials["state"].tolist() == ["COMPLETE"]
