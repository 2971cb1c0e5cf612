"""The tests on a group of paired runs, and what they show."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare import cautions
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import counted
from mi_lightning.errors import listing

TEST_COLUMNS = ["a", "b", "test", "statistic", "p", "p_holm"]


@dataclass
class Comparison:
    """The results hold the subjects that all of them share. A pair may share more: see `gap`."""

    results: Sequence[Result]  # in the order given; the first is the reference of an ablation

    @cached_property
    def ranked(self) -> list[Result]:
        return sorted(self.results, key=lambda result: -round(result.accuracy.mean(), 10))

    @cached_property
    def accuracy(self) -> np.ndarray:
        """(subject, run), as ranked."""
        return np.stack([result.accuracy for result in self.ranked], 1)

    @cached_property
    def subjects(self) -> list[str]:
        return list(self.results[0].scores.index)

    @property
    def pairs(self) -> list[tuple[Result, Result]]:
        """In the order given, so that which is `a` does not depend on the scores."""
        return list(combinations(self.results, 2))

    @cached_property
    def has_uneven_subjects(self) -> bool:
        return any(len(result.all_scores) > len(self.subjects) for result in self.results)

    def gap(self, a: Result, b: Result) -> np.ndarray:
        """The accuracy of `a` minus that of `b`, in every subject whom both tested."""
        if not self.has_uneven_subjects:
            return st.differences(a.accuracy, b.accuracy)
        first, second = a.all_scores["accuracy"].align(b.all_scores["accuracy"], join="inner")
        return st.differences(first.to_numpy(), second.to_numpy())

    @property
    def has_omnibus(self) -> bool:
        return len(self.results) > 2 and len(self.subjects) > 1

    @cached_property
    def tests(self) -> pd.DataFrame:
        """On accuracy. Holm's correction runs over the pairs, for each test apart."""
        rows = []
        n, k = self.accuracy.shape
        ranks = dict(zip(self.ranked, st.mean_ranks(self.accuracy), strict=True))
        for a, b in self.pairs if n > 1 else ():
            gap = self.gap(a, b)
            found = {
                "wilcoxon": st.wilcoxon(gap),
                "paired_t": st.paired_t(gap),
                "shapiro": st.shapiro(gap),
                "cohens_d": st.Outcome(st.cohens_d(gap)),
            }
            if self.has_omnibus:
                found["nemenyi"] = st.nemenyi(ranks[a] - ranks[b], n, k)
            rows += [(a.name, b.name, test, *outcome) for test, outcome in found.items()]
        if self.has_omnibus:
            found = {
                "friedman": st.friedman(self.accuracy),
                "rm_anova": st.repeated_anova(self.accuracy),
                "rm_anova_gg": st.repeated_anova(self.accuracy, corrected=True),
            }
            everyone = "; ".join(result.name for result in self.results)
            rows += [(everyone, "", test, *outcome) for test, outcome in found.items()]
        table = pd.DataFrame(rows, columns=TEST_COLUMNS[:-1]).assign(p_holm=np.nan)
        for test in ("wilcoxon", "paired_t"):
            own = table["test"] == test
            table.loc[own, "p_holm"] = st.holm(table["p"][own])
        if n == 1 and self.pairs:
            return self.mcnemar.assign(test="mcnemar")[TEST_COLUMNS]
        return table

    @cached_property
    def mcnemar(self) -> pd.DataFrame:
        """A trial counts once: as right or wrong by most of the seeds and folds that tested it."""
        rows = []
        for a, b in self.pairs:
            counts = zip(self.subjects, self._only_right(a, b), self._only_right(b, a), strict=True)
            for subject, only_a, only_b in counts:
                rows.append((a.name, b.name, subject, only_a, only_b, *st.mcnemar(only_a, only_b)))
        columns = ["a", "b", "subject", "only_a", "only_b", "statistic", "p"]
        table = pd.DataFrame(rows, columns=columns)
        return table.assign(p_holm=st.holm(table["p"]))

    def _only_right(self, a: Result, b: Result) -> np.ndarray:
        """For each subject, how many trials `a` mostly gets right and `b` mostly wrong."""
        only_a = (a.share_right.to_numpy() > 0.5) & (b.share_right.to_numpy() < 0.5)
        return np.bincount(self._subject_of_trial[only_a], minlength=len(self.subjects))

    @cached_property
    def _subject_of_trial(self) -> np.ndarray:
        """Paired runs test the same trials, so each `share_right` lists them in the same order."""
        subjects = self.results[0].share_right.index.get_level_values("subject")
        return pd.Index(self.subjects).get_indexer(subjects)

    def outcomes(self, test: str) -> pd.DataFrame:
        return self.tests[self.tests["test"] == test].set_index(["a", "b"])

    @property
    def is_unbalanced(self) -> bool:
        return self.results[0].beside_chance.unbalanced  # all of them test the same trials

    @property
    def verdict(self) -> str:
        """What the test that suits the design shows. A win that needs no signal is named so."""
        winners = {winner for winner, _ in self.wins}
        doubts = [cautions.empty_win(result) for result in self.ranked if result in winners]
        return " ".join([self._test_verdict(), *filter(None, doubts)])

    def _test_verdict(self) -> str:
        (n, k), best = self.accuracy.shape, self.ranked[0]
        if k == 1:
            above = (st.differences(best.accuracy, best.chance["chance_threshold"]) > 0).sum()
            return (
                f"{best.label} averages {best.accuracy.mean():.1%} and is above the chance "
                f"threshold in {above} of {counted(n, 'subject')} (binomial tests, p < 0.05)."
            )
        if k == 2:
            return self._verdict_on_two()
        if n == 1:
            return f"In this one subject, {self._winners()} (McNemar's test with Holm)."
        if self.has_uneven_subjects:
            return (
                "By Wilcoxon tests with Holm's correction, each on the subjects that the pair "
                f"shares, {self._winners()}."
            )
        p = self.outcomes("friedman")["p"].item()
        test = f"Friedman test, {n} subjects, {p_equals(p)}"
        if p >= st.ALPHA:
            return (
                f"{best.label} has the highest mean, {best.accuracy.mean():.1%}, but the {k} "
                f"methods do not differ significantly in accuracy ({test})."
            )
        return (
            f"The {k} methods differ in accuracy ({test}); by Wilcoxon tests with Holm's "
            f"correction, {self._winners()}."
        )

    def direction(self, a: Result, b: Result) -> int:
        """1 if the leading test favours `a`, -1 if `b`, and 0 if neither."""
        if len(self.subjects) > 1:
            return st.rank_direction(self.gap(a, b))
        return int(np.sign(self._only_right(a, b).sum() - self._only_right(b, a).sum()))

    def favoured(self, a: Result, b: Result) -> Result | None:
        return {1: a, 0: None, -1: b}[self.direction(a, b)]

    @cached_property
    def wins(self) -> list[tuple[Result, Result]]:
        """The winner and the loser of each pair that the leading test tells apart."""
        if not self.pairs:
            return []
        p = self.outcomes("wilcoxon" if len(self.subjects) > 1 else "mcnemar")["p_holm"].to_dict()
        differ = [(a, b) for a, b in self.pairs if p[a.name, b.name] < st.ALPHA]
        return [(a, b) if self.favoured(a, b) is a else (b, a) for a, b in differ]

    def _verdict_on_two(self) -> str:
        (a, b), n = self.ranked, len(self.subjects)
        p = self.outcomes("wilcoxon" if n > 1 else "mcnemar")["p"].item()
        test = f"Wilcoxon signed-rank test, {n} subjects" if n > 1 else "McNemar's test"
        significance = f"{'' if p < st.ALPHA else 'not '}significant ({test}, {p_equals(p)})"
        if self.favoured(a, b) is b:
            gap = st.differences(b.accuracy, a.accuracy)
            where = f"in {(gap > 0).sum()} of {n} subjects" if n > 1 else "trial by trial"
            return (
                f"The test favours {b.label}, which is ahead of {a.label} {where}; that is "
                f"{significance}. The means disagree: {self._mean_lead(a, b)}."
            )
        ahead = (st.differences(a.accuracy, b.accuracy) > 0).sum()
        where = f"on average, and ahead in {ahead} of {n}" if n > 1 else "in this subject"
        return f"{self._mean_lead(a, b)} {where}; the difference is {significance}."

    def _mean_lead(self, a: Result, b: Result) -> str:
        gap = self.gap(a, b).mean()
        relation = f"is {100 * gap:.1f} points above" if gap > 1e-9 else "ties with"
        return f"{a.label} {relation} {b.label}"

    def _winners(self) -> str:
        wins = set(self.wins)
        beaten = {a: [b.label for b in self.ranked if (a, b) in wins] for a in self.ranked}
        claims = [f"{a.label} beats {listing(others, 4)}" for a, others in beaten.items() if others]
        return "; ".join(claims) or "no single pair differs significantly"

    @property
    def cautions(self) -> list[str]:
        """All that must be said beside the verdict."""
        n_subjects = len(self.subjects)
        if self.has_uneven_subjects:
            n_subjects = max((len(self.gap(a, b)) for a, b in self.pairs), default=n_subjects)
        return [
            *cautions.on_scores(self.ranked),
            *self._doubtful_wins(),
            *cautions.on_too_few_subjects(n_subjects, len(self.pairs)),
            *cautions.on_fairness(self.results),
        ]

    def _doubtful_wins(self) -> list[str]:
        notes = []
        reversed_wins = [
            f"{winner.label} over {loser.label}"
            for winner, loser in (self.wins if self.is_unbalanced else [])
            if winner.balanced_accuracy.mean() <= loser.balanced_accuracy.mean()
        ]
        if reversed_wins:
            notes.append(
                f"Balanced accuracy does not bear out the win of {listing(reversed_wins, 4)}."
            )
        for winner, loser in self.wins if len(self.results) > 2 else ():
            if self.gap(winner, loser).mean() <= 0:
                notes.append(
                    f"The test favours {winner.label}, but the means disagree: "
                    f"{self._mean_lead(loser, winner)}. Look at the single subjects and seeds."
                )
        return notes


def p_equals(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
