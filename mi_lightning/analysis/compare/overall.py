"""Tests whether decoding methods differ over all data sets, counting each person once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare import cautions
from mi_lightning.analysis.compare.comparison import p_equals
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.compare.study import EvaluationTask
from mi_lightning.analysis.table_formats import counted, percent
from mi_lightning.config.naming import group_by
from mi_lightning.errors import format_list
from mi_lightning.runs.folder import with_marks

COLUMNS = ["a", "b", "n_datasets", "n_subjects", "difference", "low", "high", "p", "p_holm"]
_MAX_NAMED_WINNERS = 3  # The claim names at most this many winners.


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
        tasks: The data sets. Each has at least one result that is not a point on a calibration
            curve (accuracy against the number of training trials from the tested subject).
    """

    tasks: list[EvaluationTask]

    @cached_property
    def results(self) -> dict[str, list[MethodResult]]:
        """Each method's results, with one for each data set that the method was run on."""
        all_results = [result for task in self.tasks for result in task.compared.values()]
        return group_by(all_results, lambda result: result.method)

    @cached_property
    def accuracy(self) -> dict[str, np.ndarray]:
        """Each method's accuracy as (data set, person). NaN means the person was not tested."""
        # A person is a subject of one set of recordings, which several data sets (tasks) may share.
        column_of: dict[tuple[int, str], int] = {}
        entries = []
        for row, task in enumerate(self.tasks):
            for method, result in task.compared.items():
                for subject, score in result.all_scores["accuracy"].items():
                    column = column_of.setdefault((task.recordings, subject), len(column_of))
                    entries.append((method, row, column, score))
        shape = len(self.tasks), len(column_of)
        accuracy = {method: np.full(shape, np.nan) for method in self.results}
        for method, row, column, score in entries:
            accuracy[method][row, column] = score
        return accuracy

    def gaps(self, a: str, b: str) -> np.ndarray:
        """Return the accuracy of method `a` minus that of method `b`, as (data set, person).

        The value is NaN where either method has no score.
        """
        return self.accuracy[a] - self.accuracy[b]

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The statistical tests in `overall.csv`, with a row for each pair of methods.

        Holm's correction covers the pairs that have a p value.
        """
        rows = []
        for a, b in combinations(self.results, 2):
            gaps = self.gaps(a, b)
            n_datasets, pooled = np.isfinite(gaps).any(1).sum(), st.mean_by_person(gaps)
            mean = round(pooled.mean(), 10) if len(pooled) else np.nan
            interval, p = st.t_interval(pooled, -1), st.wilcoxon(pooled).p
            rows.append((a, b, n_datasets, len(pooled), mean, *interval, p))
        table = pd.DataFrame(rows, columns=COLUMNS[:-1])
        return table.assign(p_holm=st.holm(table["p"]))

    @cached_property
    def paired(self) -> pd.DataFrame:
        """The statistical tests of the pairs of methods that were run on a common data set."""
        return self.tests[self.tests["n_subjects"] > 0]

    @cached_property
    def ranked(self) -> list[str]:
        """The methods from best to worst, by their mean difference from the other methods.

        Two methods are compared only if they were run on the same data set. A method that has no
        data set in common with any other method comes last.
        """
        differences: dict[str, list[float]] = {method: [] for method in self.results}
        for row in self.paired.itertuples():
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
            if st.rank_direction(st.mean_by_person(self.gaps(row.a, row.b))) > 0:
                wins.append(Win(row.a, row.b, row.difference))
            else:
                wins.append(Win(row.b, row.a, -row.difference))
        rank = {method: number for number, method in enumerate(self.ranked)}
        return sorted(wins, key=lambda win: (rank[win.winner], rank[win.loser]))

    def label(self, method: str) -> str:
        """Return the method's name, followed by the marks on its results, such as [adaptive].

        A mark is a word in brackets that says how a score must be read. The mark [simulated] is
        omitted if all data sets are simulated. The report's first sentence then says that the data
        is simulated.
        """
        marks = [mark for result in self.results[method] for mark in result.marks_and_constant]
        if self.is_simulated:
            marks = [mark for mark in marks if mark != "simulated"]
        return with_marks(method, list(dict.fromkeys(marks)))

    @cached_property
    def is_simulated(self) -> bool:
        """Whether every data set is simulated."""
        return all("simulated" in task.results[0].marks for task in self.tasks)

    @property
    def claim(self) -> str:
        """The outcome of the statistical tests, in one sentence.

        A warning follows if a winning method's accuracy is near the chance level.
        """
        if len(self.results) == 1:
            return self._claim_on_one_method()
        if self.paired.empty:
            return (
                "No two methods share a data set, so no statistical test can compare them. To "
                "compare methods, run them on the same data with the same protocol."
            )
        shared = [len(task.compared) > 1 for task in self.tasks]
        n_scores = np.sum([np.isfinite(scores) for scores in self.accuracy.values()], 0)
        scope = self._scope(sum(shared), (n_scores > 1).any(0).sum())
        if self.paired["n_subjects"].nunique() > 1:
            scope += " (fewer for some pairs)"
        finding = (
            self._describe_one_pair() if len(self.paired) == 1 else self._describe_several_pairs()
        )
        return " ".join([f"{scope}, {finding}.", *self._chance_level_cautions()])

    @property
    def cautions(self) -> list[str]:
        """The warnings that must be shown with the report's conclusion."""
        notes = [
            f"The test favours {self.label(win.winner)}, but the means disagree: the mean of "
            f"{self.label(win.winner)} is {percent(-win.difference)} points below that of "
            f"{self.label(win.loser)}. The test uses ranks, so a few extreme scores affect it "
            "less than they affect the mean."
            for win in self.wins
            if win.difference <= 0 and len(self.paired) > 1
        ]
        for win in self.wins:
            notes += self._balanced_accuracy_cautions(win)
        if len(self.paired):
            n_tests = max(self.tests["p"].count(), 1)
            notes += cautions.on_too_few_subjects(self.paired["n_subjects"].max(), n_tests)
        for tasks in group_by(self.tasks, lambda task: task.recordings).values():
            subjects = [subject for task in tasks for subject in task.subjects]
            if len(set(subjects)) < len(subjects):
                notes.append(
                    f"{format_list((task.name for task in tasks), 4)} come from the same "
                    "recordings. A person who is in several of these data sets counts once: the "
                    "difference in accuracy between two methods is averaged over that person's "
                    "data sets before it is tested."
                )
        incomplete = [
            method for method, results in self.results.items() if len(results) < len(self.tasks)
        ]
        if incomplete and len(self.results) > 1:
            notes.append(
                f"Some methods are not compared on every data set: {format_list(incomplete, 4)}. "
                "Each pair of methods is tested on the data sets that both were run on."
            )
        return notes

    def _scope(self, n_datasets: int, n_subjects: int) -> str:
        """Return the first words of the conclusion, as in "Over 3 data sets and 8 subjects"."""
        noun = "simulated data set" if self.is_simulated else "data set"
        return f"Over {counted(n_datasets, noun)} and {counted(n_subjects, 'subject')}"

    def _claim_on_one_method(self) -> str:
        """Describe the only method's mean accuracy, and on how many data sets it beats chance."""
        ((method, results),) = self.results.items()
        pooled = st.mean_by_person(self.accuracy[method])
        n_above = sum(result.versus_chance.exceeded for result in results)
        return (
            f"{self._scope(len(results), len(pooled))}, {self.label(method)} averages "
            f"{pooled.mean():.1%}, and is clearly above chance in {n_above} of the data sets."
        )

    def _describe_one_pair(self) -> str:
        """Describe the difference between the only two methods that share a data set."""
        (row,) = self.paired.itertuples()
        a, b = (row.a, row.b) if row.difference >= 0 else (row.b, row.a)
        pooled = st.mean_by_person(self.gaps(a, b))
        mean_gap = f"{self.label(a)} is {percent(pooled.mean())} points above {self.label(b)}"
        if len(pooled) < 2:
            return f"{mean_gap}; one person is too few for the overall test"
        low, high = map(percent, st.t_interval(pooled, -1))
        judgement = "significant" if row.p < st.ALPHA else "not significant"
        test = f"{judgement} (Wilcoxon signed-rank test, {p_equals(row.p)})"
        if st.rank_direction(pooled) < 0:
            return (
                f"{mean_gap} on average, but the test, which uses ranks, favours {self.label(b)}; "
                f"the test's result is {test}"
            )
        return f"{mean_gap} (95% interval {low} to {high}); the difference is {test}"

    def _describe_several_pairs(self) -> str:
        """List the significant wins, or say that there are none."""
        test = "Wilcoxon signed-rank tests with Holm's correction"
        if not self.wins:
            smallest = self.tests["p_holm"].min()
            detail = "" if np.isnan(smallest) else f", smallest {p_equals(smallest)}"
            finding = f"no pair of methods differs significantly ({test}{detail})"
            if not self.paired["difference"].any():
                return finding
            return f"{self.label(self.ranked[0])} leads on average, but {finding}"
        claims = []
        for winner, wins in group_by(self.wins, lambda win: win.winner).items():
            losers = [
                f"{self.label(w.loser)} ({percent(w.difference, '+.1f')} points)" for w in wins
            ]
            beaten = " and ".join(losers) if len(losers) == 2 else format_list(losers, 4)
            claims.append(f"{self.label(winner)} beats {beaten}")
        if len(claims) > _MAX_NAMED_WINNERS:
            claims[_MAX_NAMED_WINNERS:] = ["overall.csv lists the other wins"]
        elif len(self.wins) < len(self.paired):
            claims.append("no other pair differs significantly")
        return f"{'; '.join(claims)} ({test})"

    def _chance_level_cautions(self) -> list[str]:
        """Return a warning for each winning method that is near chance on some data set.

        Only the winners that the report's conclusion names are checked.
        """
        winners = list(dict.fromkeys(win.winner for win in self.wins))[:_MAX_NAMED_WINNERS]
        sentences = []
        for winner in winners:
            for result in self.results[winner]:
                caution = cautions.on_chance_level_win(result, f" on {result.dataset}")
                if caution:
                    sentences.append(caution)
                    break
        return sentences

    def _balanced_accuracy_cautions(self, win: Win) -> list[str]:
        """Return a caution if classes are unbalanced and balanced accuracy contradicts the win."""
        pairs = [
            (task.compared[win.winner], task.compared[win.loser])
            for task in self.tasks
            if win.winner in task.compared and win.loser in task.compared
        ]
        if not any(winner.versus_chance.unbalanced for winner, _ in pairs):
            return []
        if sum((a.balanced_accuracy - b.balanced_accuracy).sum() for a, b in pairs) > 0:
            return []
        return [
            f"Balanced accuracy does not confirm the win of {win.winner} over {win.loser}. The "
            "winner may only predict the most common class more often."
        ]
