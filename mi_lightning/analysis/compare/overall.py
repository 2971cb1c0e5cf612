"""Tests whether decoding methods differ over all data sets, counting each person once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare.cautions import (
    caution_on_chance_level_win,
    cautions_on_too_few_subjects,
)
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.compare.study import ComparedDataset
from mi_lightning.analysis.compare.wording import format_p, join_with_and, list_names
from mi_lightning.analysis.table_formats import counted, percent
from mi_lightning.config.naming import group_by
from mi_lightning.runs.folder import with_caution_marks

COLUMNS = ["a", "b", "n_datasets", "n_subjects", "difference", "low", "high", "p", "p_holm"]
_MAX_NAMED_WINNERS = 3  # The conclusion names at most this many winners.


class Win(NamedTuple):
    """A statistically significant difference in accuracy between two decoding methods.

    Attributes:
        winner: The method that the rank test favours.
        loser: The other method.
        difference: The winner's mean accuracy minus the loser's. It can be negative, because the
            ranks decide the winner.
    """

    winner: str
    loser: str
    difference: float


@dataclass
class OverallComparison:
    """Wilcoxon tests between decoding methods, on the subjects of all data sets together.

    Attributes:
        datasets: The data sets. Each has at least one result that is not a point on a calibration
            curve (accuracy against the number of training trials from the tested subject).
    """

    datasets: list[ComparedDataset]

    @cached_property
    def results(self) -> dict[str, list[MethodResult]]:
        """Each method's results, with one for each data set that the method was run on."""
        all_results = [
            result for dataset in self.datasets for result in dataset.results_to_compare.values()
        ]
        return group_by(all_results, lambda result: result.method)

    @cached_property
    def accuracy(self) -> dict[str, np.ndarray]:
        """Each method's accuracy as (data set, person). NaN means the person was not tested.

        A person has one column even if they are in several data sets. For example, one lab's files
        count as two data sets if they are split into folds in two ways.
        """
        column_of_person: dict[tuple[int, str], int] = {}
        entries = []
        for row, dataset in enumerate(self.datasets):
            for method, result in dataset.results_to_compare.items():
                for subject, score in result.all_scores["accuracy"].items():
                    # Subject 1 of one lab's files is not subject 1 of another lab's files.
                    # `recordings_id` tells such collections of files apart.
                    person = dataset.recordings_id, subject
                    column = column_of_person.setdefault(person, len(column_of_person))
                    entries.append((method, row, column, score))
        shape = len(self.datasets), len(column_of_person)
        accuracy = {method: np.full(shape, np.nan) for method in self.results}
        for method, row, column, score in entries:
            accuracy[method][row, column] = score
        return accuracy

    def accuracy_differences(self, a: str, b: str) -> np.ndarray:
        """Return the accuracy of method `a` minus that of method `b`, as (data set, person).

        The value is NaN where either method has no score.
        """
        return self.accuracy[a] - self.accuracy[b]

    def difference_per_subject(self, a: str, b: str) -> np.ndarray:
        """Return the accuracy of method `a` minus that of `b`, for each subject that both tested.

        If a subject is in several data sets, the result has the mean of that subject's differences.
        """
        return st.mean_by_person(self.accuracy_differences(a, b))

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The statistical tests in `overall.csv`, with a row for each pair of methods.

        Holm's correction covers the pairs that have a p value.
        """
        rows = []
        for a, b in combinations(self.results, 2):
            both_tested = np.isfinite(self.accuracy_differences(a, b))  # (data set, subject)
            n_datasets = both_tested.any(axis=1).sum()
            differences = self.difference_per_subject(a, b)
            n_subjects = len(differences)
            mean = round(differences.mean(), 10) if n_subjects else np.nan
            interval = st.t_interval(differences, low=-1, high=1)
            p = st.wilcoxon(differences).p
            rows.append((a, b, n_datasets, n_subjects, mean, *interval, p))
        table = pd.DataFrame(rows, columns=COLUMNS[:-1])
        return table.assign(p_holm=st.holm(table["p"]))

    @cached_property
    def comparable_pairs(self) -> pd.DataFrame:
        """The statistical tests of the pairs of methods that were run on a common data set."""
        return self.tests[self.tests["n_subjects"] > 0]

    @cached_property
    def ranked(self) -> list[str]:
        """The methods from best to worst, by their mean difference from the other methods.

        Two methods are compared only if they were run on the same data set. A method that has no
        data set in common with any other method comes last.
        """
        differences: dict[str, list[float]] = {method: [] for method in self.results}
        for row in self.comparable_pairs.itertuples():
            differences[row.a].append(row.difference)
            differences[row.b].append(-row.difference)

        def sort_key(method: str) -> float:
            if not differences[method]:
                return np.inf
            return -float(round(np.mean(differences[method]), 10))

        return sorted(differences, key=sort_key)

    @cached_property
    def wins(self) -> list[Win]:
        """The pairs that differ significantly after Holm's correction, best winner first."""
        wins = []
        for row in self.tests[self.tests["p_holm"] < st.ALPHA].itertuples():
            # Wilcoxon's test uses ranks, so its winner may have the lower mean accuracy.
            test_favours_a = st.rank_direction(self.difference_per_subject(row.a, row.b)) > 0
            if test_favours_a:
                wins.append(Win(row.a, row.b, row.difference))
            else:
                wins.append(Win(row.b, row.a, -row.difference))
        rank = {method: number for number, method in enumerate(self.ranked)}
        return sorted(wins, key=lambda win: (rank[win.winner], rank[win.loser]))

    def label(self, method: str) -> str:
        """Return the method's name with any words of caution in brackets, as in "svm [simulated]".

        [simulated] is omitted if all data sets are simulated, because the report's first sentence
        then says so.
        """
        marks = [mark for result in self.results[method] for mark in result.all_caution_marks]
        if self.is_simulated:
            marks = [mark for mark in marks if mark != "simulated"]
        return with_caution_marks(method, list(dict.fromkeys(marks)))

    @cached_property
    def is_simulated(self) -> bool:
        """Whether every data set is simulated."""
        # A result on simulated data has "simulated" among its words of caution.
        return all("simulated" in dataset.results[0].caution_marks for dataset in self.datasets)

    @property
    def conclusion(self) -> str:
        """The outcome of the statistical tests, in one sentence.

        A warning follows if a winning method's accuracy is near the chance level.
        """
        if len(self.results) == 1:
            return self._describe_only_method()
        if self.comparable_pairs.empty:
            return (
                "No two methods share a data set, so no statistical test can compare them. To "
                "compare methods, run them on the same data with the same protocol."
            )
        # Count only the data sets and subjects on which at least two methods were tested.
        n_datasets = sum(len(dataset.results_to_compare) > 1 for dataset in self.datasets)
        is_tested = np.isfinite(list(self.accuracy.values()))  # (method, data set, subject)
        has_several_methods = is_tested.sum(axis=0) > 1  # (data set, subject)
        n_subjects = has_several_methods.any(axis=0).sum()
        scope = self._describe_scope(n_datasets, n_subjects)
        if self.comparable_pairs["n_subjects"].nunique() > 1:
            scope += " (fewer for some pairs)"
        finding = (
            self._describe_one_pair()
            if len(self.comparable_pairs) == 1
            else self._describe_several_pairs()
        )
        return " ".join([f"{scope}, {finding}.", *self._chance_level_cautions()])

    @property
    def cautions(self) -> list[str]:
        """The warnings that must be shown with the report's conclusion."""
        # With only one pair, the conclusion already says if the test and the means disagree.
        has_several_pairs = len(self.comparable_pairs) > 1
        notes = [
            f"The statistical test favours the method '{self.label(win.winner)}', although its "
            f"mean accuracy is {_describe_deficit(win)} that of '{self.label(win.loser)}'. The "
            "test uses ranks, so a few extreme scores affect it less than they affect the mean."
            for win in self.wins
            if win.difference <= 0 and has_several_pairs
        ]
        for win in self.wins:
            notes += self._balanced_accuracy_cautions(win)
        if len(self.comparable_pairs):
            n_tests = max(self.tests["p"].count(), 1)
            notes += cautions_on_too_few_subjects(
                self.comparable_pairs["n_subjects"].max(), n_tests
            )
        for datasets in group_by(self.datasets, lambda dataset: dataset.recordings_id).values():
            subjects = [subject for dataset in datasets for subject in dataset.subjects]
            if len(set(subjects)) < len(subjects):
                names = [dataset.name for dataset in datasets]
                notes.append(
                    f"The {list_names('data set', names)} come from the same recordings. A person "
                    "who is in several of these data sets counts once. That person's accuracies, "
                    "and any differences between methods, are averaged over these data sets."
                )
        incomplete = [
            method for method, results in self.results.items() if len(results) < len(self.datasets)
        ]
        if incomplete and len(self.results) > 1:
            notes.append(
                "The comparison does not cover every data set for the "
                f"{list_names('method', incomplete)}. Each pair of methods is tested on the data "
                "sets that both were run on."
            )
        return notes

    def _describe_scope(self, n_datasets: int, n_subjects: int) -> str:
        """Return the first words of the conclusion, as in "Over 3 data sets and 8 subjects"."""
        noun = "simulated data set" if self.is_simulated else "data set"
        return f"Over {counted(n_datasets, noun)} and {counted(n_subjects, 'subject')}"

    def _describe_only_method(self) -> str:
        """Describe the only method's mean accuracy, and on how many data sets it beats chance."""
        ((method, results),) = self.results.items()
        accuracies = st.mean_by_person(self.accuracy[method])
        n_above = sum(result.versus_chance.exceeded for result in results)
        return (
            f"{self._describe_scope(len(results), len(accuracies))}, the method "
            f"'{self.label(method)}' has a mean accuracy of {accuracies.mean():.1%}. It is clearly "
            f"above chance on {n_above} of the {len(results)} data sets."
        )

    def _describe_one_pair(self) -> str:
        """Describe the difference between the only two methods that share a data set."""
        (row,) = self.comparable_pairs.itertuples()
        a, b = (row.a, row.b) if row.difference >= 0 else (row.b, row.a)
        differences = self.difference_per_subject(a, b)
        mean_difference = (
            f"the method '{self.label(a)}' is {percent(differences.mean())} points above "
            f"'{self.label(b)}'"
        )
        if len(differences) < 2:
            return f"{mean_difference}; one person is too few for the overall test"
        low, high = map(percent, st.t_interval(differences, low=-1, high=1))
        judgement = "significant" if row.p < st.ALPHA else "not significant"
        test = f"{judgement} (Wilcoxon signed-rank test, {format_p(row.p)})"
        if st.rank_direction(differences) < 0:
            return (
                f"{mean_difference} on average, but the test, which uses ranks, favours "
                f"'{self.label(b)}'; the test's result is {test}"
            )
        return f"{mean_difference} (95% interval {low} to {high}); the difference is {test}"

    def _describe_several_pairs(self) -> str:
        """List the significant wins, or say that there are none."""
        test = "Wilcoxon signed-rank tests with Holm's correction"
        if not self.wins:
            smallest_p = self.tests["p_holm"].min()
            detail = "" if np.isnan(smallest_p) else f", smallest {format_p(smallest_p)}"
            finding = f"no pair of methods differs significantly ({test}{detail})"
            all_methods_tie = (self.comparable_pairs["difference"] == 0).all()
            if all_methods_tie:
                return finding
            return f"the method '{self.label(self.ranked[0])}' leads on average, but {finding}"
        claims = []
        for winner, wins in group_by(self.wins, lambda win: win.winner).items():
            claims.append(f"'{self.label(winner)}' {self._describe_wins_of_one_method(wins)}")
        if len(claims) > _MAX_NAMED_WINNERS:
            claims = [*claims[:_MAX_NAMED_WINNERS], "overall.csv lists the other wins"]
        elif len(self.wins) < len(self.comparable_pairs):
            claims.append("no other pair differs significantly")
        return f"the method {'; '.join(claims)} ({test})"

    def _describe_wins_of_one_method(self, wins: list[Win]) -> str:
        """Say which methods one winner beats, as in "beats 'c' (by 2.5 points)".

        Wilcoxon's test uses ranks, so its winner need not have the higher mean accuracy. Such a win
        gets a clause of its own, after the other wins.
        """
        beaten, clauses = [], []
        for win in wins:
            loser = f"'{self.label(win.loser)}'"
            if win.difference > 0:
                beaten.append(f"{loser} (by {percent(win.difference)} points)")
            else:
                clauses.append(
                    f"is favoured over {loser} by the test, which uses ranks, although its mean "
                    f"accuracy is {_describe_deficit(win)} that of {loser}"
                )
        if beaten:
            clauses.insert(0, f"beats {join_with_and(beaten)}")
        return ", and ".join(clauses)

    def _chance_level_cautions(self) -> list[str]:
        """Return a warning for each winning method that is near chance on some data set.

        Only the winners that the report's conclusion names are checked.
        """
        winners = list(dict.fromkeys(win.winner for win in self.wins))[:_MAX_NAMED_WINNERS]
        sentences = []
        for winner in winners:
            for result in self.results[winner]:
                caution = caution_on_chance_level_win(result, result.dataset)
                if caution:
                    sentences.append(caution)
                    break
        return sentences

    def _balanced_accuracy_cautions(self, win: Win) -> list[str]:
        """Return a caution if classes are unbalanced and balanced accuracy contradicts the win."""
        pairs = [
            (dataset.results_to_compare[win.winner], dataset.results_to_compare[win.loser])
            for dataset in self.datasets
            if win.winner in dataset.results_to_compare and win.loser in dataset.results_to_compare
        ]
        if not any(winner.versus_chance.unbalanced for winner, _ in pairs):
            return []
        if sum((a.balanced_accuracy - b.balanced_accuracy).sum() for a, b in pairs) > 0:
            return []
        return [
            f"Balanced accuracy does not confirm the win of '{win.winner}' over '{win.loser}'. The "
            "winner may just predict the most common class more often."
        ]


def _describe_deficit(win: Win) -> str:
    """Return "equal to" or "4.3 points below", for a winner whose mean accuracy is not higher."""
    return "equal to" if win.difference == 0 else f"{percent(-win.difference)} points below"
