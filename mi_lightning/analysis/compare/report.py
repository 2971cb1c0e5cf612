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
from mi_lightning.analysis.compare import figures, tables
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.cost import measure
from mi_lightning.analysis.compare.pairing import obstacle, pair_up
from mi_lightning.analysis.page import Section, check_out, write_page
from mi_lightning.analysis.results import Result, named_results
from mi_lightning.analysis.subject_confusion import subject_confusion
from mi_lightning.analysis.table_formats import Table, counted
from mi_lightning.config.data import data_name
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import UserError, listing
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import write_csv

log = logging.getLogger(__name__)
Costs = dict[Result, dict[str, float]]
_MARKS = {
    "simulated": "Runs marked [simulated] used made-up EEG, and say nothing about real recordings.",
    "adaptive": "Runs marked [adaptive] learnt from each test session's earlier trials, without "
    "their labels, as a live decoder can.",
    "transductive": "Runs marked [transductive] used the unlabelled test signal before "
    "predicting, which gives them an advantage over the rest.",
}
_MOST_NOTES = 20
_MOST_PANELS = 20  # runs, in a figure that has a panel for each
_MOST_GRIDS = 3  # runs whose subjects each get a confusion matrix


def write_report(
    runs: list[Run], out: Path, left_out: list[str], trust_code: bool = False
) -> list[Comparison]:
    check_out(out / "report.html", [out / "scores.csv", out / "tests.csv"])
    results = named_results(runs)
    groups = [Comparison(group) for group in pair_up(results)]
    costs, unmeasured = _costs([r for group in groups for r in group.ranked], trust_code)
    notes = left_out + list(_unpaired(groups))
    for note in notes + unmeasured:
        log.warning(note)
    notes += [text for mark, text in _MARKS.items() if any(mark in r.marks for r in results)]
    with style.styled():
        sections = [s for group in groups for s in _sections(group, groups, costs)]
        machine = f"this {platform.machine()} CPU with {os.cpu_count()} cores"
        closing = [tables.costs(costs, machine), tables.origins(results), tables.settings(results)]
        own_notes = list(dict.fromkeys(note for r in results for note in r.summary["notes"]))
        if len(own_notes) > _MOST_NOTES:
            own_notes[_MOST_NOTES:] = ["Each run's summary.json has more notes."]
        sections.append(
            Section("Cost and settings", "", unmeasured + own_notes, [t for t in closing if t.rows])
        )
        title = f"Comparison of {len(runs)} runs" if len(runs) > 1 else results[0].label
        write_page(out / "report.html", title, notes, sections)
    write_csv(pd.concat(map(_scores, results)), out / "scores.csv")
    write_csv(pd.concat(group.tests for group in groups), out / "tests.csv")
    return groups


def describe(group: Comparison) -> str:
    settings, size = group.results[0].settings, counted(len(group.subjects), "subject")
    return f"{data_name(settings)}, {settings['defaults']['protocol']}, {size}"


def _sections(group: Comparison, groups: list[Comparison], costs: Costs) -> Iterator[Section]:
    ranked, several, across = group.ranked, len(group.results) > 1, len(group.subjects) > 1
    networks = [result for result in ranked if any(fit.histories() for fit in result.run.fits)]
    parts: dict[str, list[Table | style.Plot | None]] = {
        f"Result: {describe(group)}": [
            tables.ranking(group),
            tables.papers(ranked) if any(result.paper for result in ranked) else None,
            figures.boxes(group) if several and across else None,
            figures.cost(group, costs) if several else None,
        ],
        "Subjects": [run_figures.subjects(ranked), *tables.by_subject(group)],
        "Tests": [
            tables.omnibus(group) if group.has_omnibus else None,
            tables.pairwise(group) if several and across else None,
            figures.critical_difference(group) if group.has_omnibus else None,
            figures.ablation(group) if several and across else None,
            tables.mcnemar(group) if several else None,
        ],
        "Classes": [
            tables.by_class(group),
            _of_the_best(run_figures.confusion, ranked),
            *(_subject_confusions(ranked) if across else ()),
            run_figures.roc(ranked),
        ],
        "Training": [_of_the_best(run_figures.learning_curves, networks)],
    }
    number = groups.index(group) + 1
    prefix, suffix = (f"Group {number}. ", f"-{number}") if len(groups) > 1 else ("", "")
    for index, (title, found) in enumerate(parts.items()):
        if named := [replace(part, name=part.name + suffix) for part in found if part]:
            lead, notes = ("", []) if index else (group.verdict, group.cautions)
            yield Section(prefix + title, lead, notes, named)


def _of_the_best(
    draw: Callable[[list[Result]], style.Plot | None], ranked: list[Result]
) -> style.Plot | None:
    plot = draw(ranked[:_MOST_PANELS])
    if plot and len(ranked) > _MOST_PANELS:
        more = f"Only the best {_MOST_PANELS} runs are shown. Each run's folder has its own."
        return replace(plot, caption=f"{plot.caption} {more}")
    return plot


def _subject_confusions(ranked: list[Result]) -> Iterator[style.Plot]:
    for rank, result in enumerate(ranked[:_MOST_GRIDS], 1):
        plot = subject_confusion(result, f"confusion_by_subject_{rank}")
        if len(ranked) > _MOST_GRIDS:
            more = f"Only the best {_MOST_GRIDS} runs are shown so. Each run's folder has its own."
            plot = replace(plot, caption=f"{plot.caption} {more}")
        yield plot


def _unpaired(groups: list[Comparison]) -> Iterator[str]:
    for (i, a), (j, b) in combinations(enumerate(groups, 1), 2):
        if i == 1 or len(groups) <= 4:
            first, second = (listing((r.label for r in g.results), 3) for g in (a, b))
            yield (
                f"Group {i} ({first}) is not paired with group {j} ({second}): "
                f"{obstacle(a.results[0], b.results[0])}."
            )


def _costs(results: list[Result], trust_code: bool) -> tuple[Costs, list[str]]:
    costs, notes = {}, []
    for result in results:
        costs[result], path = dict(result.summary["cost"]), result.run.fits[0].decoder_path
        try:
            decoder = Decoder.load(path, trust_code=trust_code)
            costs[result] |= measure(decoder) | {"file": path.stat().st_size}
        except UserError as error:
            notes.append(f"FLOPs, latency and memory of {result.label} were not measured. {error}")
    return costs, notes


def _scores(result: Result) -> pd.DataFrame:
    marks = {mark: mark in result.marks for mark in _MARKS}
    table = result.scores.join(result.chance).reset_index().assign(**marks)
    table.insert(0, "run", result.name)
    return table
