from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from pytest import approx
from scipy import stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.contingency_tables import mcnemar
from statsmodels.stats.multitest import multipletests

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare.figures import rank_cliques

SCORES = np.random.default_rng(0).normal([0.7, 0.72, 0.75, 0.8], [0.02, 0.05, 0.1, 0.03], (9, 4))


def test_paired_tests_match_scipy():
    a, b = SCORES[:, 3], SCORES[:, 2]
    gap, t = st.differences(a, b), stats.ttest_rel(a, b)
    assert st.wilcoxon(gap) == approx(tuple(stats.wilcoxon(a, b)))
    assert st.paired_t(gap) == approx(tuple(t))
    assert st.shapiro(gap) == approx(tuple(stats.shapiro(a - b)))
    assert st.t_interval(gap) == approx(tuple(t.confidence_interval()))
    assert st.cohens_d(gap) == approx(t.statistic / 3)


@pytest.mark.parametrize("n_subjects", [2, 5, 8, 10, 14, 30])
def test_wilcoxon_matches_scipy_where_sizes_tie(n_subjects):
    rng = np.random.default_rng(n_subjects)
    for _ in range(3):
        gap = rng.choice([-3, -1, 1, 2, 3, 3], n_subjects) / 10
        assert st.wilcoxon(np.r_[gap, 0]) == approx(tuple(stats.wilcoxon(gap)), rel=1e-12)


def test_ties_stay_ties():
    a, b = np.array([7, 8, 2, 9, 3, 5]), np.array([6, 7, 3, 6, 4, 5])
    ranks = np.array([2.5, 2.5, 2.5, 5, 2.5])
    sums = np.array([ranks @ signs for signs in product([0, 1], repeat=5)])
    assert st.wilcoxon(st.differences(a / 10, b / 10)) == approx((5, 2 * np.mean(sums <= 5)))
    assert stats.wilcoxon(a / 10, b / 10).statistic != 5
    assert list(st.mean_ranks(np.array([[0.1 + 0.2, 0.3, 0.2]]))) == [1.5, 1.5, 3]


@pytest.mark.filterwarnings("error")
def test_equal_runs_do_not_differ():
    same = np.repeat(SCORES[:, :1], 3, 1)
    assert st.wilcoxon(np.zeros(9)).p == st.friedman(same).p == st.mcnemar(0, 0).p == 1
    undefined = st.paired_t(np.zeros(9)), st.shapiro(np.zeros(9)), st.repeated_anova(same)
    assert np.isnan(undefined).all()


def test_bootstrap_matches_scipy():
    found = stats.bootstrap([SCORES[:, 2]], np.mean, method="percentile", random_state=1)
    assert st.bootstrap_interval(SCORES[:, 2]) == approx(tuple(found.confidence_interval), abs=3e-3)


@pytest.mark.parametrize(("n", "chance"), [(20, 0.5), (120, 0.5), (288, 0.25), (50, 0.7)])
def test_chance_threshold_is_the_last_count_that_is_not_significant(n, chance):
    count = round(n * st.chance_threshold(n, chance))
    at, above = (stats.binomtest(k, n, chance, "greater").pvalue for k in (count, count + 1))
    assert at > 0.05 >= above


@given(hs.lists(hs.floats(0, 1), min_size=1, max_size=8))
def test_holm_matches_statsmodels(p):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gc.collect", lambda: 0)  # statsmodels calls it, at length
        expected = multipletests(p, method="holm")[1]
    assert st.holm([np.nan, *p]) == approx([np.nan, *expected], nan_ok=True)


@given(hs.integers(0, 60), hs.integers(0, 60))
def test_mcnemar_matches_statsmodels(b, c):
    expected = mcnemar([[5, b], [c, 5]], exact=True)
    assert st.mcnemar(b, c) == approx((expected.statistic, expected.pvalue))


def test_anova_matches_statsmodels_and_the_textbook_epsilon():
    long = pd.DataFrame(SCORES).stack().rename_axis(["subject", "run"]).reset_index(name="y")
    expected = AnovaRM(long, "y", "subject", ["run"]).fit().anova_table.iloc[0]
    assert st.repeated_anova(SCORES) == approx((expected["F Value"], expected["Pr > F"]))
    centre = np.eye(4) - 1 / 4
    values = np.linalg.eigvalsh(centre @ np.cov(SCORES.T) @ centre)
    epsilon = values.sum() ** 2 / (3 * np.square(values).sum())
    p = stats.f.sf(expected["F Value"], 3 * epsilon, 24 * epsilon)
    assert st.repeated_anova(SCORES, corrected=True).p == approx(p)


def test_friedman_follows_its_formula():
    ranks = st.mean_ranks(SCORES)
    chi2 = 12 * 9 / 20 * (np.square(ranks).sum() - 25)
    assert st.friedman(SCORES) == approx((chi2, stats.chi2.sf(chi2, 3)))


def test_nemenyi_matches_demsar():
    """Demšar (2006): four classifiers on fourteen data sets."""
    gap = st.critical_difference(14, 4)
    assert gap == approx(2.569 * np.sqrt(20 / 84), abs=1e-3)
    assert st.nemenyi(gap, 14, 4).p == approx(0.05)
    assert st.nemenyi(0.5, 16, 2).p == approx(2 * stats.norm.sf(2))  # two runs: the sign test's z


def test_cliques_are_the_longest_stretches():
    assert rank_cliques(np.array([1, 1.5, 2.2, 2.4, 5]), 1) == [(0, 1), (1, 3)]


@pytest.mark.parametrize("n_tests", [1, 3, 6, 15])
def test_subjects_needed_is_the_fewest_that_can_succeed(n_tests):
    n = st.subjects_needed(n_tests)
    enough, too_few = (n_tests * stats.wilcoxon(np.arange(1, k + 1)).pvalue for k in (n, n - 1))
    assert enough < 0.05 <= too_few
