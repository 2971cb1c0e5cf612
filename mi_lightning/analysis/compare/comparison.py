"""Tests whether training runs on one data set differ in score, and puts the result in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare.cautions import (
    caution_on_chance_level_win,
    cautions_on_fairness,
    cautions_on_scores,
    cautions_on_too_few_subjects,
)
from mi_lightning.analysis.compare.wording import format_p, join_with_and
from mi_lightning.analysis.results import Result

TEST_COLUMNS = ["a", "b", "test", "statistic", "p", "p_holm"]
_TestRow = tuple[str, str, str, float, float]  # These are the TEST_COLUMNS without p_holm.


@dataclass
class Comparison:
    """Statistical tests that compare the scores of training runs with the same test trials.

    The main test is Wilcoxon's signed-rank test over subjects. With one subject, it is McNemar's
    test over trials.

    Attributes:
        results: The runs in the order given, each limited to the subjects that all the runs tested.
            Two of the runs may have more subjects in common, and their paired tests use all of
            these. The first run is the reference in the figure of differences.
    """

    results: Sequence[Result]

    @cached_property
    def ranked(self) -> list[Result]:
        """The results from the highest mean accuracy to the lowest."""
        return sorted(self.results, key=lambda result: -round(result.accuracy.mean(), 10))

    @cached_property
    def accuracy(self) -> np.ndarray:
        """The accuracies as (subject, training run), with the highest mean accuracy first."""
        return np.stack([result.accuracy for result in self.ranked], 1)

    @cached_property
    def subjects(self) -> list[str]:
        """The subjects that all the runs tested."""
        return list(self.results[0].scores.index)

    @property
    def pairs(self) -> list[tuple[Result, Result]]:
        """Every pair of results. Each pair is in the order of `results`, not in order of score."""
        return list(combinations(self.results, 2))

    @cached_property
    def subjects_differ(self) -> bool:
        """Whether some run tested a subject that another did not."""
        n_shared_subjects = len(self.subjects)
        # `all_scores` has one row for each subject that the run tested.
        return any(len(result.all_scores) > n_shared_subjects for result in self.results)

    def accuracy_differences(self, a: Result, b: Result) -> np.ndarray:
        """Return the accuracy of `a` minus that of `b`, for each subject that both tested."""
        if not self.subjects_differ:
            return st.differences(a.accuracy, b.accuracy)
        first, second = a.all_scores["accuracy"].align(b.all_scores["accuracy"], join="inner")
        return st.differences(first.to_numpy(), second.to_numpy())

    @property
    def allows_friedman_test(self) -> bool:
        """Whether there are enough runs and subjects for the Friedman test and the ANOVA."""
        return len(self.results) > 2 and len(self.subjects) > 1

    @cached_property
    def tests(self) -> pd.DataFrame:
        """A table of all statistical tests on accuracy, with the columns `TEST_COLUMNS`.

        With one subject, each pair of training runs gets McNemar's test. With more subjects, each
        pair gets several paired tests, and three or more runs are also tested all together.

        Holm's correction covers all pairs, separately for the Wilcoxon tests and the t tests.
        """
        if len(self.subjects) == 1 and self.pairs:
            return self.mcnemar.assign(test="mcnemar")[TEST_COLUMNS]
        rows = self._pairwise_rows()
        if self.allows_friedman_test:
            rows += self._friedman_and_anova_rows()
        table = pd.DataFrame(rows, columns=TEST_COLUMNS[:-1]).assign(p_holm=np.nan)
        for test in ("wilcoxon", "paired_t"):
            is_this_test = table["test"] == test
            table.loc[is_this_test, "p_holm"] = st.holm(table["p"][is_this_test])
        return table

    def _pairwise_rows(self) -> list[_TestRow]:
        """Compare each pair of training runs, with paired tests on the subjects' accuracies."""
        n_subjects, n_runs = self.accuracy.shape
        ranks = dict(zip(self.ranked, st.mean_ranks(self.accuracy), strict=True))
        rows = []
        for a, b in self.pairs:
            differences = self.accuracy_differences(a, b)
            outcomes = {
                "wilcoxon": st.wilcoxon(differences),
                "paired_t": st.paired_t(differences),
                "shapiro": st.shapiro(differences),
                "cohens_d": st.TestResult(st.cohens_d(differences)),
            }
            if self.allows_friedman_test:  # Nemenyi's test is the follow-up to Friedman's test.
                outcomes["nemenyi"] = st.nemenyi(ranks[a] - ranks[b], n_subjects, n_runs)
            rows += [(a.name, b.name, test, *outcome) for test, outcome in outcomes.items()]
        return rows

    def _friedman_and_anova_rows(self) -> list[_TestRow]:
        """Return table rows for Friedman's test and the ANOVA, which ask if any runs differ."""
        outcomes = {
            "friedman": st.friedman(self.accuracy),
            "rm_anova": st.repeated_anova(self.accuracy),
            # This repeated-measures ANOVA has the Greenhouse-Geisser (gg) correction.
            "rm_anova_gg": st.repeated_anova(self.accuracy, corrected=True),
        }
        # Other rows name a pair of runs in the columns "a" and "b". These tests cover all runs.
        column_a = "; ".join(result.name for result in self.results)
        column_b = ""
        return [(column_a, column_b, test, *outcome) for test, outcome in outcomes.items()]

    @cached_property
    def mcnemar(self) -> pd.DataFrame:
        """McNemar's test for each pair of training runs in each subject, with one row per test.

        Holm's correction covers all rows.

        A trial counts once. It is right or wrong by the majority of the seeds and folds that tested
        it.
        """
        rows = []
        for a, b in self.pairs:
            only_a_counts = self._count_only_first_correct(a, b)
            only_b_counts = self._count_only_first_correct(b, a)
            counts = zip(self.subjects, only_a_counts, only_b_counts, strict=True)
            for subject, only_a, only_b in counts:
                rows.append((a.name, b.name, subject, only_a, only_b, *st.mcnemar(only_a, only_b)))
        columns = ["a", "b", "subject", "only_a", "only_b", "statistic", "p"]
        table = pd.DataFrame(rows, columns=columns)
        return table.assign(p_holm=st.holm(table["p"]))

    def _count_only_first_correct(self, a: Result, b: Result) -> np.ndarray:
        """Count, for each subject, the trials that `a` gets right and `b` gets wrong.

        A trial with several predictions, from several seeds or folds, is judged by their majority.
        """
        only_a = (a.fraction_correct.to_numpy() > 0.5) & (b.fraction_correct.to_numpy() < 0.5)
        return np.bincount(self._subject_of_trial[only_a], minlength=len(self.subjects))

    @cached_property
    def _subject_of_trial(self) -> np.ndarray:
        """The index of each trial's subject. All the runs list their trials in the same order."""
        subjects = self.results[0].fraction_correct.index.get_level_values("subject")
        return pd.Index(self.subjects).get_indexer(subjects)

    def outcomes(self, test: str) -> pd.DataFrame:
        """Return the rows of `self.tests` for one statistical test, such as "wilcoxon".

        The index is (a, b), the names of the two training runs that a row compares.
        """
        return self.tests[self.tests["test"] == test].set_index(["a", "b"])

    @property
    def is_unbalanced(self) -> bool:
        """Whether the classes are unbalanced in the test trials, which are the same in all runs."""
        return self.results[0].versus_chance.unbalanced

    @property
    def conclusion(self) -> str:
        """The conclusion of the statistical tests, in words.

        A caution is added for any winner whose accuracy is near chance.
        """
        winners = {winner for winner, _ in self.wins}
        doubts = [
            caution_on_chance_level_win(result) for result in self.ranked if result in winners
        ]
        return " ".join([self._test_verdict(), *filter(None, doubts)])

    def _test_verdict(self) -> str:
        """Describe the outcome in words.

        The numbers of runs and subjects decide which test is used.
        """
        n_subjects, n_runs = self.accuracy.shape
        best = self.ranked[0]
        if n_runs == 1:
            n_above = (st.differences(best.accuracy, best.chance["chance_threshold"]) > 0).sum()
            if n_subjects > 1:
                finding = (
                    f"above the chance threshold in {n_above} of {n_subjects} subjects (binomial "
                    "tests at the 5% level)"
                )
            else:
                relation = "above" if n_above else "not above"
                finding = (
                    f"{relation} the chance threshold (one subject, binomial test at the 5% level)"
                )
            return (
                f"The method '{best.label}' has a mean accuracy of {best.accuracy.mean():.1%}. It "
                f"is {finding}."
            )
        if n_runs == 2:
            return self._verdict_on_two()
        if n_subjects == 1:
            return (
                f"In this one subject, {self._describe_wins()} (McNemar's test with Holm's "
                "correction)."
            )
        if self.subjects_differ:
            return (
                f"By Wilcoxon tests with Holm's correction, {self._describe_wins()}. Each pair of "
                "methods is compared on the subjects that both methods were tested on."
            )
        p = self.outcomes("friedman")["p"].item()
        test = f"Friedman test, {n_subjects} subjects, {format_p(p)}"
        if p >= st.ALPHA:
            return (
                f"The method '{best.label}' has the highest mean, {best.accuracy.mean():.1%}, but "
                f"the {n_runs} methods do not differ significantly in accuracy ({test})."
            )
        return (
            f"The {n_runs} methods differ in accuracy ({test}); by Wilcoxon tests with Holm's "
            f"correction, {self._describe_wins()}."
        )

    def direction(self, a: Result, b: Result) -> int:
        """Return 1 if the main test favours `a`, -1 if it favours `b`, and 0 if neither.

        The main test is Wilcoxon's signed-rank test, or McNemar's test if there is one subject.
        """
        if len(self.subjects) > 1:
            return st.rank_direction(self.accuracy_differences(a, b))
        n_only_a_correct = self._count_only_first_correct(a, b).sum()
        n_only_b_correct = self._count_only_first_correct(b, a).sum()
        return int(np.sign(n_only_a_correct - n_only_b_correct))

    def favoured(self, a: Result, b: Result) -> Result | None:
        """Return the result that the main test favours, even if the test is not significant.

        The main test is Wilcoxon's signed-rank test, or McNemar's test if there is one subject.

        Return None if the test favours neither result.
        """
        direction = self.direction(a, b)
        if direction == 0:
            return None
        return a if direction > 0 else b

    @cached_property
    def wins(self) -> list[tuple[Result, Result]]:
        """The (winner, loser) of each pair that differs significantly after Holm's correction."""
        if not self.pairs:
            return []
        p = self.outcomes("wilcoxon" if len(self.subjects) > 1 else "mcnemar")["p_holm"].to_dict()
        differ = [(a, b) for a, b in self.pairs if p[a.name, b.name] < st.ALPHA]
        return [(a, b) if self.favoured(a, b) is a else (b, a) for a, b in differ]

    def _verdict_on_two(self) -> str:
        """Say which of two runs is better, and whether the difference is significant."""
        higher_mean, lower_mean = self.ranked
        n_subjects = len(self.subjects)
        if n_subjects > 1:
            p = self.outcomes("wilcoxon")["p"].item()
            test = f"Wilcoxon signed-rank test, {n_subjects} subjects"
        else:
            p = self.outcomes("mcnemar")["p"].item()
            test = "McNemar's test"
        judgement = "significant" if p < st.ALPHA else "not significant"
        significance = f"{judgement} ({test}, {format_p(p)})"
        # This is text such as "'eegnet' is 2.1 points above 'svm'".
        mean_difference = self._describe_mean_difference(higher_mean, lower_mean)

        # The tests use ranks or counts of trials, so they can favour the run with the lower mean.
        if self.favoured(higher_mean, lower_mean) is lower_mean:
            if n_subjects > 1:
                n_ahead = (st.differences(lower_mean.accuracy, higher_mean.accuracy) > 0).sum()
                how_ahead = f"in {n_ahead} of {n_subjects} subjects"
                reason = "ranks the subjects' differences, so extreme scores affect it less"
            else:
                how_ahead = "in the number of trials that it gets right"
                reason = (
                    "counts each trial once. If several seeds or folds predicted a trial, the "
                    "trial is right if most of these predictions are right"
                )
            return (
                f"The statistical test favours the method '{lower_mean.label}', which is ahead of "
                f"'{higher_mean.label}' {how_ahead}. This result is {significance}. But in mean "
                f"accuracy, {mean_difference}. The test can disagree with the means, because it "
                f"{reason}."
            )
        if n_subjects > 1:
            n_ahead = (st.differences(higher_mean.accuracy, lower_mean.accuracy) > 0).sum()
            return (
                f"The method {mean_difference} on average, and is ahead in {n_ahead} of "
                f"{n_subjects} subjects. The difference is {significance}."
            )
        return (
            f"In this one subject, the method {mean_difference}. The difference is {significance}."
        )

    def _describe_mean_difference(self, a: Result, b: Result) -> str:
        """Describe the difference in mean accuracy, as in "'a' is 2.1 points above 'b'".

        Points are percentage points. The mean of `a` must not be below the mean of `b`.
        """
        difference = self.accuracy_differences(a, b).mean()
        relation = f"is {100 * difference:.1f} points above" if difference > 1e-9 else "ties with"
        return f"'{a.label}' {relation} '{b.label}'"

    def _describe_wins(self) -> str:
        """List the significant wins, as in "the method 'a' beats 'b' and 'c'; 'b' beats 'c'"."""
        wins = set(self.wins)
        if not wins:
            return "no pair of methods differs significantly"
        claims = []
        for winner in self.ranked:
            losers = [f"'{other.label}'" for other in self.ranked if (winner, other) in wins]
            if losers:
                claims.append(f"'{winner.label}' beats {join_with_and(losers)}")
        return f"the method {'; '.join(claims)}"

    @property
    def cautions(self) -> list[str]:
        """All the cautions that must be shown with the conclusion of the statistical tests."""
        n_subjects = len(self.subjects)
        if self.subjects_differ:  # The runs did not all test the same subjects.
            # There are too few subjects only if even the pair that shares the most has too few.
            n_subjects_by_pair = [len(self.accuracy_differences(a, b)) for a, b in self.pairs]
            n_subjects = max(n_subjects_by_pair, default=n_subjects)
        return [
            *cautions_on_scores(self.ranked),
            *self._cautions_on_contradicted_wins(),
            *cautions_on_too_few_subjects(n_subjects, len(self.pairs)),
            *cautions_on_fairness(self.results),
        ]

    def _cautions_on_contradicted_wins(self) -> list[str]:
        """Return cautions on significant wins that are contradicted by a mean score.

        A win is contradicted if the winner's mean accuracy, or its mean balanced accuracy, is not
        above the loser's.
        """
        notes = []
        if self.is_unbalanced:
            contradicted = [
                f"'{winner.label}' over '{loser.label}'"
                for winner, loser in self.wins
                if winner.balanced_accuracy.mean() <= loser.balanced_accuracy.mean()
            ]
            if contradicted:
                notes.append(
                    "Balanced accuracy does not confirm the win of "
                    f"{join_with_and(contradicted)}. The winner may just predict the most common "
                    "class more often."
                )
        # With only two training runs, `self.conclusion` already mentions such a conflict.
        if len(self.results) > 2:
            for winner, loser in self.wins:
                if self.accuracy_differences(winner, loser).mean() <= 0:
                    notes.append(
                        f"The statistical test favours the method '{winner.label}'. But in mean "
                        f"accuracy, {self._describe_mean_difference(loser, winner)}. The test uses "
                        "ranks, so a few extreme scores affect it less than they affect the mean. "
                        "Look at the scores of each subject and seed."
                    )
        return notes
