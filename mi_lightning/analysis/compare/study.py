"""Groups training runs by data set and by method (a model with its settings), to compare them.

This is the first step of `compare`. Its result, a `Study`, is the input of all the statistical
tests, tables and figures.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PureWindowsPath

from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.methods import Family, MethodResult, find_methods, join_seeds
from mi_lightning.analysis.compare.pairing import (
    differ_only_in_subjects,
    group_paired_runs,
    number_recordings,
)
from mi_lightning.analysis.results import Result, make_names_unique, number_duplicates
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config.data import dataset_name
from mi_lightning.config.naming import FlatSettings, distinguishing_words, group_by, task_settings
from mi_lightning.errors import format_list
from mi_lightning.runs.folder import Run


@dataclass(eq=False)
class EvaluationTask:
    """What models are compared on: some recordings, their classes, and a rule for splitting them.

    That rule is the protocol, which gives the training and test trials. Reports call such a task a
    data set.

    Attributes:
        name: Its name in the report.
        recordings: A number that identifies the set of recordings. In tasks with the same number,
            subjects with the same name are the same person.
        results: The methods' results, limited to the subjects that all of them share.
    """

    name: str
    recordings: int
    results: list[MethodResult]

    @property
    def curve_points(self) -> list[MethodResult]:
        """The results that belong to calibration curves. They are neither ranked nor tested.

        A calibration curve shows accuracy against the number of training trials from the tested
        subject.
        """
        return [result for result in self.results if result.is_curve_point]

    @cached_property
    def compared(self) -> dict[str, MethodResult]:
        """The results to rank and test, by method. Points on calibration curves are excluded.

        A calibration curve shows accuracy against the number of training trials from the tested
        subject.
        """
        return {result.method: result for result in self.results if not result.is_curve_point}

    @cached_property
    def comparison(self) -> Comparison:
        """The statistical tests between the methods on this data set."""
        return Comparison(list(self.compared.values()))

    @property
    def subjects(self) -> list[str]:
        """The subjects that all the results share."""
        return list(self.results[0].scores.index)

    @property
    def protocol(self) -> str:
        """The protocol's name as the user chose it with `protocol=`, such as "cross_session"."""
        return self.results[0].settings["defaults"]["protocol"]

    @property
    def description(self) -> str:
        """The name, the protocol and the number of subjects, for a heading."""
        return f"{self.name}, {self.protocol}, {counted(len(self.subjects), 'subject')}"


@dataclass
class Study:
    """The training runs that one report compares, grouped by data set and by method.

    Attributes:
        tasks: The data sets. Both the data sets and the methods within each follow the order in
            which the user listed the runs.
        notes: Remarks for the reader on how runs were sorted into methods.
    """

    tasks: list[EvaluationTask]
    notes: list[str]

    @property
    def results(self) -> list[MethodResult]:
        """The results of all methods on all data sets."""
        return [result for task in self.tasks for result in task.results]

    def full_label(self, result: MethodResult) -> str:
        """Return the result's label, with its data set's name if the study has several."""
        return f"{result.label} on {result.dataset}" if len(self.tasks) > 1 else result.label


def make_study(runs: list[Run]) -> Study:
    """Sort finished training runs by data set and by method (a model with its settings).

    Runs that have the same settings apart from their seeds are combined into one result.
    """
    results = [Result(run, run.name) for run in runs]
    recordings = number_recordings(results)
    families = _group_into_families(group_paired_runs(results), recordings)
    name_of, notes = find_methods(families)
    results_by_task = []
    for family in families:
        results_by_task += _join_subject_choices([join_seeds(group, name_of) for group in family])
    for task_results in results_by_task:
        task_results.sort(key=lambda result: results.index(result.parts[0]))
    results_by_task.sort(key=lambda task_results: results.index(task_results[0].parts[0]))
    tasks = [
        _make_task(name, recordings[task_results[0].parts[0]], task_results)
        for name, task_results in zip(_task_names(results_by_task), results_by_task, strict=True)
    ]
    joined = [
        result.method
        for task_results in results_by_task
        for result in task_results
        if len(result.parts) > 1
    ]
    if joined:
        notes.append(
            f"Several training runs of {format_list(dict.fromkeys(joined), 4)} have the same "
            "settings apart from their seeds, so their scores are averaged as one method. Each "
            "seed counts once, even if several runs used it."
        )
    study = Study(tasks, notes)
    make_names_unique(sorted(study.results, key=lambda result: results.index(result.parts[0])))
    return study


def _group_into_families(groups: list[list[Result]], recordings: dict[Result, int]) -> list[Family]:
    """Collect groups of training runs into families, which have the same data and splits.

    The runs in one group tested the same trials. The groups in one family differ only in which
    subjects they included. `recordings` gives the same number to runs on the same recordings.
    """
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
    """Merge groups that differ only in their subjects into tasks, and return each task's results.

    A task is one data set of the report. For example, method A on subjects 1 to 9 and method B on
    subjects 1 to 5 form one task, because they have subjects in common. But method A on subjects 1
    to 9 and method A on subjects 1 to 5 form two tasks.
    """
    results_by_task: list[list[MethodResult]] = []
    for group in groups:
        for task_results in results_by_task:
            if _can_be_one_task(task_results + group):
                task_results.extend(group)
                break
        else:
            results_by_task.append(group)
    return results_by_task


def _can_be_one_task(results: list[MethodResult]) -> bool:
    """Return whether these results can be compared as one data set.

    No two results may have the same method and the same number of calibration trials
    (training trials from the tested subject). All results must also have a subject in common, and
    they need two common subjects if several of the results tested more than one subject.
    """
    if len({(result.method, result.calibration_trials) for result in results}) < len(results):
        return False
    # One shared subject allows only McNemar's test, which must not replace a test over subjects.
    n_with_several = sum(len(result.all_scores) > 1 for result in results)
    return len(_shared_subjects(results)) >= (2 if n_with_several > 1 else 1)


def _shared_subjects(results: list[MethodResult]) -> list[str]:
    """Return the subjects that every one of these results tested."""
    subjects = results[0].all_scores.index
    return [name for name in subjects if all(name in r.all_scores.index for r in results)]


def _make_task(name: str, recordings: int, results: list[MethodResult]) -> EvaluationTask:
    """Build a task (one data set of the report), and set `is_curve_point` on each of its results.

    A calibration curve shows accuracy against the number of training trials from the tested
    subject. A task has such curves if its results have different limits on that number, or if one
    method was run both with and without a limit.
    """
    limits = {result.calibration_trials for result in results} - {None}
    has_curves = len(limits) > 1 or len({result.method for result in results}) < len(results)
    subjects = _shared_subjects(results)
    task_results = [
        replace(
            result,
            dataset=name,
            subjects=subjects,
            is_curve_point=has_curves and result.calibration_trials is not None,
        )
        for result in results
    ]
    return EvaluationTask(name, recordings, task_results)


def _task_names(results_by_task: list[list[MethodResult]]) -> list[str]:
    """Return a unique name for each task (one data set of the report), based on its data's name.

    If two tasks would have the same name, the settings in which they differ are added, as in
    "simulated seed=0" and "simulated seed=1".
    """
    first_results = [task_results[0] for task_results in results_by_task]
    names = [dataset_name(result.settings) for result in first_results]
    for indices in group_by(range(len(names)), names.__getitem__).values():
        differences = distinguishing_words(
            [_naming_settings(first_results[index]) for index in indices]
        )
        for index, words in zip(indices, differences, strict=True):
            short = [word.removeprefix("data.").removeprefix("protocol=") for word in words]
            names[index] = " ".join([names[index], *short])
    return number_duplicates(names)


def _naming_settings(result: MethodResult) -> FlatSettings:
    """Return the settings that can be added to a data set's name, with the most readable first."""
    settings = task_settings(result.settings)
    if result.settings["defaults"]["data"] == "files":
        settings["data.folder"] = PureWindowsPath(settings["data.path"]).parent.name
    preferred: FlatSettings = {
        key: settings[key] for key in ("data.seed", "data.folder") if key in settings
    }
    preferred["protocol"] = result.settings["defaults"]["protocol"]
    preferred["classes"] = "/".join(sorted(result.classes))
    return preferred | {key: value for key, value in settings.items() if key != "data.path"}
