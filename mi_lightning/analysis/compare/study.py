"""Sorts runs into a study: its data sets, and each method's results on each of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PureWindowsPath

from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.methods import Family, MethodResult, find_methods, join_seeds
from mi_lightning.analysis.compare.pairing import (
    differ_only_in_subjects,
    number_recordings,
    pair_up,
)
from mi_lightning.analysis.results import Result, numbered_apart, rename_namesakes
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config.data import data_name
from mi_lightning.config.naming import FlatSettings, distinguishing_words, group_by, task_settings
from mi_lightning.errors import listing
from mi_lightning.runs.folder import Run


@dataclass(eq=False)
class Task:
    """What the report calls a data set: recordings, with a choice of classes and a protocol."""

    name: str
    recordings: int  # tasks that share this number have the same people
    results: list[MethodResult]  # on the subjects that all of them share

    @property
    def points(self) -> list[MethodResult]:
        """The results that belong to calibration curves. They are neither ranked nor tested."""
        return [result for result in self.results if result.is_point]

    @cached_property
    def compared(self) -> dict[str, MethodResult]:
        """The other results, by method."""
        return {result.method: result for result in self.results if not result.is_point}

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(list(self.compared.values()))

    @property
    def subjects(self) -> list[str]:
        return list(self.results[0].scores.index)

    @property
    def protocol(self) -> str:
        return self.results[0].settings["defaults"]["protocol"]

    @property
    def description(self) -> str:
        return f"{self.name}, {self.protocol}, {counted(len(self.subjects), 'subject')}"


@dataclass
class Study:
    """Data sets and methods, each in the order in which their first run was given."""

    tasks: list[Task]
    notes: list[str]  # on how runs were sorted into methods

    @property
    def results(self) -> list[MethodResult]:
        return [result for task in self.tasks for result in task.results]

    def full_label(self, result: MethodResult) -> str:
        """For a table that holds the results of all the data sets."""
        return f"{result.label} on {result.dataset}" if len(self.tasks) > 1 else result.label


def make_study(runs: list[Run]) -> Study:
    """Find the methods and the data sets of these finished runs."""
    results = [Result(run, run.name) for run in runs]
    recordings = number_recordings(results)
    families = _families(pair_up(results), recordings)
    name_of, notes = find_methods(families)
    columns = [
        column
        for family in families
        for column in _join_subject_choices([join_seeds(group, name_of) for group in family])
    ]
    for column in columns:
        column.sort(key=lambda result: results.index(result.parts[0]))
    columns.sort(key=lambda column: results.index(column[0].parts[0]))
    tasks = [
        _task(name, recordings[column[0].parts[0]], column)
        for name, column in zip(_task_names(columns), columns, strict=True)
    ]
    joined = [result.method for column in columns for result in column if len(result.parts) > 1]
    if joined:
        notes.append(
            f"Several runs of {listing(dict.fromkeys(joined), 4)} differ at most in their seeds, "
            "so they are joined. Each seed counts once."
        )
    study = Study(tasks, notes)
    rename_namesakes(sorted(study.results, key=lambda result: results.index(result.parts[0])))
    return study


def _families(groups: list[list[Result]], recordings: dict[Result, int]) -> list[Family]:
    families: list[Family] = []
    for group in groups:
        for family in families:
            if all(
                recordings[other[0]] == recordings[group[0]]
                and differ_only_in_subjects(other[0], group[0])
                for other in family
            ):
                family.append(group)
                break
        else:
            families.append([group])
    return families


def _join_subject_choices(groups: list[list[MethodResult]]) -> list[list[MethodResult]]:
    """Methods that were run on different subjects meet in one task, if they share some.

    If one method was run on two choices of subjects, those choices are two tasks.
    """
    columns: list[list[MethodResult]] = []
    for group in groups:
        for column in columns:
            if _can_be_one_task(column + group):
                column.extend(group)
                break
        else:
            columns.append(group)
    return columns


def _can_be_one_task(results: list[MethodResult]) -> bool:
    if len({(result.method, result.calibration_trials) for result in results}) < len(results):
        return False
    # One shared subject allows only McNemar's test, which must not replace a test of more.
    n_with_several = sum(len(result.all_scores) > 1 for result in results)
    return len(_shared_subjects(results)) >= (2 if n_with_several > 1 else 1)


def _shared_subjects(results: list[MethodResult]) -> list[str]:
    subjects = results[0].all_scores.index
    return [name for name in subjects if all(name in r.all_scores.index for r in results)]


def _task(name: str, recordings: int, results: list[MethodResult]) -> Task:
    """There are curves if the task has several limits, or one method with and without a limit."""
    limits = {result.calibration_trials for result in results} - {None}
    has_curves = len(limits) > 1 or len({result.method for result in results}) < len(results)
    subjects = _shared_subjects(results)
    placed = [
        replace(
            result,
            dataset=name,
            subjects=subjects,
            is_point=has_curves and result.calibration_trials is not None,
        )
        for result in results
    ]
    return Task(name, recordings, placed)


def _task_names(columns: list[list[MethodResult]]) -> list[str]:
    """The data's name, and what tells the task from others of that name."""
    firsts = [column[0] for column in columns]
    names = [data_name(result.settings) for result in firsts]
    for indices in group_by(range(len(names)), names.__getitem__).values():
        differences = distinguishing_words([_telling_settings(firsts[index]) for index in indices])
        for index, words in zip(indices, differences, strict=True):
            short = [word.removeprefix("data.").removeprefix("protocol=") for word in words]
            names[index] = " ".join([names[index], *short])
    return numbered_apart(names)


def _telling_settings(result: MethodResult) -> FlatSettings:
    settings = task_settings(result.settings)
    if result.settings["defaults"]["data"] == "files":
        settings["data.folder"] = PureWindowsPath(settings["data.path"]).parent.name
    first: FlatSettings = {
        key: settings[key] for key in ("data.seed", "data.folder") if key in settings
    }
    first["protocol"] = result.settings["defaults"]["protocol"]
    first["classes"] = "/".join(sorted(result.classes))
    return first | {key: value for key, value in settings.items() if key != "data.path"}
