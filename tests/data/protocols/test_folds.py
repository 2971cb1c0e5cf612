"""Each key of a protocol moves the trials that it should, and no part is given the wrong ones."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.data.protocols.folds import inner_folds, make_folds
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.search.design import design_search

TRANSDUCTIVE = "objective=[domain] objective.domain.transductive=true"


def table_of(subjects=4, sessions=2):
    """Return a table in which each session has 15 trials of one class, and then 5 of the other."""
    cells = product(range(1, subjects + 1), range(1, sessions + 1), "a" * 15 + "b" * 5)
    table = pd.DataFrame(cells, columns=["subject", "session", "label"]).astype(str)
    return table.assign(run="1", group=table.index, official_test=False, onset=np.nan)


def folds_of(overrides, table):
    return make_folds(compose(overrides.split()), table)


def values(table, column, rows):
    """Return the distinct values that these rows have in a column."""
    return set(table[column].iloc[rows])


def inner_of(overrides, table, n_splits):
    """Return the first fold, and the inner folds that a search would make of it."""
    config = compose(overrides.split())
    fold = make_folds(config, table)[0]
    return fold, inner_folds(fold, table, config.protocol, n_splits)


@pytest.mark.parametrize("protocol", ["loso", "l2so", "subject_split"])
def test_across_subjects_the_named_sessions_train_and_test(protocol):
    table = table_of(sessions=3)
    sessions = "protocol.train_sessions=[1,2] protocol.test_sessions=[3]"
    for fold in folds_of(f"protocol={protocol} {sessions}", table):
        assert values(table, "session", np.r_[fold.train, fold.val]) == {"1", "2"}
        assert values(table, "session", fold.test) == {"3"}


@pytest.mark.parametrize(
    ("overrides", "part"),
    [
        ("protocol=within_session", "test"),
        ("protocol=within_session_40_20_40", "test"),
        ("protocol=subject_split protocol.test_fraction=0.5", "test"),
        ("protocol=cross_session protocol.val_fraction=0.2", "val"),
        ("protocol=loso protocol.val_fraction=0.4", "val"),
    ],
)
def test_the_protocols_seed_draws_the_split_and_the_runs_does_not(overrides, part):
    def drawn(seed):
        folds = folds_of(f"{overrides} {seed}", table_of())
        return [getattr(fold, part).tolist() for fold in folds]

    assert drawn("protocol.seed=0") == drawn("seeds=[1]") != drawn("protocol.seed=1")


@pytest.mark.parametrize(
    ("protocol", "labels"), [("within_session", "aaab"), ("within_session_40_20_40", "aaaaaabb")]
)
def test_the_splits_of_a_session_differ_and_keep_its_share_of_each_class(protocol, labels):
    table = table_of(1, 1)
    folds = folds_of(f"protocol={protocol}", table)
    assert len({tuple(fold.test) for fold in folds}) == 5
    assert {"".join(table["label"].iloc[fold.test]) for fold in folds} == {labels}


def test_a_chronological_holdout_tests_the_latest_trials():
    table = table_of(1, 1).assign(label=list("ab" * 10))
    split = "protocol.split=chronological protocol.test_fraction=0.25"
    (fold,) = folds_of(f"protocol=within_session {split}", table)
    assert (fold.train.tolist(), fold.test.tolist()) == ([*range(15)], [*range(15, 20)])


def test_calibration_waits_for_a_class_that_comes_late():
    fold = folds_of("pretrain=others pretrain.calibration_trials=4", table_of())[0]
    assert fold.train.tolist() == [0, 1, 15, 16]


def test_only_a_transductive_fold_offers_its_test_trials_unlabelled():
    for fold in folds_of(f"protocol=loso {TRANSDUCTIVE}", table_of()):
        assert fold.unlabelled.tolist() == fold.test.tolist()
    for fold in folds_of("protocol=loso objective=[domain]", table_of()):
        assert not len(fold.unlabelled)


@pytest.mark.parametrize("n_splits", [1, 3])
def test_a_search_adapts_to_its_validation_trials_and_never_pretrains_on_them(n_splits):
    fold, inner = inner_of(f"pretrain=pooled {TRANSDUCTIVE}", table_of(), n_splits)
    assert len(inner) == n_splits
    for part in inner:
        assert part.unlabelled.tolist() == part.val.tolist()
        assert set(part.pretrain) == set(fold.pretrain) - set(part.val) != set(fold.pretrain)


def test_a_search_across_subjects_validates_on_each_subject_unseen():
    table = table_of()
    _, inner = inner_of("protocol=loso", table, 3)
    assert sorted(s for part in inner for s in values(table, "subject", part.val)) == list("234")
    for part in inner:
        assert not values(table, "subject", part.train) & values(table, "subject", part.val)


def table_of_runs(*runs):
    """Return the table of one session. Each argument spells the labels of one run."""
    cells = [("1", "1", number, label) for number, run in enumerate(runs, 8) for label in run]
    table = pd.DataFrame(cells, columns=["subject", "session", "run", "label"]).astype(str)
    return table.assign(group=table.index, official_test=False, onset=np.nan)


def test_validating_by_run_holds_out_the_latest_runs_that_have_every_class():
    by_run = "protocol.val_by=run protocol.val_fraction=0.2"
    table = table_of_runs(*["abab", "cdcd"] * 3)
    (fold,) = folds_of(f"protocol=final {by_run}", table)
    assert values(table, "run", fold.val) == {"12", "13"} and len(fold.val) == 8
    _, inner = inner_of("protocol=final protocol.val_by=run", table, 5)
    held = [values(table, "run", part.val) for part in inner]
    assert held == [{"8", "9"}, {"10", "11"}, {"12", "13"}]
    table = table_of(subjects=1, sessions=4)
    (fold,) = folds_of(by_run, table)
    assert [values(table, "session", part) for part in (fold.train, fold.val)] == [{*"12"}, {"3"}]


@pytest.mark.parametrize("runs", [["aabbaabb"], ["aaaa", "bbbb", "aaaa"]])
def test_too_few_runs_to_validate_on_are_refused(runs):
    with pytest.raises(UserError, match=r"Set protocol\.val_by=trial"):
        inner_of("protocol=final protocol.val_by=run", table_of_runs(*runs), 1)


@pytest.mark.parametrize("n_splits", [1, 2])
def test_a_shared_search_pretrains_once_on_what_nobody_validates(n_splits, tmp_path):
    (path := tmp_path / "s.yaml").write_text("sweep: {n_trials: 1, space: {optim.lr: [0.1]}}")
    overrides = f"pretrain=pooled data.n_subjects=3 data.n_trials=10 sweep.inner_splits={n_splits}"
    inner = design_search(make_plan(compose([str(path), *overrides.split()]))).validation_folds_for(
        "all"
    )
    assert len(inner) == 3 * n_splits
    for number in range(n_splits):
        parts = inner[number::n_splits]
        everyones = sorted(np.concatenate([part.train for part in parts]))
        assert all(sorted(part.pretrain) == everyones for part in parts)


@pytest.mark.parametrize(("n_splits", "n_missed"), [(1, 2), (6, 0)])
def test_subjects_that_no_drawn_pair_tests_are_named(n_splits, n_missed):
    overrides = f"protocol=l2so protocol.n_splits={n_splits} data.n_subjects=4 data.n_trials=5"
    plan = make_plan(compose(overrides.split()))
    tested = set().union(*(values(plan.trials.table, "subject", f.test) for f in plan.folds))
    named = {c for note in plan.notes if "never drawn" in note for c in note if c.isdigit()}
    assert named == set("1234") - tested and len(named) == n_missed


@pytest.mark.parametrize("came_cut", [True, False])
def test_calibration_counts_trials_and_keeps_all_their_windows(came_cut):
    table = table_of(subjects=1)
    # Neighbours that overlap share a group, and still count as two trials.
    table = table if came_cut else table.assign(onset=table.index * 1.0, group=table.index // 2)
    windows = table.loc[table.index.repeat(5)].reset_index(drop=True)
    calibrating = "pretrain=decoder pretrain.path=d.pt pretrain.calibration_trials="
    (fold,) = folds_of(calibrating + "10", windows)
    assert fold.train.tolist() == [*range(25), *range(75, 100)]
    with pytest.raises(UserError, match="has only 20"):
        folds_of(calibrating + "21", windows)


def test_remembered_folds_are_never_those_of_another_table_or_setting():
    table, options = table_of(), "protocol=within_session protocol.n_splits=2"
    first = folds_of(options, table)
    assert folds_of(f"{options} optim.lr=0.5", table.copy())[0] is first[0]
    regrouped = folds_of(options, table.assign(group=table.index // 2))
    assert set(regrouped[0].test) != set(first[0].test)
    assert len(folds_of(f"{options} pretrain=others", table)[0].pretrain)
