"""Builds the summary at the top of a comparison report: main finding, scores and warnings.

The scores are given for each method on each data set.
"""

from dataclasses import dataclass
from functools import cached_property

from mi_lightning.analysis.compare import curves
from mi_lightning.analysis.compare.cautions import cautions_on_fairness, cautions_on_scores
from mi_lightning.analysis.compare.forest import plot_paired_differences
from mi_lightning.analysis.compare.overall import OverallComparison
from mi_lightning.analysis.compare.score_grid import CAPTION, score_grid
from mi_lightning.analysis.compare.study import ComparedDataset, Study
from mi_lightning.analysis.compare.wording import list_names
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
        """The statistical tests that compare the methods over all data sets.

        Runs that only vary the number of training trials from the tested person are plotted as a
        curve, and are not tested. A data set that has only such runs is left out.
        """
        return OverallComparison(
            [dataset for dataset in self.study.datasets if dataset.results_to_compare]
        )

    @cached_property
    def datasets_with_calibration_curves(self) -> list[ComparedDataset]:
        """The data sets that have calibration curves.

        A calibration curve shows accuracy against the number of training trials from the tested
        person.
        """
        return [dataset for dataset in self.study.datasets if dataset.has_calibration_curves]

    @property
    def has_methods_table(self) -> bool:
        """Whether to show the table of each method's accuracy on each data set.

        The table is omitted if it would only repeat the calibration curves, which show accuracy
        against the number of training trials from the tested person.
        """
        for dataset in self.study.datasets:
            has_methods_to_compare = len(dataset.results_to_compare) > 1
            if has_methods_to_compare or not dataset.has_calibration_curves:
                return True
        return False

    @cached_property
    def conclusion(self) -> str:
        """The report's conclusion, in a few sentences.

        The runs may vary the number of calibration trials (training trials from the tested person).
        If so, the conclusion first says how accuracy changes with that number. It then gives the
        outcome of the statistical tests between the methods.
        """
        sentences = []
        if self.datasets_with_calibration_curves:
            sentences.append(curves.describe_curves(self.datasets_with_calibration_curves))
        if self.has_methods_table:
            datasets = self.overall.datasets
            outcome = (
                datasets[0].comparison.conclusion if len(datasets) == 1 else self.overall.conclusion
            )
            sentences.append(f"Apart from the curves: {outcome}" if sentences else outcome)
        return " ".join(sentences)

    @cached_property
    def tables(self) -> list[ReportTable]:
        """A table for each data set with calibration curves, followed by the table of methods.

        A calibration curve shows accuracy against the number of training trials from the tested
        person.
        """
        tables = []
        for number, dataset in enumerate(self.datasets_with_calibration_curves, 1):
            tables.append(
                curves.tabulate_curves(dataset, "curves" if number == 1 else f"curves-{number}")
            )
        return [*tables, self._methods_table()] if self.has_methods_table else tables

    @property
    def parts(self) -> list[ReportTable | Plot]:
        """The tables and the figures, in the order in which the page shows them.

        Calibration here means training on trials from the tested person. A calibration curve shows
        how accuracy changes with the number of those trials.
        """
        parts: list[ReportTable | Plot] = []
        if self.datasets_with_calibration_curves:
            parts.append(curves.plot_curves(self.datasets_with_calibration_curves))
        parts += self.tables
        if len(self.overall.comparable_pairs):
            parts.append(plot_paired_differences(self.overall))
        return parts

    @cached_property
    def cautions(self) -> list[str]:
        """All cautions about the main finding.

        A caution that applies to only some data sets starts with the names of these data sets.
        """
        dataset_names_by_note: dict[str, list[str]] = {}
        for dataset in self.study.datasets:
            for note in self._cautions_on(dataset):
                dataset_names_by_note.setdefault(note, []).append(dataset.name)
        notes = []
        for note, names in dataset_names_by_note.items():
            applies_to_all = len(names) == len(self.study.datasets)
            prefix = "" if applies_to_all else f"On the {list_names('data set', names, most=3)}: "
            notes.append(prefix + note)
        has_tests_across_datasets = len(self.overall.datasets) > 1
        if has_tests_across_datasets:
            notes += self.overall.cautions + self._caution_on_unequal_calibration()
        return notes + self.study.notes

    def _caution_on_unequal_calibration(self) -> list[str]:
        """Return a caution if the compared results had unequal numbers of calibration trials.

        Calibration trials are training trials from the tested person.
        """
        limits = {
            result.calibration_trials
            for dataset in self.overall.datasets
            for result in dataset.results_to_compare.values()
        }
        if len(limits) <= 1:
            return []
        numbers = sorted(str(limit) for limit in limits if limit is not None)
        return [
            "The methods or data sets differ in their number of calibration trials, which are "
            "the training trials from the tested person. Some scores come from only "
            f"{format_list(numbers)} calibration trials, so they may be lower for that reason "
            "alone."
        ]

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
            "difference is the accuracy of A minus that of B, in percentage points. The column "
            "'95% t' is its 95% confidence interval. That interval comes from the t distribution, "
            "and not from the Wilcoxon test. The column 'Holm' is p after Holm's correction. A "
            "person who is in several data sets counts once."
        )
        return ReportTable(
            "overall", "Paired tests over all data sets", caption, header, rows, n_text_columns=2
        )

    def _cautions_on(self, dataset: ComparedDataset) -> list[str]:
        """Return the cautions for one data set, without repeats."""
        notes = _caution_on_different_subjects(dataset)
        if self._conclusion_rests_on(dataset):
            notes += dataset.comparison.cautions
        notes += cautions_on_scores(dataset.results)
        # Calibration trials are training trials from the tested person. Warn if the methods had
        # unequal numbers of them, unless the user varied that number on purpose to plot a curve.
        check_calibration = not dataset.has_calibration_curves
        notes += cautions_on_fairness(dataset.results, check_calibration)
        return list(dict.fromkeys(notes))

    def _conclusion_rests_on(self, dataset: ComparedDataset) -> bool:
        """Return whether the report's conclusion comes from statistical tests on `dataset` alone.

        `self.overall.datasets` lists the data sets on which methods are tested.
        """
        # A report without the table of methods shows only curves, and its conclusion has no test.
        return self.has_methods_table and self.overall.datasets == [dataset]

    def _methods_table(self) -> ReportTable:
        """Tabulate the accuracies with a row per method, best first, and a column per data set."""
        datasets, methods = self.overall.datasets, self.overall.ranked
        if len(datasets) == 1:
            # Use the same order as this data set's own ranking table.
            method_of = {result.name: result.method for result in datasets[0].results}
            methods = [method_of[result.name] for result in datasets[0].comparison.ranked]
        cells = [
            [dataset.results_to_compare.get(method) for dataset in datasets] for method in methods
        ]
        header, rows = score_grid(methods, [dataset.name for dataset in datasets], cells)
        protocols = [dataset.protocol for dataset in datasets]
        caption = CAPTION
        if len(set(protocols)) > 1:
            rows.append(["Protocol", *protocols])
        else:
            caption += f" The protocol is {protocols[0]}."
        return ReportTable(
            "methods", "Accuracy % by data set", caption, header, rows, must_fit_page=True
        )


def _caution_on_different_subjects(dataset: ComparedDataset) -> list[str]:
    """Return a caution if the runs on this data set tested different subjects."""
    if all(len(result.all_scores) == len(dataset.subjects) for result in dataset.results):
        return []
    by_count = group_by(dataset.results, lambda result: len(result.all_scores))
    counts = "; ".join(
        f"{counted(count, 'subject')} for the "
        f"{list_names('method', [result.method for result in results], most=3)}"
        for count, results in by_count.items()
    )
    return [
        f"The runs tested different subjects ({counts}). The tables show only the "
        f"{counted(len(dataset.subjects), 'subject')} that every run tested "
        f"(named {format_list(dataset.subjects, 10)}). Each statistical test of two methods uses "
        "all the subjects that both methods tested. If the methods train across subjects, their "
        "training subjects differed too."
    ]
