"""What a report opens with: one claim, the table of methods by data sets, and the cautions."""

from dataclasses import dataclass
from functools import cached_property

from mi_lightning.analysis.compare import cautions, curves
from mi_lightning.analysis.compare.forest import forest
from mi_lightning.analysis.compare.overall import Overall
from mi_lightning.analysis.compare.score_grid import CAPTION, score_grid
from mi_lightning.analysis.compare.study import Study, Task
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import Table, counted, interval, p_value, percent
from mi_lightning.config.naming import group_by
from mi_lightning.errors import listing


@dataclass
class Overview:
    study: Study

    @cached_property
    def overall(self) -> Overall:
        return Overall([task for task in self.study.tasks if task.compared])

    @cached_property
    def with_curves(self) -> list[Task]:
        return [task for task in self.study.tasks if task.points]

    @property
    def has_methods_table(self) -> bool:
        """It is needless if it would only repeat the end of each curve."""
        return any(len(task.compared) > 1 or not task.points for task in self.study.tasks)

    @cached_property
    def claim(self) -> str:
        sentences = [curves.sentence(self.with_curves)] if self.with_curves else []
        if self.has_methods_table:
            tasks = self.overall.tasks
            finding = tasks[0].comparison.verdict if len(tasks) == 1 else self.overall.claim
            sentences.append(f"Outside the curves: {finding}" if sentences else finding)
        return " ".join(sentences)

    @cached_property
    def tables(self) -> list[Table]:
        found = []
        for number, task in enumerate(self.with_curves, 1):
            found.append(curves.table(task, "curves" if number == 1 else f"curves-{number}"))
        return [*found, self._methods_table()] if self.has_methods_table else found

    @property
    def parts(self) -> list[Table | Plot]:
        """The tables and the figures, in the order in which the page shows them."""
        parts: list[Table | Plot] = [*self.tables]
        if self.with_curves:
            parts.insert(0, curves.figure(self.with_curves))
        if len(self.overall.paired):
            parts.append(forest(self.overall))
        return parts

    @cached_property
    def cautions(self) -> list[str]:
        """A caution that holds for only some data sets names them."""
        tasks = self.study.tasks
        own = [(note, task.name) for task in tasks for note in self._cautions_on(task)]
        notes = []
        for note, entries in group_by(own, lambda entry: entry[0]).items():
            names = list(dict.fromkeys(name for _, name in entries))
            notes.append(note if len(names) == len(tasks) else f"{listing(names, 3)}: {note}")
        if len(self.overall.tasks) > 1:
            notes += self.overall.cautions
        sizes = {
            r.calibration_trials for task in self.overall.tasks for r in task.compared.values()
        }
        if len(sizes) > 1 and len(self.overall.tasks) > 1:
            limits = sorted(f"{size}" for size in sizes if size is not None)
            notes.append(f"Some scores come from a calibration of only {listing(limits)} trials.")
        return notes + self.study.notes

    def pairs_table(self) -> Table:
        """The overall test of each pair, as overall.csv has it."""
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
            "Two-sided Wilcoxon signed-rank tests on the subjects of all data sets, with A minus B "
            "in points. A person counts once."
        )
        return Table("overall", "Paired tests over all data sets", caption, header, rows, left=2)

    def _cautions_on(self, task: Task) -> list[str]:
        if len(self.overall.tasks) == 1 and task.compared and self.has_methods_table:
            notes = task.comparison.cautions  # the claim is this task's own verdict
        else:
            notes = []
        notes += cautions.on_scores(task.results)
        notes += cautions.on_fairness(task.results, with_calibration=not task.points)
        return list(dict.fromkeys(_on_uneven_subjects(task) + notes))

    def _methods_table(self) -> Table:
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
        return Table("methods", "Accuracy % by data set", caption, header, rows, fits_page=True)


def _on_uneven_subjects(task: Task) -> list[str]:
    if all(len(result.all_scores) == len(task.subjects) for result in task.results):
        return []
    by_count = group_by(task.results, lambda result: len(result.all_scores))
    counts = "; ".join(
        f"{count} for {listing(dict.fromkeys(result.method for result in results), 3)}"
        for count, results in by_count.items()
    )
    return [
        f"The runs have different subjects ({counts}). The tables show the "
        f"{counted(len(task.subjects), 'subject')} that all share ({listing(task.subjects, 10)}), "
        "and two methods are paired on all that both have. Methods that learn across people "
        "also trained on different people."
    ]
