"""Every protocol keeps its test trials apart from all the trials that a fold learns from."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mi_lightning.config.compose import compose
from mi_lightning.data.protocols.folds import folds_overlap, inner_folds, make_folds
from mi_lightning.errors import UserError

WITHIN = [
    "protocol=cross_session",
    "protocol=within_session",
    "protocol=within_session protocol.split=by_run",
    "protocol=within_session protocol.split=chronological protocol.n_splits=2",
    "protocol=within_session protocol.split=by_block",
    "protocol=within_session_40_20_40",
    "protocol=within_subject",
    "protocol=within_subject protocol.split=by_block",
    "protocol=within_subject protocol.split=chronological protocol.n_splits=2",
]
ACROSS = ["protocol=loso", "protocol=l2so", "protocol=subject_split"]


def table_of(subjects=4, sessions=2, blocks=20, windows=1):
    """Return a table in which each session has four runs, and its blocks alternate two classes."""
    cells = product(range(1, subjects + 1), range(1, sessions + 1), range(blocks))
    rows = [
        (str(subject), str(session), str(block * 4 // blocks), group, "ab"[block % 2], False)
        for group, (subject, session, block) in enumerate(cells)
        for _ in range(windows)
    ]
    return pd.DataFrame(
        rows, columns=["subject", "session", "run", "group", "label", "official_test"]
    ).assign(onset=np.nan)


def folds_of(overrides, table):
    return make_folds(compose(overrides.split()), table)


def values(table, column, rows):
    """Return the distinct values that these rows have in a column."""
    return set(table[column].iloc[rows])


tables = st.builds(table_of, st.integers(4, 5), st.just(2), st.integers(18, 25), st.integers(1, 3))


@given(
    tables, st.sampled_from(WITHIN + ACROSS), st.sampled_from([0.01, 0.2, 0.4]), st.integers(0, 99)
)
def test_parts_are_disjoint_and_nothing_crosses(table, protocol, fraction, seed):
    for fold in folds_of(
        f"{protocol} protocol.val_fraction={fraction} protocol.seed={seed}", table
    ):
        parts = fold.train, fold.val, fold.test
        assert all(len(part) for part in parts)
        for a, b in combinations(parts, 2):
            assert not values(table, "group", a) & values(table, "group", b)
            if protocol in ACROSS:
                assert not values(table, "subject", a) & values(table, "subject", b)
        if protocol in WITHIN:
            assert len(values(table, "subject", np.concatenate(parts))) == 1
        if "chronological" in protocol:
            assert fold.train.max() < fold.val.min() and fold.val.max() < fold.test.min()
        for kind, column in {"by_run": "run", "cross_session": "session"}.items():
            if kind in protocol:
                assert not values(table, column, fold.test) & values(
                    table, column, np.r_[fold.train, fold.val]
                )


@given(tables, st.sampled_from([*WITHIN[1:3], "protocol=within_subject", "protocol=loso"]))
def test_cross_validation_tests_every_trial_once(table, protocol):
    folds = folds_of(protocol, table)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(table)))
    assert folds_overlap(folds) and len({fold.name for fold in folds}) == len(folds)


@given(tables, st.sampled_from([*WITHIN[:3], *ACROSS]), st.sampled_from([1, 3]))
def test_a_search_is_given_no_test_trial(table, protocol, n_splits):
    config = compose(protocol.split())
    fold = make_folds(config, table)[0]
    for inner in inner_folds(fold, table, config.protocol, n_splits):
        assert len(inner.val) and not len(inner.test)
        assert sorted(np.r_[inner.train, inner.val]) == sorted(np.r_[fold.train, fold.val])
        assert not values(table, "group", inner.train) & values(table, "group", inner.val)


@settings(max_examples=12)
@given(tables, st.sampled_from(WITHIN), st.sampled_from(["others", "pooled"]))
def test_pretraining_never_sees_the_folds_held_out_trials(table, protocol, kind):
    for fold in folds_of(f"{protocol} protocol.val_fraction=0.2 pretrain={kind}", table):
        assert not np.isin(fold.pretrain, np.r_[fold.val, fold.test]).any()
        expected = table["subject"].nunique() - (kind == "others")
        assert len(values(table, "subject", fold.pretrain)) == expected
        if "cross_session" in protocol:
            assert not values(table, "session", fold.pretrain) & values(table, "session", fold.test)


@pytest.mark.parametrize("protocol", [*ACROSS, "protocol=final"])
def test_across_subjects_a_pool_is_the_folds_own_training_trials(protocol):
    for fold in folds_of(f"{protocol} protocol.val_fraction=0.2 pretrain=pooled", table_of()):
        assert fold.pretrain.tolist() == fold.train.tolist()


def test_calibration_is_the_first_trials_of_each_class():
    fold = folds_of("pretrain=others pretrain.calibration_trials=6", table_of())[0]
    assert fold.train.tolist() == list(range(6)) and len(fold.pretrain) == 3 * 20


def test_the_papers_splits():
    table = table_of(subjects=15, sessions=1)
    assert (
        len({frozenset(values(table, "subject", f.test)) for f in folds_of("protocol=l2so", table)})
        == 105
    )
    subsets = [
        [f.name for f in folds_of(f"protocol=l2so protocol.n_splits=7 protocol.seed={s}", table)]
        for s in (0, 0, 1)
    ]
    assert len(subsets[0]) == 7 and subsets[0] == subsets[1] != subsets[2]
    (fold,) = folds_of("protocol=subject_split", table)
    assert [len(values(table, "subject", part)) for part in (fold.train, fold.val, fold.test)] == [
        10,
        3,
        2,
    ]
    folds = folds_of("protocol=within_session_40_20_40", table_of(1, 1, 100))
    assert [[len(f.train), len(f.val), len(f.test)] for f in folds] == [[40, 20, 40]] * 5


def test_validation_is_never_empty_with_two_subjects():
    assert all(
        len(f.val) for f in folds_of("protocol=loso protocol.val_fraction=0.01", table_of(2))
    )


@pytest.mark.parametrize(
    ("overrides", "train", "test"),
    [
        ("", "123", "45"),
        ("protocol.train_sessions=[1,2]", "12", "45"),
        ("protocol.test_sessions=4", "1235", "4"),
        ("protocol.train_sessions=[1,2] protocol.test_sessions=[3]", "12", "3"),
    ],
)
def test_the_official_split_is_the_default(overrides, train, test):
    table = table_of(1, 5)
    table["official_test"] = table["session"] > "3"
    (fold,) = folds_of(overrides, table)
    assert (values(table, "session", fold.train), values(table, "session", fold.test)) == (
        set(train),
        set(test),
    )


@pytest.mark.parametrize(
    ("overrides", "shape", "message"),
    [
        ("protocol.test_sessions=[session_T]", (2, 2), "Choose from: 1, 2"),
        ("protocol=loso protocol.train_sessions=[3]", (2, 2), "Choose from: 1, 2"),
        ("protocol.train_sessions=[1] protocol.test_sessions=[1,2]", (2, 2), "both train and test"),
        ("", (2, 1), "Try protocol=within_session"),
        ("protocol=l2so", (2, 1), "at least 3 subjects"),
        ("protocol=l2so protocol.n_splits=4", (3, 1), "only 3 pairs"),
        ("protocol=l2so", (300, 1, 2), "limit of 20,000 folds"),
        ("protocol=within_session protocol.n_splits=11", (1, 1), "can make at most 10"),
        ("pretrain=others", (1, 2), "more than one subject"),
    ],
)
def test_impossible_splits_are_refused(overrides, shape, message):
    with pytest.raises(UserError, match=message):
        folds_of(overrides, table_of(*shape))


def test_within_subject_trains_and_tests_on_every_session_of_one_subject():
    table = table_of(subjects=2, sessions=2, blocks=50)
    keys = "protocol.n_splits=1 protocol.test_fraction=0.2 protocol.val_fraction=0.2"
    folds = folds_of(f"protocol=within_subject {keys}", table)
    assert [fold.name for fold in folds] == ["subject-1_split-1", "subject-2_split-1"]
    for fold in folds:
        assert (len(fold.train), len(fold.val), len(fold.test)) == (60, 20, 20)
        for part in fold.train, fold.test:
            assert values(table, "session", part) == {"1", "2"}


def test_pooled_sessions_keep_apart_their_runs_of_the_same_number():
    table = table_of(subjects=1, sessions=2)
    folds = folds_of("protocol=within_subject protocol.split=by_run", table)
    tested = [table.iloc[fold.test].value_counts(["session", "run"]).to_dict() for fold in folds]
    assert tested == [{run: 5} for run in product("12", "0123")]
