"""The test of methods over all data sets. The person is the unit, and counts once."""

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
from mi_lightning.analysis.compare.study import Task
from mi_lightning.analysis.table_formats import counted, percent
from mi_lightning.config.naming import group_by
from mi_lightning.errors import listing
from mi_lightning.runs.folder import with_marks

COLUMNS = ["a", "b", "n_datasets", "n_subjects", "difference", "low", "high", "p", "p_holm"]
_MOST_WINNERS = 3  # that the claim names


class Win(NamedTuple):
    winner: str
    loser: str
    difference: float  # of the means, which may point the other way than the test


@dataclass
class Overall:
    tasks: list[Task]  # each has at least one result that is not a point of a curve

    @cached_property
    def results(self) -> dict[str, list[MethodResult]]:
        """For each method, its result in each task that it was run on."""
        everything = [result for task in self.tasks for result in task.compared.values()]
        return group_by(everything, lambda result: result.method)

    @cached_property
    def accuracy(self) -> dict[str, np.ndarray]:
        """For each method, (task, person). It is NaN where the method did not test the person."""
        people: dict[tuple[int, str], int] = {}
        entries = [
            (method, row, people.setdefault((task.recordings, subject), len(people)), score)
            for row, task in enumerate(self.tasks)
            for method, result in task.compared.items()
            for subject, score in result.all_scores["accuracy"].items()
        ]
        found = {method: np.full((len(self.tasks), len(people)), np.nan) for method in self.results}
        for method, row, person, score in entries:
            found[method][row, person] = score
        return found

    def gaps(self, a: str, b: str) -> np.ndarray:
        """(task, person): the accuracy of `a` minus that of `b`, or NaN."""
        return self.accuracy[a] - self.accuracy[b]

    @cached_property
    def tests(self) -> pd.DataFrame:
        """A row for each pair of methods. Holm's correction runs over the pairs that have a p."""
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
        """The rows of `tests` whose two methods share a data set."""
        return self.tests[self.tests["n_subjects"] > 0]

    @cached_property
    def ranked(self) -> list[str]:
        """The methods, by their mean lead over those that they share a data set with."""
        leads: dict[str, list[float]] = {method: [] for method in self.results}
        for row in self.paired.itertuples():
            leads[row.a].append(row.difference)
            leads[row.b].append(-row.difference)
        return sorted(leads, key=lambda m: -round(np.mean(leads[m]), 10) if leads[m] else np.inf)

    @cached_property
    def wins(self) -> list[Win]:
        """The pairs that the test tells apart. The ranks decide which one wins."""
        wins = []
        for row in self.tests[self.tests["p_holm"] < st.ALPHA].itertuples():
            if st.rank_direction(st.mean_by_person(self.gaps(row.a, row.b))) > 0:
                wins.append(Win(row.a, row.b, row.difference))
            else:
                wins.append(Win(row.b, row.a, -row.difference))
        place = {method: number for number, method in enumerate(self.ranked)}
        return sorted(wins, key=lambda win: (place[win.winner], place[win.loser]))

    def label(self, method: str) -> str:
        """With the marks that any of its results has, except one that all results have."""
        marks = dict.fromkeys(m for r in self.results[method] for m in r.marks_and_constant)
        return with_marks(method, [m for m in marks if m != "simulated" or not self.is_simulated])

    @cached_property
    def is_simulated(self) -> bool:
        return all("simulated" in task.results[0].marks for task in self.tasks)

    @property
    def claim(self) -> str:
        """One sentence on what the test shows. A win that needs no signal gets a second."""
        if len(self.results) == 1:
            return self._claim_on_one()
        if self.paired.empty:
            return "No two methods share a data set, so none is tested against another."
        shared = [len(task.compared) > 1 for task in self.tasks]
        n_scores = np.sum([np.isfinite(scores) for scores in self.accuracy.values()], 0)
        scope = self._scope(sum(shared), (n_scores > 1).any(0).sum())
        if self.paired["n_subjects"].nunique() > 1:
            scope += " (fewer for some pairs)"
        finding = self._on_one_pair() if len(self.paired) == 1 else self._on_several_pairs()
        return " ".join([f"{scope}, {finding}.", *self._empty_wins()])

    @property
    def cautions(self) -> list[str]:
        notes = [
            f"The test favours {self.label(win.winner)}, but the means disagree: it is "
            f"{percent(-win.difference)} points below {self.label(win.loser)}."
            for win in self.wins
            if win.difference <= 0 and len(self.paired) > 1
        ]
        for win in self.wins:
            notes += self._balanced_doubt(win)
        if len(self.paired):
            n_tests = max(self.tests["p"].count(), 1)
            notes += cautions.on_too_few_subjects(self.paired["n_subjects"].max(), n_tests)
        for tasks in group_by(self.tasks, lambda task: task.recordings).values():
            subjects = [subject for task in tasks for subject in task.subjects]
            if len(set(subjects)) < len(subjects):
                notes.append(
                    f"{listing((task.name for task in tasks), 4)} come from the same recordings. "
                    "A person who is in several of them counts once, with the mean difference."
                )
        partial = [method for method, own in self.results.items() if len(own) < len(self.tasks)]
        if partial and len(self.results) > 1:
            notes.append(
                f"Not compared on every data set: {listing(partial, 4)}. Each pair of methods is "
                "tested on the sets that both have."
            )
        return notes

    def _scope(self, n_datasets: int, n_subjects: int) -> str:
        noun = "simulated data set" if self.is_simulated else "data set"
        return f"Over {counted(n_datasets, noun)} and {counted(n_subjects, 'subject')}"

    def _claim_on_one(self) -> str:
        ((method, results),) = self.results.items()
        pooled = st.mean_by_person(self.accuracy[method])
        n_above = sum(result.beside_chance.exceeded for result in results)
        return (
            f"{self._scope(len(results), len(pooled))}, {self.label(method)} averages "
            f"{pooled.mean():.1%}, and is clearly above chance in {n_above} of the sets."
        )

    def _on_one_pair(self) -> str:
        (row,) = self.paired.itertuples()
        a, b = (row.a, row.b) if row.difference >= 0 else (row.b, row.a)
        pooled = st.mean_by_person(self.gaps(a, b))
        lead = f"{self.label(a)} is {percent(pooled.mean())} points above {self.label(b)}"
        if len(pooled) < 2:
            return f"{lead}; one person is too few for the overall test"
        low, high = map(percent, st.t_interval(pooled, -1))
        judgement = "significant" if row.p < st.ALPHA else "not significant"
        test = f"{judgement} (Wilcoxon signed-rank test, {p_equals(row.p)})"
        if st.rank_direction(pooled) < 0:
            return f"{lead} on average, but the test favours {self.label(b)}; that is {test}"
        return f"{lead} (95% interval {low} to {high}); the difference is {test}"

    def _on_several_pairs(self) -> str:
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
            beaten = " and ".join(losers) if len(losers) == 2 else listing(losers, 4)
            claims.append(f"{self.label(winner)} beats {beaten}")
        if len(claims) > _MOST_WINNERS:
            claims[_MOST_WINNERS:] = ["overall.csv has the other wins"]
        elif len(self.wins) < len(self.paired):
            claims.append("no other pair differs significantly")
        return f"{'; '.join(claims)} ({test})"

    def _empty_wins(self) -> list[str]:
        winners = list(dict.fromkeys(win.winner for win in self.wins))[:_MOST_WINNERS]
        sentences = []
        for winner in winners:
            doubts = (cautions.empty_win(r, f" on {r.dataset}") for r in self.results[winner])
            sentences += list(filter(None, doubts))[:1]
        return sentences

    def _balanced_doubt(self, win: Win) -> list[str]:
        pairs = [
            (task.compared[win.winner], task.compared[win.loser])
            for task in self.tasks
            if win.winner in task.compared and win.loser in task.compared
        ]
        if not any(winner.beside_chance.unbalanced for winner, _ in pairs):
            return []
        if sum((a.balanced_accuracy - b.balanced_accuracy).sum() for a, b in pairs) > 0:
            return []
        return [f"Balanced accuracy does not bear out the win of {win.winner} over {win.loser}."]
