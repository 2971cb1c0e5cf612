"""Groups training runs by data set and by method (a model with its settings), to compare them.

This is the first step of `compare`. Its result, a `Study`, is the input of all the statistical
tests, tables and figures.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PureWindowsPath

from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.methods import MethodResult, PairedRuns, find_methods, join_seeds
from mi_lightning.analysis.compare.pairing import (
    assign_recordings_ids,
    differ_only_in_subjects,
    group_paired_runs,
)
from mi_lightning.analysis.compare.wording import list_names
from mi_lightning.analysis.results import Result, make_names_unique, number_duplicates
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config.data import dataset_name
from mi_lightning.config.naming import FlatSettings, distinguishing_words, group_by, task_settings
from mi_lightning.runs.folder import Run


@dataclass(eq=False)
class ComparedDataset:
    """One data set of a comparison report, with the results of the methods that were run on it.

    A data set here is some recordings, their classes, and the protocol that splits them into
    training and test trials. So the same recordings with two protocols are two data sets.

    Attributes:
        name: Its name in the report.
        recordings_id: A number that identifies the set of recordings. In data sets with the same
            number, subjects with the same name are the same person.
        results: The methods' results, limited to the subjects that all of them share.
    """

    name: str
    recordings_id: int
    results: list[MethodResult]

    @property
    def has_calibration_curves(self) -> bool:
        """Whether the report plots this data set's accuracy against the amount of calibration.

        Calibration here means training on trials from the tested subject. For example, runs with 8,
        16 and 32 such trials are three points of one curve.
        """
        return any(result.is_curve_point for result in self.results)

    @cached_property
    def results_to_compare(self) -> dict[str, MethodResult]:
        """The results to rank and to test statistically, by the name of their method.

        The user may vary the number of training trials from the tested subject, as in 8, 16 and 32.
        Those results are plotted as the points of a curve, and are omitted here.
        """
        return {result.method: result for result in self.results if not result.is_curve_point}

    @cached_property
    def comparison(self) -> Comparison:
        """The statistical tests between the methods on this data set."""
        return Comparison(list(self.results_to_compare.values()))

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
        datasets: The data sets. Both the data sets and the methods within each follow the order in
            which the user listed the runs.
        notes: Remarks for the reader on how runs were sorted into methods.
    """

    datasets: list[ComparedDataset]
    notes: list[str]

    @property
    def results(self) -> list[MethodResult]:
        """The results of all methods on all data sets."""
        return [result for dataset in self.datasets for result in dataset.results]

    def full_label(self, result: MethodResult) -> str:
        """Return the result's label, with its data set's name if the study has several."""
        return f"{result.label} on {result.dataset}" if len(self.datasets) > 1 else result.label


def make_study(runs: list[Run]) -> Study:
    """Sort finished training runs by data set and by method (a model with its settings).

    Runs that have the same settings apart from their seeds are combined into one result. Data sets
    and methods keep the order of `runs`.

    For example, take EEGNet with two seeds on PhysioNet's subjects 1 to 9, and an SVM on subjects 1
    to 5. These three runs give one data set with two results, which are shown on subjects 1 to 5.
    """
    results = [Result(run, run.name) for run in runs]
    # Runs that read the same collection of recordings, such as PhysioNet, get the same id.
    recordings_id_of = assign_recordings_ids(results)

    # 1. Group the runs with identical test trials. In the example: [EEGNet, EEGNet] and [SVM].
    groups = group_paired_runs(results)
    # 2. Put groups in one list if only their subjects differ, as with the example's two groups.
    groups_by_data = _collect_groups_by_data(groups, recordings_id_of)
    # 3. Decide which runs are the same method, over all the data.
    method_name_of, notes = find_methods(groups_by_data)
    # 4. Join each method's seeds. Groups that share enough subjects then become one data set.
    results_by_dataset = []
    for groups_on_same_data in groups_by_data:
        with_seeds_joined = [join_seeds(group, method_name_of) for group in groups_on_same_data]
        results_by_dataset += _merge_groups_with_shared_subjects(with_seeds_joined)

    # 5. Restore the user's order, and name the data sets.
    def position_in_runs(result: MethodResult) -> int:
        return results.index(result.run_results[0])

    for dataset_results in results_by_dataset:
        dataset_results.sort(key=position_in_runs)
    results_by_dataset.sort(key=lambda dataset_results: position_in_runs(dataset_results[0]))

    datasets = []
    names = _dataset_names(results_by_dataset)
    for name, dataset_results in zip(names, results_by_dataset, strict=True):
        first_run = dataset_results[0].run_results[0]
        datasets.append(_make_dataset(name, recordings_id_of[first_run], dataset_results))
    study = Study(datasets, notes + _notes_on_joined_seeds(datasets))
    make_names_unique(sorted(study.results, key=position_in_runs))
    return study


def _notes_on_joined_seeds(datasets: list[ComparedDataset]) -> list[str]:
    """Return a note that names the methods whose score combines several training runs, if any."""
    methods = [
        result.method
        for dataset in datasets
        for result in dataset.results
        if len(result.run_results) > 1
    ]
    if not methods:
        return []
    return [
        f"For the {list_names('method', methods)}, several training runs have the same settings "
        "apart from their seeds, so their scores are averaged. Each seed counts once: if two of "
        "these runs used the same seed, only the first run's result for that seed is used."
    ]


def _collect_groups_by_data(
    groups: list[PairedRuns], recordings_id_of: dict[Result, int]
) -> list[list[PairedRuns]]:
    """Put groups of training runs together if they use the same data, apart from the subjects.

    For example, A and B are groups of runs on PhysioNet, with subjects 1 to 9 and 1 to 5. C is a
    group on other recordings. Then [A, B, C] gives [[A, B], [C]].

    Args:
        groups: Each group is a list of runs that tested exactly the same trials.
        recordings_id_of: A number for each run. Runs on the same recordings have the same number.
    """

    def belong_together(group_a: PairedRuns, group_b: PairedRuns) -> bool:
        a, b = group_a[0], group_b[0]  # Any run can stand for its group.
        return recordings_id_of[a] == recordings_id_of[b] and differ_only_in_subjects(a, b)

    clusters: list[list[PairedRuns]] = []
    for group in groups:
        for cluster in clusters:
            if all(belong_together(other, group) for other in cluster):
                cluster.append(group)
                break
        else:
            clusters.append([group])
    return clusters


def _merge_groups_with_shared_subjects(
    groups: list[list[MethodResult]],
) -> list[list[MethodResult]]:
    """Merge groups of results that can be compared on the subjects that they have in common.

    Each group has the results of one or more methods on one set of subjects. All groups use the
    same recordings and splits. Each list that is returned is one data set of the report.

    For example, method A on subjects 1 to 9 is merged with method B on subjects 1 to 5. It is not
    merged with method A on subjects 1 to 5, because a table has only one cell for each method and
    data set.
    """
    results_by_dataset: list[list[MethodResult]] = []
    for group in groups:
        for dataset_results in results_by_dataset:
            if _can_share_a_table(dataset_results + group):
                dataset_results.extend(group)
                break
        else:
            results_by_dataset.append(group)
    return results_by_dataset


def _can_share_a_table(results: list[MethodResult]) -> bool:
    """Return whether these results can be shown and compared in one table of the report.

    They need enough subjects in common. And each result needs a cell of its own, so no two may have
    the same method and number of calibration trials (training trials from the tested subject).
    """
    distinct = {(result.method, result.calibration_trials) for result in results}
    if len(distinct) < len(results):
        return False
    # Two results that each have many subjects should be compared by a statistical test over
    # subjects. That test needs at least two common subjects.
    n_multi_subject_results = sum(len(result.all_scores) > 1 for result in results)
    min_shared_subjects = 2 if n_multi_subject_results > 1 else 1
    return len(_shared_subjects(results)) >= min_shared_subjects


def _shared_subjects(results: list[MethodResult]) -> list[str]:
    """Return the subjects that every one of these results tested."""
    subjects = results[0].all_scores.index
    return [name for name in subjects if all(name in r.all_scores.index for r in results)]


def _make_dataset(name: str, recordings_id: int, results: list[MethodResult]) -> ComparedDataset:
    """Build one data set of the report, with its results limited to their common subjects.

    A run can limit its calibration trials, which are training trials from the tested subject. If
    the user varied that limit, as with 8, 16 and 32, the report plots accuracy against it. Each
    result that has a limit then gets `is_curve_point=True`.
    """
    limits = {result.calibration_trials for result in results} - {None}
    # A method can appear twice only if its limit was varied, for example from 8 to no limit.
    has_repeated_method = len({result.method for result in results}) < len(results)
    has_curves = len(limits) > 1 or has_repeated_method
    subjects = _shared_subjects(results)
    dataset_results = [
        replace(
            result,
            dataset=name,
            subjects=subjects,
            is_curve_point=has_curves and result.calibration_trials is not None,
        )
        for result in results
    ]
    return ComparedDataset(name, recordings_id, dataset_results)


def _dataset_names(results_by_dataset: list[list[MethodResult]]) -> list[str]:
    """Return a unique name for each data set of the report.

    If two data sets would have the same name, the settings in which they differ are added, as in
    "simulated seed=0" and "simulated seed=1".
    """
    first_results = [dataset_results[0] for dataset_results in results_by_dataset]
    names = [dataset_name(result.settings) for result in first_results]
    indices_by_name = group_by(range(len(names)), lambda index: names[index])
    for indices in indices_by_name.values():
        differences = distinguishing_words(
            [_settings_for_dataset_name(first_results[index]) for index in indices]
        )
        for index, words in zip(indices, differences, strict=True):
            short = [word.removeprefix("data.").removeprefix("protocol=") for word in words]
            names[index] = " ".join([names[index], *short])
    return number_duplicates(names)


def _settings_for_dataset_name(result: MethodResult) -> FlatSettings:
    """Return settings that can tell apart data sets of the same name, the most readable first."""
    settings = task_settings(result.settings)  # These are the data.* and protocol.* settings.
    # Despite its name, the section "defaults" holds the user's choices, such as `data=files`.
    choices = result.settings["defaults"]
    if choices["data"] == "files":
        # PureWindowsPath accepts both kinds of slash, so it reads paths from any system.
        settings["data.folder"] = PureWindowsPath(settings["data.path"]).parent.name
    preferred: FlatSettings = {
        key: settings[key] for key in ("data.seed", "data.folder") if key in settings
    }
    preferred["protocol"] = choices["protocol"]
    preferred["classes"] = "/".join(sorted(result.classes))
    # The preferred settings come first in the dict's order.
    return preferred | {key: value for key, value in settings.items() if key != "data.path"}
