"""Vectors that say whose each trial is, or which trials belong together."""

import mne
import numpy as np
import pandas as pd
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.sources.in_memory import as_overrides
from mi_lightning.errors import UserError

mne.set_log_level("ERROR")
X = np.random.default_rng(0).normal(0, 20, (40, 2, 64))
TRIAL = np.random.default_rng(0).permutation(np.arange(40) // 4)  # four windows of each
Y = TRIAL % 2
PEOPLE = ["ann"] * 20 + ["bob"] * 20


@pytest.fixture(params=["dict", "epochs", "fif"])
def config_of(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def config_of(*overrides, **columns):
        overrides = ["preprocess=none", "protocol.val_fraction=0.25", *overrides]
        if request.param == "dict":
            return compose(as_overrides({"X": X, "y": Y, "sfreq": 64, **columns}, overrides))
        info, events = mne.create_info(["C3", "C4"], 64, "eeg"), np.c_[range(40), 0 * Y, Y + 1]
        epochs = mne.EpochsArray(X * 1e-6, info, events, metadata=pd.DataFrame(columns))
        if request.param == "epochs":
            return compose(as_overrides(epochs, overrides))
        epochs.save("a-epo.fif", overwrite=True)
        return compose(["data=files", "data.path=a-epo.fif", *overrides])

    return config_of


@pytest.fixture
def load_arrays(tmp_path, trials_of):
    def load_arrays(y=Y, **arrays):
        np.savez(tmp_path / "a.npz", X=X, y=y, sfreq=64, **arrays)
        return trials_of(tmp_path, "data.unit=uV")

    return load_arrays


@pytest.mark.parametrize("key", ["groups", "group", "trial", "take"])
def test_a_group_stays_on_one_side_of_every_split(key, config_of):
    config = config_of(*["data.variables.trial=take"] * (key == "take"), **{key: TRIAL})
    for fold in make_folds(config, load(config.data).table):
        parts = [set(TRIAL[rows]) for rows in (fold.train, fold.val, fold.test)]
        assert all(parts) and sum(map(len, parts)) == 10


@pytest.mark.parametrize("key", ["subject_id", "participant"])
def test_other_names_for_the_subject(key, config_of):
    trials = load(config_of("data.subjects=bob", **{key: PEOPLE}).data)
    np.testing.assert_allclose(trials.x, X[20:], rtol=1e-5)


def test_an_unused_vector_is_noted_and_can_be_given_a_role(config_of):
    assert "for each trial: 'day'" in str(load(config_of(day=PEOPLE).data).notes)
    trials = load(config_of("data.variables.session=day", day=PEOPLE).data)
    assert list(trials.table["session"]) == PEOPLE and "'day'" not in str(trials.notes)


@pytest.mark.parametrize("key", ["subject", "participant", "session", "groups"])
def test_a_vector_that_is_one_short_or_pickled_is_refused(key, load_arrays):
    with pytest.raises(UserError, match=f"'{key}' has 39 values, but there are 40 trials"):
        load_arrays(**{key: PEOPLE[1:]})
    with pytest.raises(UserError, match=f"'{key}' is a pickled"):
        load_arrays(**{key: np.array(PEOPLE, object)})


def test_a_group_holds_across_runs_but_a_trial_s_number_does_not(load_arrays):
    run = np.arange(40) // 20
    assert load_arrays(groups=TRIAL, run=run).table["group"].nunique() == 10
    numbered = load_arrays(trial=TRIAL, run=run).table
    assert numbered["group"].nunique() == len(set(zip(TRIAL, run, strict=True)))


@pytest.mark.parametrize(
    "more",
    [{"trial": np.arange(40)}, {"trial": np.arange(40) % 10}, {"group": ["patient"] * 40}],
)
def test_a_counter_or_a_constant_ties_nothing(more, load_arrays):
    plain, trials = load_arrays(), load_arrays(**more)
    assert trials.digest == plain.digest and trials.table["group"].nunique() == 40


def test_a_table_s_named_column_of_subjects_with_one_cell_misspelt(tmp_path, trials_of):
    def load_with(name):
        table = pd.DataFrame(X[:4].swapaxes(1, 2).reshape(-1, 2), columns=["C3", "C4"])
        table["label"] = np.repeat(["left", "right"] * 2, 64)
        table["who"] = ["ann"] * 9 + [name] + ["ann"] * 118 + ["bob"] * 128
        table.to_csv(tmp_path / "a.csv", index=False)
        return trials_of(tmp_path, "data.variables.subject=who", "data.sfreq=64", "data.tmax=1")

    trials = load_with("ann ")
    assert list(trials.table["subject"]) == ["ann", "ann", "bob", "bob"]
    np.testing.assert_allclose(trials.x, X[:4], rtol=1e-5)
    with pytest.raises(UserError, match="line 11: subject 'Ann' has only 1 row"):
        load_with("Ann")
