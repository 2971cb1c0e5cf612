"""Writes the report of the `compare` command: its HTML page, tables, figures and CSV files."""

import logging
import os
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Final

import pandas as pd

from mi_lightning.analysis import run_figures, style
from mi_lightning.analysis.compare import curves, figures, tables
from mi_lightning.analysis.compare.comparison import TEST_COLUMNS, Comparison
from mi_lightning.analysis.compare.cost import measure
from mi_lightning.analysis.compare.live_use import live_use_table
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.compare.overview import Overview
from mi_lightning.analysis.compare.pairing import why_not_paired
from mi_lightning.analysis.compare.study import ComparedDataset, Study, make_study
from mi_lightning.analysis.page import ReportSection, check_output_paths, has_table, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.subject_confusion import subject_confusion
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import UserError
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import write_csv

log = logging.getLogger(__name__)
Costs = dict[Result, dict[str, float]]
# The keys are the titles of sections.
PartsBySection = dict[str, list[ReportTable | style.Plot | None]]
_MARK_EXPLANATIONS = {
    "simulated": "Runs marked [simulated] used simulated EEG. Their scores say nothing about real "
    "recordings.",
    "adaptive": "Runs marked [adaptive] learnt from the earlier trials of each test session, "
    "without the trials' labels. A live decoder can do the same.",
    "transductive": "Runs marked [transductive] used the signal of all test trials, without "
    "labels, before predicting. This gives them an advantage over the other runs.",
}
_COLLAPSED: Final = "folded"  # This kind of section is closed until the reader clicks it.
_MAX_NOTES = 20
_MAX_SETS_DRAWN = 6  # Only this many data sets get figures of their own, which take seconds each.
_MAX_PANELS_PER_FIGURE = 20  # A figure with a panel per run shows at most this many runs.
_MAX_PANELS_OVER_DATASETS = 36  # The data sets share these panels, for each kind of figure.
_MAX_SUBJECT_CONFUSIONS = 3  # Only this many runs get a confusion matrix for each subject.


def write_report(
    runs: list[Run], out: Path, left_out: list[str], trust_code: bool = False
) -> Overview:
    """Compare the runs, and write `report.html` and its files into `out`.

    Args:
        runs: Finished runs with test scores.
        out: The folder to write to. An earlier report in it is replaced.
        left_out: Notes on the runs that could not be used.
        trust_code: Whether the user's Python classes may be imported, to measure their decoders'
            FLOPs, latency and memory.

    Returns:
        The report's overview: its main finding, first tables and cautions.

    Raises:
        UserError: If this would overwrite a file that is not part of an earlier report.
    """
    page = out / "report.html"
    check_output_paths(page, [out / "scores.csv", out / "tests.csv"])
    study = make_study(runs)
    overview = Overview(study)
    csv_tables = _optional_csv_tables(overview)
    # Only some reports have overall.csv and curves.csv. Each belongs to an earlier report if that
    # report's page shows its table. Otherwise it is the user's own, and must not be overwritten.
    earlier_csv_names = [name for name in ("overall", "curves") if has_table(page, name)]
    for name in csv_tables:
        if name not in earlier_csv_names and (out / f"{name}.csv").exists():
            raise UserError(f"--out: this would overwrite {out / name}.csv. Choose another folder.")
    costs, cost_notes = _measure_costs(study, trust_code)
    for note in left_out + cost_notes:
        log.warning(note)

    with style.styled():
        sections = [_opening_section(overview, left_out)]
        if len(study.datasets) > 1:
            sections.append(_all_datasets_section(overview))
        # Unlike `study.datasets`, this list omits the data sets that are shown only as curves.
        for dataset in overview.overall.datasets:
            sections += _dataset_sections(dataset, study, costs)
        sections.append(_closing_section(study, costs, cost_notes))
        write_page(page, _title(study), [], sections)

    for name in earlier_csv_names:
        (out / f"{name}.csv").unlink(missing_ok=True)
    tests = [dataset.comparison.tests for dataset in overview.overall.datasets]
    csv_tables["tests"] = pd.concat(tests) if tests else pd.DataFrame(columns=TEST_COLUMNS)
    csv_tables["scores"] = pd.concat(map(_score_rows, study.results))
    for name, table in csv_tables.items():
        write_csv(table, out / f"{name}.csv")
    return overview


def _optional_csv_tables(overview: Overview) -> dict[str, pd.DataFrame]:
    """Return the tables for `overall.csv` and `curves.csv`, omitting any that does not apply.

    `overall.csv` has the statistical tests across several data sets. `curves.csv` has the accuracy
    for each number of calibration trials (training trials from the tested subject).
    """
    files = {}
    if len(overview.overall.datasets) > 1:
        files["overall"] = overview.overall.tests
    if overview.datasets_with_calibration_curves:
        files["curves"] = curves.curve_csv_rows(overview.datasets_with_calibration_curves)
    return files


def _title(study: Study) -> str:
    """Return the page's title, as in "3 methods on 2 data sets"."""
    methods = {result.method for result in study.results}
    what = methods.pop() if len(methods) == 1 else f"{len(methods)} methods"
    where = (
        study.datasets[0].name if len(study.datasets) == 1 else f"{len(study.datasets)} data sets"
    )
    return f"{what} on {where}"


def _opening_section(overview: Overview, left_out: list[str]) -> ReportSection:
    """Build the report's first section, with the main finding and the warnings.

    It also explains each mark, which is a word such as "simulated" that is shown beside a score.

    Args:
        overview: The conclusion and the cautions, with the first tables and figures (`parts`).
        left_out: Notes on the training runs that could not be used in the comparison.
    """
    marks = {mark for result in overview.study.results for mark in result.caution_marks}
    explanations = [text for mark, text in _MARK_EXPLANATIONS.items() if mark in marks]
    notes = [*left_out, *overview.cautions, *explanations]
    return ReportSection("", overview.conclusion, notes, overview.parts, kind="opening")


def _all_datasets_section(overview: Overview) -> ReportSection:
    """Build the section with the statistical tests across data sets.

    Its notes say why the runs count as several data sets, for example because their splits differ.
    """
    section = ReportSection("All data sets", kind=_COLLAPSED)
    if len(overview.overall.datasets) > 1:
        section.parts.append(overview.pairs_table())
    section.notes.extend(_explain_separate_datasets(overview.study))
    return section


def _closing_section(study: Study, costs: Costs, cost_notes: list[str]) -> ReportSection:
    """Build the report's last section: the runs' computing costs, folders, settings and notes.

    `cost_notes` say which decoders' costs could not be measured.
    """
    machine = f"this {platform.machine()} CPU with {os.cpu_count()} cores"
    all_tables = [
        tables.costs(study, costs, machine),
        tables.run_details(study),
        tables.settings(study),
    ]
    runs = [run for result in study.results for run in result.run_results]
    notes = list(dict.fromkeys(note for run in runs for note in run.summary["notes"]))
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = ["Each run's summary.json has more notes."]
    shown: list[ReportTable | style.Plot] = [table for table in all_tables if table.rows]
    return ReportSection("Cost and settings", "", cost_notes + notes, shown, kind=_COLLAPSED)


def _dataset_sections(
    dataset: ComparedDataset, study: Study, costs: Costs
) -> Iterator[ReportSection]:
    """Yield the report's sections with one data set's statistical tests, tables and figures.

    If all the compared runs (the `study`) use one data set, each topic, such as the ranking, gets
    its own section. With several data sets, all the topics of this data set are in one section.
    """
    comparison = dataset.comparison
    number = study.datasets.index(dataset) + 1
    has_figures = number <= _MAX_SETS_DRAWN
    # A part is a table or a figure. None stands for one that does not apply.
    parts_by_topic = _tables(comparison)
    if has_figures:
        # A panel shows one run. Drawing is slow, so more data sets get fewer panels each.
        n_drawn = min(len(study.datasets), _MAX_SETS_DRAWN)
        n_panels = min(_MAX_PANELS_PER_FIGURE, _MAX_PANELS_OVER_DATASETS // n_drawn)
        for topic, plots in _figures(comparison, costs, n_panels).items():
            parts_by_topic.setdefault(topic, []).extend(plots)
    if len(study.datasets) == 1:
        for topic, parts in parts_by_topic.items():
            if any(parts):
                shown = [part for part in parts if part]
                yield ReportSection(title=topic, parts=shown, kind=_COLLAPSED)
        return
    notes = comparison.cautions
    if not has_figures:
        notes.append(
            f"Drawing is slow, so only the first {_MAX_SETS_DRAWN} data sets get figures of their "
            "own. To see the figures of this data set, run `compare` with only this data set's "
            "runs."
        )
    # A part's name is also its file's name, so it gets the data set's number to stay unique.
    numbered_parts = []
    for parts in parts_by_topic.values():
        numbered_parts += [replace(part, name=f"{part.name}-{number}") for part in parts if part]
    yield ReportSection(
        title=f"{number}. Result: {dataset.description}",
        summary=comparison.conclusion,
        notes=notes,
        parts=numbered_parts,
        kind=_COLLAPSED,
    )


def _tables(comparison: Comparison) -> PartsBySection:
    """Build one data set's tables, by section. None stands for a table that does not apply."""
    several_runs, several_subjects = len(comparison.results) > 1, len(comparison.subjects) > 1
    return {
        "Ranking": [
            tables.ranking(comparison),
            tables.papers(comparison.ranked) if any(r.paper for r in comparison.ranked) else None,
        ],
        "Live use": [live_use_table(comparison)],
        "Subjects": [*tables.by_subject(comparison)],
        "Tests": [
            tables.friedman_and_anova(comparison) if comparison.allows_friedman_test else None,
            tables.pairwise(comparison) if several_runs and several_subjects else None,
            tables.mcnemar(comparison) if several_runs else None,
        ],
        "Classes": [tables.by_class(comparison)],
    }


def _figures(comparison: Comparison, costs: Costs, n_panels: int) -> PartsBySection:
    """Draw one data set's figures, by section. None stands for a figure that does not apply."""
    ranked = comparison.ranked
    several_runs, several_subjects = len(comparison.results) > 1, len(comparison.subjects) > 1
    networks = [result for result in ranked if any(fit.histories() for fit in result.run.fits)]
    return {
        "Ranking": [
            figures.boxes(comparison) if several_runs and several_subjects else None,
            figures.cost(comparison, costs) if several_runs else None,
        ],
        "Subjects": [run_figures.subjects(ranked)],
        "Tests": [
            figures.critical_difference(comparison) if comparison.allows_friedman_test else None,
            figures.plot_differences_from_reference(comparison)
            if several_runs and several_subjects
            else None,
        ],
        "Classes": [
            _draw_best_runs(run_figures.confusion, ranked, n_panels),
            *(_subject_confusions(ranked) if several_subjects else ()),
            run_figures.roc(ranked),
        ],
        "Training": [_draw_best_runs(run_figures.learning_curves, networks, n_panels)],
    }


def _draw_best_runs(
    draw: Callable[[list[Result]], style.Plot | None], ranked: list[Result], n_panels: int
) -> style.Plot | None:
    """Call `draw` on the best `n_panels` runs. If runs are omitted, say so in the caption."""
    plot = draw(ranked[:n_panels])
    if plot and len(ranked) > n_panels:
        remark = f"Only the best {n_panels} runs are shown. Each run's folder has its own figure."
        return replace(plot, caption=f"{plot.caption} {remark}")
    return plot


def _subject_confusions(ranked: list[Result]) -> Iterator[style.Plot]:
    """Yield a figure of the subjects' confusion matrices for each of the best training runs."""
    for rank, result in enumerate(ranked[:_MAX_SUBJECT_CONFUSIONS], 1):
        plot = subject_confusion(result, f"confusion_by_subject_{rank}")
        if len(ranked) > _MAX_SUBJECT_CONFUSIONS:
            remark = (
                f"This report shows this figure only for the best {_MAX_SUBJECT_CONFUSIONS} runs. "
                "For another run, look in figures/ in its run folder."
            )
            plot = replace(plot, caption=f"{plot.caption} {remark}")
        yield plot


def _explain_separate_datasets(study: Study) -> Iterator[str]:
    """Yield a sentence for each pair of data sets, on why they are not treated as one data set.

    With more than four data sets, only the pairs that include the first data set are explained.
    """
    for a, b in combinations(study.datasets, 2):
        if a is study.datasets[0] or len(study.datasets) <= 4:
            reason = why_not_paired(a.results[0], b.results[0])
            yield f"The data sets '{a.name}' and '{b.name}' are kept separate: {reason}."


def _measure_costs(study: Study, trust_code: bool) -> tuple[Costs, list[str]]:
    """Return each result's computing costs, and a note on each decoder that was not measured.

    The costs include the training time, and the decoder's FLOPs, latency, memory and file size.
    """
    costs: Costs = {}
    notes = []
    for result in study.results:
        costs[result], path = dict(result.summary["cost"]), result.run.fits[0].decoder_path
        try:
            decoder = Decoder.load(path, trust_code=trust_code)
            costs[result] |= measure(decoder) | {"file": path.stat().st_size}
        except UserError as error:
            label = study.full_label(result)
            notes.append(
                f"The FLOPs (operation count), latency and memory of the method '{label}' were not "
                "measured, so the report omits them. The scores are not affected. The reason is: "
                f"{error}"
            )
    return costs, notes


def _score_rows(result: MethodResult) -> pd.DataFrame:
    """Return one result's rows of `scores.csv`, with a row for every subject that it tested.

    This includes subjects that the other methods were not tested on.
    """
    is_limited_to_shared_subjects = len(result.scores) != len(result.all_scores)
    if is_limited_to_shared_subjects:
        # Remove that limit, so that `scores` and `chance` cover all the result's subjects.
        result = replace(result, subjects=None)
    table = result.scores.join(result.chance).reset_index()
    table.insert(0, "run", result.name)
    # Each of these marks is a reason to read a score with care. It gets a column of True or False.
    for mark in ("simulated", "adaptive", "transductive", "optimistic", "confounded"):
        table[mark] = mark in result.caution_marks
    return table.assign(
        method=result.method,
        dataset=result.dataset,
        n_seeds=len(result.seeds),
        calibration_trials=pd.array([result.calibration_trials] * len(table), "Int64"),
    )
