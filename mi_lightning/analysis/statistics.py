"""Statistical tests and intervals on plain arrays. A value that cannot be computed is NaN.

An argument called `difference` holds one paired difference per subject, as `differences` returns
them. An argument called `scores` has the shape (subject, run).
"""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

ALPHA = 0.05
RESAMPLES = 10_000
_MAX_EXACT_SUBJECTS = 13  # With ties and more subjects, scipy uses the normal approximation.
_DECIMALS = 10  # Without rounding, 0.7 - 0.6 and 0.8 - 0.7 would get different ranks.


class TestResult(NamedTuple):
    """The result of a statistical test.

    Attributes:
        statistic: The test statistic, or NaN if the test could not be made.
        p: The p value, or NaN.
    """

    statistic: float = np.nan
    p: float = np.nan


def differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return `a - b`, rounded so that equal differences stay equal despite floating-point error."""
    return np.round(np.subtract(a, b), _DECIMALS)


def mean_by_person(values: np.ndarray) -> np.ndarray:
    """Average each person's values over the tasks, so that a test counts each person once.

    A task is one data set of the report. Two values from the same person are not independent.

    Args:
        values: Shape (task, person), with NaN where a person took no part in a task.

    Returns:
        One value for each person who took part in at least one task.
    """
    present = ~np.isnan(values).all(0)
    return np.asarray(np.nanmean(values[:, present], axis=0)).round(_DECIMALS)


def t_interval(values: np.ndarray, low: float = 0, high: float = 1) -> tuple[float, float]:
    """Return the 95% t interval for the mean of `values`, clipped to `low` and `high`.

    Set `low` and `high` to the possible range of the true mean, such as 0 and 1 for an accuracy.
    The clipped interval then contains the true mean as often as the full interval does.
    """
    if len(values) < 2:
        return np.nan, np.nan
    half_width = stats.t.isf(ALPHA / 2, len(values) - 1) * stats.sem(values)
    return max(np.mean(values) - half_width, low), min(np.mean(values) + half_width, high)


def bootstrap_interval(values: np.ndarray) -> tuple[float, float]:
    """Return the 95% percentile bootstrap interval for the mean of one value per subject."""
    if len(values) < 2:
        return np.nan, np.nan
    means = _resampling_weights(len(values)) @ values
    low, high = np.quantile(means, [ALPHA / 2, 1 - ALPHA / 2])
    return low, high


@lru_cache(maxsize=1)
def _resampling_weights(n_subjects: int) -> np.ndarray:
    """Return each subject's weight in each bootstrap resample, as (resample, subject)."""
    drawn = np.random.default_rng(0).choice(n_subjects, (RESAMPLES, n_subjects))
    return np.array([np.bincount(row, minlength=n_subjects) for row in drawn]) / n_subjects


def chance_threshold(n_trials: int, chance: float) -> float:
    """Return the accuracy that guessing exceeds with a probability of at most 5%.

    Args:
        n_trials: The number of test trials.
        chance: The probability that one guess is right.
    """
    return stats.binom.ppf(1 - ALPHA, n_trials, chance) / n_trials


def wilcoxon(difference: np.ndarray) -> TestResult:
    """Run the two-sided Wilcoxon signed-rank test. Differences of zero are left out."""
    if len(difference) < 2:
        return TestResult()
    nonzero = difference[difference != 0]
    if len(nonzero) < 2:
        return TestResult(0.0, 1.0)
    if len(nonzero) > _MAX_EXACT_SUBJECTS:
        return TestResult(*map(float, stats.wilcoxon(nonzero)))
    # This gives the same exact p as scipy, which takes up to half a second if ranks are tied.
    # Tied ranks can end in .5, so the ranks are doubled to make them integers.
    doubled_ranks = (2 * stats.rankdata(np.abs(nonzero))).astype(int)
    smaller_sum = min(doubled_ranks[nonzero > 0].sum(), doubled_ranks[nonzero < 0].sum())
    # By chance, every subset of the ranks is equally likely to be the one with positive signs.
    n_subsets_by_sum = _count_subset_sums(doubled_ranks)
    p = 2 * n_subsets_by_sum[: smaller_sum + 1].sum() / n_subsets_by_sum.sum()
    return TestResult(statistic=float(smaller_sum / 2), p=min(1.0, float(p)))


def _count_subset_sums(numbers: np.ndarray) -> np.ndarray:
    """Return an array whose entry s counts the subsets of the positive `numbers` that sum to s.

    For [1, 1], the result is [1, 2, 1]: one subset sums to 0, two sum to 1, and one sums to 2.
    """
    counts = np.zeros(numbers.sum() + 1)
    counts[0] = 1  # This is the empty subset.
    for number in numbers:
        # A subset with the sum s either omits this number, or adds it to a sum of s - number.
        counts[number:] = counts[number:] + counts[:-number]
    return counts


def rank_direction(difference: np.ndarray) -> int:
    """Return the direction of Wilcoxon's test, which can differ from the sign of the mean.

    The result is 1 if the positive differences have the larger rank sum, -1 if the negative
    differences do, and 0 if the two sums are equal.
    """
    nonzero = difference[difference != 0]
    return int(np.sign(np.sum(np.sign(nonzero) * stats.rankdata(np.abs(nonzero)))))


def subjects_needed(n_tests: int) -> int:
    """Return how many subjects a Wilcoxon test needs before it can reach significance.

    With n subjects, the smallest possible p is 2 / 2^n. Holm's correction for `n_tests` tests
    multiplies that p by `n_tests`. For example, a single test needs 6 subjects.
    """
    return int(np.log2(2 * n_tests / ALPHA)) + 1


def paired_t(difference: np.ndarray) -> TestResult:
    """Run the two-sided paired t test. It is undefined if all differences are equal."""
    if not np.ptp(difference):
        return TestResult()
    return TestResult(*map(float, stats.ttest_1samp(difference, 0)))


def cohens_d(difference: np.ndarray) -> float:
    """Return Cohen's d for pairs: the mean difference divided by its standard deviation."""
    return np.mean(difference) / np.std(difference, ddof=1) if np.ptp(difference) else np.nan


def shapiro(difference: np.ndarray) -> TestResult:
    """Run the Shapiro-Wilk test of whether the differences are normally distributed."""
    if len(difference) < 3 or not np.ptp(difference):
        return TestResult()
    return TestResult(*map(float, stats.shapiro(difference)))


def holm(p: np.ndarray) -> np.ndarray:
    """Return the p values with Holm's correction. A NaN stays NaN, and is not counted as a test."""
    p = np.asarray(p, float)
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


@lru_cache(maxsize=100_000)  # Many runs make many pairs, but the same counts recur.
def mcnemar(only_a: int, only_b: int) -> TestResult:
    """Apply the exact McNemar test to two training runs that were tested on the same trials.

    Args:
        only_a: The number of trials that only the first run got right.
        only_b: The number of trials that only the second run got right.
    """
    fewer = min(only_a, only_b)
    return TestResult(fewer, min(1.0, 2 * stats.binom.cdf(fewer, only_a + only_b, 0.5)))


def mean_ranks(scores: np.ndarray) -> np.ndarray:
    """Return each training run's mean rank over the subjects.

    `scores` is (subject, training run). The highest score has rank 1.
    """
    return stats.rankdata(-scores.round(_DECIMALS), axis=1).mean(0)


def friedman(scores: np.ndarray) -> TestResult:
    """Apply Friedman's test of whether any training runs differ in `scores` (subject, run)."""
    rounded = scores.round(_DECIMALS)
    if not np.ptp(rounded, axis=1).any():
        return TestResult(0.0, 1.0)
    return TestResult(*map(float, stats.friedmanchisquare(*rounded.T)))


def nemenyi(rank_gap: float, n_subjects: int, n_runs: int) -> TestResult:
    """Compare two training runs with Nemenyi's post-hoc test.

    Args:
        rank_gap: The difference between the two runs' mean ranks.
        n_subjects: The number of subjects over whom the ranks were averaged.
        n_runs: The number of runs that were ranked.
    """
    q = abs(rank_gap) / _rank_error(n_subjects, n_runs)
    with warnings.catch_warnings(action="ignore"):
        return TestResult(q, float(stats.studentized_range.sf(q, n_runs, np.inf)))


def critical_difference(n_subjects: int, n_runs: int) -> float:
    """Return the gap in mean rank at which Nemenyi's test is significant (Demšar 2006).

    `n_runs` is the number of training runs whose scores were ranked for each subject.
    """
    q = stats.studentized_range.isf(ALPHA, n_runs, np.inf)
    return q * _rank_error(n_subjects, n_runs)


def _rank_error(n_subjects: int, n_runs: int) -> float:
    """Return the standard error of a mean rank, as Nemenyi's test uses it.

    The difference between two mean ranks, divided by this value, is the test statistic.

    `n_runs` is the number of training runs that were ranked.
    """
    return np.sqrt(n_runs * (n_runs + 1) / (12 * n_subjects))


def repeated_anova(scores: np.ndarray, corrected: bool = False) -> TestResult:
    """Test whether any of the training runs differ, with a one-way repeated-measures ANOVA.

    Args:
        scores: Shape (subject, training run).
        corrected: Whether to apply the Greenhouse-Geisser correction to the degrees of freedom.
    """
    n_subjects, n_runs = scores.shape
    effects = scores.mean(0) - scores.mean()
    residuals = scores - scores.mean(1, keepdims=True) - effects
    if not residuals.round(_DECIMALS).any():
        return TestResult()
    scatter = residuals.T @ residuals
    f = n_subjects * (n_subjects - 1) * np.square(effects).sum() / np.trace(scatter)
    degrees_of_freedom = (
        np.trace(scatter) ** 2 / np.square(scatter).sum() if corrected else n_runs - 1
    )
    return TestResult(f, stats.f.sf(f, degrees_of_freedom, degrees_of_freedom * (n_subjects - 1)))
