"""Tests and intervals on plain arrays. What cannot be computed is NaN."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

ALPHA = 0.05
RESAMPLES = 10_000
_MOST_EXACT_WITH_TIES = 13  # subjects; beyond them scipy uses the normal approximation
_DECIMALS = 10  # 0.7 - 0.6 and 0.8 - 0.7 differ as floats, and would be ranked apart


class Outcome(NamedTuple):
    statistic: float = np.nan
    p: float = np.nan


def differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.round(np.subtract(a, b), _DECIMALS)


def mean_by_person(values: np.ndarray) -> np.ndarray:
    """From (task, person), with NaN where a person took no part, one value for each person.

    A person's tasks are averaged, since they are not independent. People without any are left out.
    """
    present = ~np.isnan(values).all(0)
    return np.asarray(np.nanmean(values[:, present], axis=0)).round(_DECIMALS)


def t_interval(values: np.ndarray, low: float = 0, high: float = 1) -> tuple[float, float]:
    """Cut to the range that the mean must lie in, which costs it no coverage."""
    if len(values) < 2:
        return np.nan, np.nan
    half = stats.t.isf(ALPHA / 2, len(values) - 1) * stats.sem(values)
    return max(np.mean(values) - half, low), min(np.mean(values) + half, high)


def bootstrap_interval(values: np.ndarray) -> tuple[float, float]:
    """Percentiles of the mean of resampled subjects."""
    if len(values) < 2:
        return np.nan, np.nan
    means = _resampling_weights(len(values)) @ values
    low, high = np.quantile(means, [ALPHA / 2, 1 - ALPHA / 2])
    return low, high


@lru_cache(maxsize=1)
def _resampling_weights(n_subjects: int) -> np.ndarray:
    """(resample, subject): each subject's share of each resample."""
    drawn = np.random.default_rng(0).choice(n_subjects, (RESAMPLES, n_subjects))
    return np.array([np.bincount(row, minlength=n_subjects) for row in drawn]) / n_subjects


def chance_threshold(n_trials: int, chance: float) -> float:
    """The accuracy that guessing exceeds at most one time in twenty."""
    return stats.binom.ppf(1 - ALPHA, n_trials, chance) / n_trials


def wilcoxon(difference: np.ndarray) -> Outcome:
    """Two-sided, without the subjects who tie."""
    if len(difference) < 2:
        return Outcome()
    moved = difference[difference != 0]
    if len(moved) < 2:
        return Outcome(0.0, 1.0)
    if len(moved) > _MOST_EXACT_WITH_TIES:
        return Outcome(*map(float, stats.wilcoxon(moved)))
    # If sizes tie, scipy tries every choice of signs in turn, which takes up to half a second.
    # Counting the choices that give each rank sum has the same result. Doubled ranks are whole.
    ranks = (2 * stats.rankdata(np.abs(moved))).astype(int)
    ways = np.zeros(ranks.sum() + 1)
    ways[0] = 1
    for rank in ranks:
        ways[rank:] = ways[rank:] + ways[:-rank]
    smaller = min(ranks[moved > 0].sum(), ranks[moved < 0].sum())
    return Outcome(float(smaller / 2), min(1.0, float(2 * ways[: smaller + 1].sum() / ways.sum())))


def rank_direction(difference: np.ndarray) -> int:
    """The side that Wilcoxon's test favours: 1, -1 or 0. The mean may favour the other."""
    moved = difference[difference != 0]
    return int(np.sign(np.sum(np.sign(moved) * stats.rankdata(np.abs(moved)))))


def subjects_needed(n_tests: int) -> int:
    """The fewest with whom Wilcoxon's smallest p, 2 / 2^n, survives Holm's correction."""
    return int(np.log2(2 * n_tests / ALPHA)) + 1


def paired_t(difference: np.ndarray) -> Outcome:
    if not np.ptp(difference):
        return Outcome()
    return Outcome(*map(float, stats.ttest_1samp(difference, 0)))


def cohens_d(difference: np.ndarray) -> float:
    """For pairs: the mean difference over its standard deviation."""
    return np.mean(difference) / np.std(difference, ddof=1) if np.ptp(difference) else np.nan


def shapiro(difference: np.ndarray) -> Outcome:
    if len(difference) < 3 or not np.ptp(difference):
        return Outcome()
    return Outcome(*map(float, stats.shapiro(difference)))


def holm(p: np.ndarray) -> np.ndarray:
    p = np.asarray(p, float)
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


@lru_cache(maxsize=100_000)  # many runs make many pairs, but the counts repeat
def mcnemar(only_a: int, only_b: int) -> Outcome:
    """Exact, from the numbers of trials that just one of two runs got right."""
    fewer = min(only_a, only_b)
    return Outcome(fewer, min(1.0, 2 * stats.binom.cdf(fewer, only_a + only_b, 0.5)))


def mean_ranks(scores: np.ndarray) -> np.ndarray:
    """Of the columns of (subject, run); the highest score ranks first."""
    return stats.rankdata(-scores.round(_DECIMALS), axis=1).mean(0)


def friedman(scores: np.ndarray) -> Outcome:
    rounded = scores.round(_DECIMALS)
    if not np.ptp(rounded, axis=1).any():
        return Outcome(0.0, 1.0)
    return Outcome(*map(float, stats.friedmanchisquare(*rounded.T)))


def nemenyi(rank_gap: float, n_subjects: int, n_runs: int) -> Outcome:
    q = abs(rank_gap) / _rank_error(n_subjects, n_runs)
    with warnings.catch_warnings(action="ignore"):
        return Outcome(q, float(stats.studentized_range.sf(q, n_runs, np.inf)))


def critical_difference(n_subjects: int, n_runs: int) -> float:
    """The gap in mean rank that Nemenyi's test calls significant (Demšar 2006)."""
    q = stats.studentized_range.isf(ALPHA, n_runs, np.inf)
    return q * _rank_error(n_subjects, n_runs)


def _rank_error(n_subjects: int, n_runs: int) -> float:
    return np.sqrt(n_runs * (n_runs + 1) / (12 * n_subjects))


def repeated_anova(scores: np.ndarray, corrected: bool = False) -> Outcome:
    """One-way, on (subject, run). `corrected` applies Greenhouse and Geisser's epsilon."""
    n, k = scores.shape
    effects = scores.mean(0) - scores.mean()
    residuals = scores - scores.mean(1, keepdims=True) - effects
    if not residuals.round(_DECIMALS).any():
        return Outcome()
    scatter = residuals.T @ residuals
    f = n * (n - 1) * np.square(effects).sum() / np.trace(scatter)
    freedom = np.trace(scatter) ** 2 / np.square(scatter).sum() if corrected else k - 1
    return Outcome(f, stats.f.sf(f, freedom, freedom * (n - 1)))
