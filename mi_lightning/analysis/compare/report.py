"""What `compare` writes."""

import logging
import os
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pandas as pd

from mi_lightning.analysis import run_figures, style
from mi_lightning.analysis.compare import curves, figures, tables
from mi_lightning.analysis.compare.comparison import TEST_COLUMNS, Comparison
from mi_lightning.analysis.compare.cost import measure
from mi_lightning.analysis.compare.live_use import live_use
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.compare.overview import Overview
from mi_lightning.analysis.compare.pairing import obstacle
from mi_lightning.analysis.compare.study import Study, Task, make_study
from mi_lightning.analysis.page import Section, check_out, has_table, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.subject_confusion import subject_confusion
from mi_lightning.analysis.table_formats import Table
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import UserError
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import write_csv

log = logging.getLogger(__name__)
Costs = dict[Result, dict[str, float]]
Parts = dict[str, list[Table | style.Plot | None]]  # by the title of their section
_MARKS = {
    "simulated": "Runs marked [simulated] used made-up EEG, and say nothing about real recordings.",
    "adaptive": "Runs marked [adaptive] learnt from each test session's earlier trials, without "
    "their labels, as a live decoder can.",
    "transductive": "Runs marked [transductive] used the unlabelled test signal before "
    "predicting, which gives them an advantage over the rest.",
}
_MOST_NOTES = 20
_MOST_SETS_DRAWN = 6  # data sets that get figures of their own, which take seconds for each
_MOST_PANELS = 20  # runs, in a figure that has a panel for each
_MOST_PANELS_IN_ALL = 36  # over the figures of one kind, when several data sets have one
_MOST_GRIDS = 3  # runs whose subjects each get a confusion matrix


def write_report(
    runs: list[Run], out: Path, left_out: list[str], trust_code: bool = False
) -> Overview:
    """Write the page and its files into `out`, and return what the page opens with.

    Args:
        runs: Finished runs with test scores.
        out: The folder. An earlier report in it is replaced.
        left_out: Notes on the runs that could not be used.
        trust_code: Allows importing the user's classes, to measure their decoders.
    """
    page = out / "report.html"
    check_out(page, [out / "scores.csv", out / "tests.csv"])
    study = make_study(runs)
    overview = Overview(study)
    files = _optional_files(overview)
    earlier = [name for name in ("overall", "curves") if has_table(page, name)]
    for name in files:
        if name not in earlier and (out / f"{name}.csv").exists():
            raise UserError(f"--out: this would overwrite {out / name}.csv. Choose another folder.")
    costs, unmeasured = _costs(study, trust_code)
    for note in left_out + unmeasured:
        log.warning(note)
    marks = {mark for result in study.results for mark in result.marks}
    notes = [*left_out, *overview.cautions, *(_MARKS[mark] for mark in _MARKS if mark in marks)]
    with style.styled():
        sections = [Section("", overview.claim, notes, overview.parts, "opening")]
        if len(study.tasks) > 1:
            pairs: list[Table | style.Plot] = [overview.pairs_table()] if "overall" in files else []
            sections.append(Section("All data sets", "", list(_unpaired(study)), pairs, "folded"))
        for task in overview.overall.tasks:
            sections += _sections(task, study, costs)
        sections.append(_closing(study, costs, unmeasured))
        write_page(page, _title(study), [], sections)
    for name in earlier:
        (out / f"{name}.csv").unlink(missing_ok=True)
    tests = [task.comparison.tests for task in overview.overall.tasks]
    files["tests"] = pd.concat(tests) if tests else pd.DataFrame(columns=TEST_COLUMNS)
    files["scores"] = pd.concat(map(_scores, study.results))
    for name, table in files.items():
        write_csv(table, out / f"{name}.csv")
    return overview


def _optional_files(overview: Overview) -> dict[str, pd.DataFrame]:
    """The page has a table of the same name for each of these files."""
    files = {}
    if len(overview.overall.tasks) > 1:
        files["overall"] = overview.overall.tests
    if overview.with_curves:
        files["curves"] = curves.values(overview.with_curves)
    return files


def _title(study: Study) -> str:
    methods = {result.method for result in study.results}
    what = methods.pop() if len(methods) == 1 else f"{len(methods)} methods"
    where = study.tasks[0].name if len(study.tasks) == 1 else f"{len(study.tasks)} data sets"
    return f"{what} on {where}"


def _closing(study: Study, costs: Costs, unmeasured: list[str]) -> Section:
    machine = f"this {platform.machine()} CPU with {os.cpu_count()} cores"
    closing = [tables.costs(study, costs, machine), tables.origins(study), tables.settings(study)]
    runs = [part for result in study.results for part in result.parts]
    notes = list(dict.fromkeys(note for run in runs for note in run.summary["notes"]))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = ["Each run's summary.json has more notes."]
    parts: list[Table | style.Plot] = [table for table in closing if table.rows]
    return Section("Cost and settings", "", unmeasured + notes, parts, "folded")


def _sections(task: Task, study: Study, costs: Costs) -> Iterator[Section]:
    """A data set's own tests and details. With several sets, each is folded away as a whole."""
    group, number = task.comparison, study.tasks.index(task) + 1
    is_drawn = number <= _MOST_SETS_DRAWN
    parts = _tables(group)
    if is_drawn:
        n_drawn = min(len(study.tasks), _MOST_SETS_DRAWN)
        n_panels = min(_MOST_PANELS, _MOST_PANELS_IN_ALL // n_drawn)
        for title, plots in _figures(group, costs, n_panels).items():
            parts[title] = [*parts.get(title, []), *plots]
    if len(study.tasks) == 1:
        for title, found in parts.items():
            if any(found):
                yield Section(title, "", [], list(filter(None, found)), "folded")
        return
    notes = group.cautions
    if not is_drawn:
        notes.append(
            f"Only the first {_MOST_SETS_DRAWN} data sets get figures of their own. For this "
            "one's, compare its runs alone."
        )
    everything = [part for found in parts.values() for part in found if part]
    named = [replace(part, name=f"{part.name}-{number}") for part in everything]
    yield Section(f"{number}. Result: {task.description}", group.verdict, notes, named, "folded")


def _tables(group: Comparison) -> Parts:
    several, across = len(group.results) > 1, len(group.subjects) > 1
    return {
        "Ranking": [
            tables.ranking(group),
            tables.papers(group.ranked) if any(r.paper for r in group.ranked) else None,
        ],
        "Live use": [live_use(group)],
        "Subjects": [*tables.by_subject(group)],
        "Tests": [
            tables.omnibus(group) if group.has_omnibus else None,
            tables.pairwise(group) if several and across else None,
            tables.mcnemar(group) if several else None,
        ],
        "Classes": [tables.by_class(group)],
    }


def _figures(group: Comparison, costs: Costs, n_panels: int) -> Parts:
    ranked, several, across = group.ranked, len(group.results) > 1, len(group.subjects) > 1
    networks = [result for result in ranked if any(fit.histories() for fit in result.run.fits)]
    return {
        "Ranking": [
            figures.boxes(group) if several and across else None,
            figures.cost(group, costs) if several else None,
        ],
        "Subjects": [run_figures.subjects(ranked)],
        "Tests": [
            figures.critical_difference(group) if group.has_omnibus else None,
            figures.ablation(group) if several and across else None,
        ],
        "Classes": [
            _of_the_best(run_figures.confusion, ranked, n_panels),
            *(_subject_confusions(ranked) if across else ()),
            run_figures.roc(ranked),
        ],
        "Training": [_of_the_best(run_figures.learning_curves, networks, n_panels)],
    }


def _of_the_best(
    draw: Callable[[list[Result]], style.Plot | None], ranked: list[Result], n_panels: int
) -> style.Plot | None:
    plot = draw(ranked[:n_panels])
    if plot and len(ranked) > n_panels:
        more = f"Only the best {n_panels} runs are shown. Each run's folder has its own."
        return replace(plot, caption=f"{plot.caption} {more}")
    return plot


def _subject_confusions(ranked: list[Result]) -> Iterator[style.Plot]:
    for rank, result in enumerate(ranked[:_MOST_GRIDS], 1):
        plot = subject_confusion(result, f"confusion_by_subject_{rank}")
        if len(ranked) > _MOST_GRIDS:
            more = f"Only the best {_MOST_GRIDS} runs are shown so. Each run's folder has its own."
            plot = replace(plot, caption=f"{plot.caption} {more}")
        yield plot


def _unpaired(study: Study) -> Iterator[str]:
    for a, b in combinations(study.tasks, 2):
        if a is study.tasks[0] or len(study.tasks) <= 4:
            reason = obstacle(a.results[0], b.results[0])
            yield f"{a.name} and {b.name} are separate data sets: {reason}."


def _costs(study: Study, trust_code: bool) -> tuple[Costs, list[str]]:
    costs: Costs = {}
    notes = []
    for result in study.results:
        costs[result], path = dict(result.summary["cost"]), result.run.fits[0].decoder_path
        try:
            decoder = Decoder.load(path, trust_code=trust_code)
            costs[result] |= measure(decoder) | {"file": path.stat().st_size}
        except UserError as error:
            label = study.full_label(result)
            notes.append(f"FLOPs, latency and memory of {label} were not measured. {error}")
    return costs, notes


def _scores(result: MethodResult) -> pd.DataFrame:
    """Every subject has a row, also one whom another method lacks."""
    whole = (
        result if len(result.scores) == len(result.all_scores) else replace(result, subjects=None)
    )
    table = whole.scores.join(whole.chance).reset_index()
    table.insert(0, "run", result.name)
    return table.assign(
        **{mark: mark in result.marks for mark in (*_MARKS, "optimistic", "confounded")},
        method=result.method,
        dataset=result.dataset,
        n_seeds=len(result.seeds),
        calibration_trials=pd.array([result.calibration_trials] * len(table), "Int64"),
    )
