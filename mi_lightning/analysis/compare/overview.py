"""Builds the summary at the top of a comparison report: main finding, scores and warnings.

The scores are given for each method on each data set.
"""

from dataclasses import dataclass
from functools import cached_property

from mi_lightning.analysis.compare import cautions, curves
from mi_lightning.analysis.compare.forest import forest
from mi_lightning.analysis.compare.overall import OverallComparison
from mi_lightning.analysis.compare.score_grid import CAPTION, score_grid
from mi_lightning.analysis.compare.study import EvaluationTask, Study
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import ReportTable, counted, interval, p_value, percent
from mi_lightning.config.naming import group_by
from mi_lightning.errors import format_list


@dataclass
class Overview:
    """The summary at the top of a comparison report. The `compare` command also prints it.

    Attributes:
        study: The runs, sorted into methods and data sets.
    """

    study: Study

    @cached_property
    def overall(self) -> OverallComparison:
        """The statistical tests over all data sets.

        They omit the results that are points on a calibration curve, which shows accuracy against
        the number of training trials from the tested person.
        """
        return OverallComparison([task for task in self.study.tasks if task.compared])

    @cached_property
    def tasks_with_curves(self) -> list[EvaluationTask]:
        """The data sets that have calibration curves.

        A calibration curve shows accuracy against the number of training trials from the tested
        person.
        """
        return [task for task in self.study.tasks if task.curve_points]

    @property
    def has_methods_table(self) -> bool:
        """Whether to show the table of each method's accuracy on each data set.

        The table is omitted if it would only repeat the calibration curves, which show accuracy
        against the number of training trials from the tested person.
        """
        return any(len(task.compared) > 1 or not task.curve_points for task in self.study.tasks)

    @cached_property
    def claim(self) -> str:
        """The main finding, in a few sentences."""
        sentences = [curves.sentence(self.tasks_with_curves)] if self.tasks_with_curves else []
        if self.has_methods_table:
            tasks = self.overall.tasks
            finding = tasks[0].comparison.verdict if len(tasks) == 1 else self.overall.claim
            sentences.append(f"Apart from the curves: {finding}" if sentences else finding)
        return " ".join(sentences)

    @cached_property
    def tables(self) -> list[ReportTable]:
        """A table for each data set with calibration curves, followed by the table of methods.

        A calibration curve shows accuracy against the number of training trials from the tested
        person.
        """
        tables = []
        for number, task in enumerate(self.tasks_with_curves, 1):
            tables.append(curves.table(task, "curves" if number == 1 else f"curves-{number}"))
        return [*tables, self._methods_table()] if self.has_methods_table else tables

    @property
    def parts(self) -> list[ReportTable | Plot]:
        """The tables and the figures, in the order in which the page shows them."""
        parts: list[ReportTable | Plot] = [*self.tables]
        if self.tasks_with_curves:
            parts.insert(0, curves.figure(self.tasks_with_curves))
        if len(self.overall.paired):
            parts.append(forest(self.overall))
        return parts

    @cached_property
    def cautions(self) -> list[str]:
        """All cautions about the main finding.

        A caution that applies to only some data sets starts with the names of these data sets.
        """
        tasks = self.study.tasks
        notes_with_task = [(note, task.name) for task in tasks for note in self._cautions_on(task)]
        notes = []
        for note, entries in group_by(notes_with_task, lambda entry: entry[0]).items():
            names = list(dict.fromkeys(name for _, name in entries))
            notes.append(note if len(names) == len(tasks) else f"{format_list(names, 3)}: {note}")
        if len(self.overall.tasks) > 1:
            notes += self.overall.cautions
        sizes = {
            r.calibration_trials for task in self.overall.tasks for r in task.compared.values()
        }
        if len(sizes) > 1 and len(self.overall.tasks) > 1:
            limits = sorted(f"{size}" for size in sizes if size is not None)
            notes.append(
                "The methods or data sets differ in their number of calibration trials, which are "
                "the training trials from the tested person. Some scores come from only "
                f"{format_list(limits)} calibration trials, so they may be lower for that reason "
                "alone."
            )
        return notes + self.study.notes

    def pairs_table(self) -> ReportTable:
        """Tabulate one test for each pair of methods, over all data sets, as in `overall.csv`."""
        labels = {method: self.overall.label(method) for method in self.overall.results}
        rows = [
            [
                *(labels[row.a], labels[row.b], str(row.n_datasets), str(row.n_subjects)),
                percent(row.difference, "+.1f"),
                interval((row.low, row.high)),
                *map(p_value, (row.p, row.p_holm)),
            ]
            for row in self.overall.tests.itertuples()
        ]
        header = ["A", "B", "Data sets", "Subjects", "Mean difference", "95% t", "p", "Holm"]
        caption = (
            "Two-sided Wilcoxon signed-rank tests on the subjects of all data sets. The "
            "difference is the accuracy of A minus that of B, in percentage points. 'Holm' is p "
            "after Holm's correction. A person who is in several data sets counts once."
        )
        return ReportTable(
            "overall", "Paired tests over all data sets", caption, header, rows, n_text_columns=2
        )

    def _cautions_on(self, task: EvaluationTask) -> list[str]:
        """Return the cautions for one data set, without repeats."""
        if len(self.overall.tasks) == 1 and task.compared and self.has_methods_table:
            # The report's main finding comes from this data set's tests, so it needs their
            # cautions.
            notes = task.comparison.cautions
        else:
            notes = []
        notes += cautions.on_scores(task.results)
        notes += cautions.on_fairness(task.results, with_calibration=not task.curve_points)
        return list(dict.fromkeys(_on_uneven_subjects(task) + notes))

    def _methods_table(self) -> ReportTable:
        """Tabulate the accuracies with a row per method, best first, and a column per data set."""
        tasks, methods = self.overall.tasks, self.overall.ranked
        if len(tasks) == 1:
            method_of = {result.name: result.method for result in tasks[0].results}
            methods = [method_of[result.name] for result in tasks[0].comparison.ranked]
        cells = [[task.compared.get(method) for task in tasks] for method in methods]
        header, rows = score_grid(methods, [task.name for task in tasks], cells)
        protocols = [task.protocol for task in tasks]
        caption = CAPTION
        if len(set(protocols)) > 1:
            rows.append(["Protocol", *protocols])
        else:
            caption += f" The protocol is {protocols[0]}."
        return ReportTable(
            "methods", "Accuracy % by data set", caption, header, rows, fits_page=True
        )


def _on_uneven_subjects(task: EvaluationTask) -> list[str]:
    """Return a caution if the runs on this data set tested different subjects."""
    if all(len(result.all_scores) == len(task.subjects) for result in task.results):
        return []
    by_count = group_by(task.results, lambda result: len(result.all_scores))
    counts = "; ".join(
        f"{count} for {format_list(dict.fromkeys(result.method for result in results), 3)}"
        for count, results in by_count.items()
    )
    return [
        f"The runs tested different subjects ({counts}). The tables show only the "
        f"{counted(len(task.subjects), 'subject')} that every run tested "
        f"({format_list(task.subjects, 10)}). Each statistical test of two methods uses all the "
        "subjects that both methods tested. If the methods train across subjects, their training "
        "subjects differed too."
    ]
