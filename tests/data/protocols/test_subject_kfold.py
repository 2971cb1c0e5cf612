"""`protocol=subject_kfold` divides the subjects into groups, and tests each group in turn."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.errors import UserError


def trial_table(n_subjects=7, n_sessions=2):
    """Return a table in which each session has two trials of each of two classes."""
    rows = product(range(1, n_subjects + 1), range(1, n_sessions + 1), "abab")
    table = pd.DataFrame(rows, columns=["subject", "session", "label"]).astype(str)
    return table.assign(run="1", group=table.index, official_test=False, onset=np.nan)


def kfold(table, *overrides):
    return make_folds(compose(["protocol=subject_kfold", *overrides]), table)


def subjects_in(table, indices):
    return set(table["subject"].iloc[indices])


def sessions_in(table, indices):
    return set(table["session"].iloc[indices])


@pytest.mark.parametrize(("n_subjects", "n_splits"), [(2, 2), (6, 3), (7, 3), (7, 7), (12, 5)])
def test_every_subject_is_tested_exactly_once(n_subjects, n_splits):
    table = trial_table(n_subjects)
    folds = kfold(table, f"protocol.n_splits={n_splits}")
    groups = [subjects_in(table, fold.test) for fold in folds]
    sizes = [len(group) for group in groups]

    assert len(folds) == n_splits
    assert sorted(subject for group in groups for subject in group) == sorted(set(table["subject"]))
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(table.index)
    assert max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize("val_fraction", [0, 0.01, 0.4])
def test_a_tested_subject_never_trains_or_validates_in_the_same_fold(val_fraction):
    table = trial_table()
    for fold in kfold(table, "protocol.n_splits=3", f"protocol.val_fraction={val_fraction}"):
        train, val, test = (subjects_in(table, part) for part in (fold.train, fold.val, fold.test))
        assert test.isdisjoint(train | val)
        assert train.isdisjoint(val)
        assert bool(val) == (val_fraction > 0)
        assert sorted(np.r_[fold.train, fold.val, fold.test]) == list(table.index)


def test_pooled_pretraining_leaves_out_the_tested_subjects():
    table = trial_table()
    for fold in kfold(table, "pretrain=pooled", "protocol.val_fraction=0.2"):
        assert fold.pretrain.tolist() == fold.train.tolist()
        assert subjects_in(table, fold.pretrain).isdisjoint(subjects_in(table, fold.test))


@pytest.mark.parametrize(
    ("overrides", "training_sessions"),
    [([], {"1", "2", "3"}), (["protocol.train_sessions=[1,2]"], {"1", "2"})],
)
def test_only_the_test_sessions_are_tested(overrides, training_sessions):
    table = trial_table(n_sessions=3)
    folds = kfold(table, "protocol.test_sessions=[3]", "protocol.val_fraction=0.2", *overrides)

    tested = np.concatenate([fold.test for fold in folds])
    assert sorted(tested) == list(table.index[table["session"] == "3"])
    for fold in folds:
        learnt_from = np.r_[fold.train, fold.val]
        assert sessions_in(table, learnt_from) == training_sessions
        # The other sessions of a tested subject are left out, and do not join the training trials.
        assert subjects_in(table, learnt_from).isdisjoint(subjects_in(table, fold.test))


def test_there_are_five_numbered_folds_by_default():
    names = [fold.name for fold in kfold(trial_table())]
    assert names == ["group-1", "group-2", "group-3", "group-4", "group-5"]


def test_the_groups_follow_the_protocols_seed_and_not_the_training_seed():
    table = trial_table(n_subjects=12)

    def groups(override):
        return [subjects_in(table, fold.test) for fold in kfold(table, override)]

    assert groups("protocol.seed=0") == groups("seeds=[1]")
    assert groups("protocol.seed=0") != groups("protocol.seed=1")


@pytest.mark.parametrize(
    ("n_subjects", "override", "message"),
    [
        (3, "protocol.n_splits=4", r"n_splits is 4, but the data has only 3 subjects.*=loso"),
        (3, "protocol.n_splits=1", r"protocol\.n_splits.*2"),
        (1, "protocol.n_splits=2", "subject_kfold needs at least 2 subjects"),
        (7, "protocol.test_sessions=[3]", "Choose from: 1, 2"),
    ],
)
def test_an_impossible_split_is_a_clear_error(n_subjects, override, message):
    with pytest.raises(UserError, match=message):
        kfold(trial_table(n_subjects), override)
