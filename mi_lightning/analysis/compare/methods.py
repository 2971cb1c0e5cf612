"""Groups training runs by model and settings, and combines runs that differ only in random seeds.

A method is a model with its settings, whatever data set it was run on.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations

import pandas as pd

from mi_lightning.analysis.compare.wording import list_names
from mi_lightning.analysis.results import Result, number_duplicates
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config import naming
from mi_lightning.config.naming import FlatSettings, group_by
from mi_lightning.errors import format_list
from mi_lightning.runs.chance import TRIAL_COLUMNS
from mi_lightning.runs.folder import with_caution_marks
from mi_lightning.runs.metrics import subject_scores

PairedRuns = list[Result]  # Training runs that tested exactly the same trials.
# These settings may differ from one data set to another within one method.
_DATA_DEPENDENT_KEYS = (*naming.DATA_OR_MACHINE_KEYS, "code")


@dataclass(eq=False, kw_only=True)
class MethodResult(Result):
    """The results of one model and its settings on one data set, from runs with different seeds.

    Attributes:
        run_results: The result of each of these runs. The inherited attribute `run` is the first
            run.
        method: The method's name.
        dataset: The data set's name.
        is_curve_point: Whether this result is a point on a calibration curve, which shows accuracy
            against the number of training trials of the tested person.
    """

    run_results: list[Result]
    method: str
    dataset: str = ""
    is_curve_point: bool = False

    @cached_property
    def calibration_trials(self) -> int | None:
        """The limit on training trials from the tested subject, or None if there is no limit."""
        return naming.calibration_trials(self.settings)

    @property
    def seeds(self) -> list[int]:
        """The distinct seeds of all the method's training runs, in ascending order."""
        return sorted(
            {seed for run_result in self.run_results for seed in run_result.run.about["seeds"]}
        )

    @cached_property
    def all_predictions(self) -> pd.DataFrame:
        """The predictions of all the method's training runs.

        If several runs used the same seed, only the first run's predictions for that seed are kept.
        """
        tables: list[pd.DataFrame] = []
        seen_seeds: set[int] = set()
        for run_result in self.run_results:
            rows = run_result.all_predictions
            tables.append(rows[~rows["seed"].isin(seen_seeds)])
            seen_seeds.update(run_result.run.about["seeds"])
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def all_scores(self) -> pd.DataFrame:
        """Each subject's metrics, over the seeds of all the method's training runs."""
        if len(self.run_results) == 1:
            return self.run_results[0].all_scores
        return subject_scores(self.all_predictions)

    @property
    def caution_marks(self) -> list[str]:
        """The words of caution to show beside the score, such as "simulated", from all the runs.

        "confounded" is added if a check before training found a confound in any of these runs.
        """
        marks = list(
            dict.fromkeys(
                mark for run_result in self.run_results for mark in run_result.caution_marks
            )
        )
        return [*marks, "confounded"] if self.confounds else marks

    @property
    def confounds(self) -> list[str]:
        """The names of the checks for confounds that failed in any of the training runs.

        The checks are made before training. For example, the check "order" fails if a trial's class
        can be predicted from when the trial was recorded.
        """
        return list(
            dict.fromkeys(name for run_result in self.run_results for name in run_result.confounds)
        )

    @property
    def all_caution_marks(self) -> list[str]:
        """The words of caution on the score (`caution_marks`), plus "constant" if it applies.

        "constant" means that the model predicted the same class for all trials of some subject.
        """
        return (
            [*self.caution_marks, "constant"] if self.versus_chance.constant else self.caution_marks
        )

    @property
    def title(self) -> str:
        """The method's name."""
        return self.method

    @property
    def label(self) -> str:
        """The method's name with any words of caution in brackets, as in "svm [simulated]".

        If the report compares several numbers of calibration trials (training trials from the
        tested subject), the label includes this result's number: "svm at 8 trials [simulated]".
        """
        name = self.method
        if self.is_curve_point and self.calibration_trials is not None:
            name += f" at {counted(self.calibration_trials, 'trial')}"
        return with_caution_marks(name, self.caution_marks)


@dataclass(eq=False)
class _TrainingRun:
    """The facts about a training run that decide which method (model and settings) it belongs to.

    Attributes:
        result: The run's results.
        settings: The settings that define its method, by dotted key such as `optim.lr`.
        given_name: The name that the user chose for the run, if any.
        calibration_limit: The most training trials that may come from the tested subject, or None
            if there is no limit.
        data_id: A number shared by runs with the same data and splits. Their subjects may differ.
        test_trials_id: A number shared by runs that tested exactly the same trials.
    """

    result: Result
    settings: FlatSettings
    given_name: str | None
    calibration_limit: int | None
    data_id: int
    test_trials_id: int


_RunGroup = list[_TrainingRun]  # Runs that count as one method (a model with its settings).


def find_methods(groups_by_data: list[list[PairedRuns]]) -> tuple[dict[Result, str], list[str]]:
    """Sort training runs into methods, and name each method. A method is a model with its settings.

    Args:
        groups_by_data: For each data set, its runs, grouped by the trials that they tested.

    Returns:
        The name of each run's method, and notes for the reader. A note reports a method whose runs
        have different settings, or two methods that have the same settings.
    """
    runs = _describe_runs(groups_by_data)
    # Each entry of `methods` is the list of one method's runs. The settings decide first.
    methods = _group_by_settings(runs)
    # Names that the user gave to the runs (`name=`) can separate runs, or bring them together.
    methods = _split_by_given_name(methods)
    methods = _merge_by_given_name(methods, runs)
    # If equal settings and seeds gave different predictions, the runs differ in some hidden way.
    methods = _split_by_predictions(methods)
    methods.sort(key=lambda method: runs.index(method[0]))
    runs_by_method = dict(zip(_name_methods(methods), methods, strict=True))
    method_name_of = {run.result: name for name, method in runs_by_method.items() for run in method}
    notes = _notes_on_mixed_settings(runs_by_method) + _notes_on_equal_settings(runs_by_method)
    return method_name_of, notes


def join_seeds(results: PairedRuns, method_name_of: dict[Result, str]) -> list[MethodResult]:
    """Combine the training runs that differ only in their seeds into one result.

    Args:
        results: Runs that were tested on the same trials.
        method_name_of: The name of each run's method (its model and settings).

    Returns:
        One result for each combination of a method and a limit on calibration trials (training
        trials from the tested subject).
    """
    by_method_and_calibration = group_by(
        results, lambda result: (method_name_of[result], naming.calibration_trials(result.settings))
    )
    joined = []
    for (method, _), repeats in by_method_and_calibration.items():
        name = " + ".join(dict.fromkeys(result.name for result in repeats))
        joined.append(MethodResult(repeats[0].run, name, run_results=repeats, method=method))
    return joined


def _describe_runs(groups_by_data: list[list[PairedRuns]]) -> list[_TrainingRun]:
    """Return a flat list with each training run's settings, name and data.

    Args:
        groups_by_data: For each data set, its runs, grouped by the trials that they tested.
    """
    runs = []
    test_trials_id = 0
    for data_id, groups in enumerate(groups_by_data):
        for group in groups:
            for result in group:
                # `given_name` is the part of the run's name that the user chose. In a grid (several
                # runs from one command), the name also has generated words, such as the model.
                is_in_grid = "grid" in result.run.about.get("tags", {})
                run = _TrainingRun(
                    result=result,
                    settings=_method_settings(result),
                    given_name=naming.given_name(result.run.name, result.settings, is_in_grid),
                    # At most this many training trials may come from the tested subject.
                    calibration_limit=naming.calibration_trials(result.settings),
                    data_id=data_id,
                    test_trials_id=test_trials_id,
                )
                runs.append(run)
            test_trials_id += 1
    return runs


def _method_settings(result: Result) -> FlatSettings:
    """Return the settings that define a training run's method, by dotted key such as `optim.lr`.

    A user's Python classes may be edited between runs, so a hash of their code counts as a setting.
    """
    digests = sorted(result.run.about.get("code", {}).values())
    code = "+".join(digest[:6] for digest in digests) or "none"
    return naming.method_settings(result.settings) | {"code": code}


def _data_independent_settings(run: _TrainingRun) -> Hashable:
    """Return the run's settings in hashable form, except those that often depend on the data set.

    For example, the learning rate is included, but the list of channels is not.
    """
    kept = {key: value for key, value in run.settings.items() if key not in _DATA_DEPENDENT_KEYS}
    return naming.settings_key(kept)


def _differing_keys(runs: list[_TrainingRun]) -> list[str]:
    """Return the keys of the settings whose values are not the same in all these training runs."""
    key_value_sets = [naming.settings_key(run.settings) for run in runs]
    differing_pairs = frozenset.union(*key_value_sets) - frozenset.intersection(*key_value_sets)
    return sorted({key for key, _value in differing_pairs})


def _group_by_settings(runs: list[_TrainingRun]) -> list[_RunGroup]:
    """Group the training runs that have the same settings. Each group is one method.

    Settings such as `data.channels` often have to change with the data set. So a run with 3
    channels on one data set and a run with 22 on another are one method. But runs with 3 and with
    22 channels on the same data set are two methods.
    """
    methods = []
    for similar_runs in group_by(runs, _data_independent_settings).values():
        methods += _split_by_varied_settings(similar_runs)
    return methods


def _split_by_varied_settings(runs: list[_TrainingRun]) -> list[_RunGroup]:
    """Split training runs into groups, by the settings that the user varied within a data set.

    For example, runs with 3 and with 22 channels on the same data go into two groups. A setting
    that differs only from one data set to another is ignored.
    """
    varied_keys: set[str] = set()
    for runs_on_same_data in _group_by_training_data(runs):
        varied_keys.update(_differing_keys(runs_on_same_data))

    def varied_settings(run: _TrainingRun) -> Hashable:
        varied = {key: value for key, value in run.settings.items() if key in varied_keys}
        return naming.settings_key(varied)

    return list(group_by(runs, varied_settings).values())


def _group_by_training_data(runs: list[_TrainingRun]) -> list[list[_TrainingRun]]:
    """Group the runs that have the same data and the same limit on calibration trials.

    Calibration trials are training trials from the tested subject.
    """
    return list(group_by(runs, lambda run: (run.data_id, run.calibration_limit)).values())


def _split_by_given_name(groups: list[_RunGroup]) -> list[_RunGroup]:
    """Split any group of training runs whose runs on the same data were given different names.

    For example, if the user named two runs "A" and "B", they go into two groups, although their
    settings and their data are the same.
    """
    new_groups: list[_RunGroup] = []
    for group in groups:
        named_runs = [run for run in group if run.given_name]
        has_different_names = any(
            len({run.given_name for run in same_data}) > 1
            for same_data in _group_by_training_data(named_runs)
        )
        if has_different_names:
            new_groups += group_by(group, lambda run: run.given_name).values()
        else:
            new_groups.append(group)
    return new_groups


def _merge_by_given_name(groups: list[_RunGroup], all_runs: list[_TrainingRun]) -> list[_RunGroup]:
    """Merge groups of training runs that have the same model, and the same name from the user.

    For example, the user tunes the learning rate separately for two data sets, and names both runs
    "Mine". The two runs then go into one group. Groups that were run on the same data stay
    separate. A merged group lists its runs in the order of `all_runs`.
    """
    named_runs = [run for run in all_runs if run.given_name]
    by_name_and_model = group_by(named_runs, lambda run: (run.given_name, run.settings["model"]))
    for same_name in by_name_and_model.values():
        to_merge = [group for group in groups if any(run in group for run in same_name)]
        if not _any_share_data(to_merge):
            merged = sorted(chain.from_iterable(to_merge), key=all_runs.index)
            others = [group for group in groups if group not in to_merge]
            groups = [*others, merged]
    return groups


def _any_share_data(groups: list[_RunGroup]) -> bool:
    """Return whether any two of these groups of training runs have runs on the same data."""
    data_ids_by_group = [{run.data_id for run in group} for group in groups]
    return any(first & second for first, second in combinations(data_ids_by_group, 2))


def _split_by_predictions(groups: list[_RunGroup]) -> list[_RunGroup]:
    """Split any group in which training runs with the same data and seeds predicted differently.

    Such runs must differ in something that their settings do not show.
    """
    new_groups: list[_RunGroup] = []
    for group in groups:
        prediction_id_of = _assign_prediction_ids(group)
        new_groups += group_by(group, prediction_id_of.get).values()
    return new_groups


def _assign_prediction_ids(runs: list[_TrainingRun]) -> dict[_TrainingRun, int]:
    """Number the different sets of predictions among repeated training runs.

    Repeats have the same seeds, test trials and limit on training trials from the tested subject.
    Repeats that predicted the same share a number, so three repeats get 0, 1 and 0 if only the
    second predicted differently. A run with no repeat gets 0.
    """

    def conditions(run: _TrainingRun) -> Hashable:
        seeds = frozenset(run.result.run.about["seeds"])
        return run.test_trials_id, run.calibration_limit, seeds

    prediction_id_of = {}
    for repeats in group_by(runs, conditions).values():
        by_predictions = group_by(repeats, _hash_predictions)
        for prediction_id, agreeing_runs in enumerate(by_predictions.values()):
            for run in agreeing_runs:
                prediction_id_of[run] = prediction_id
    return prediction_id_of


def _hash_predictions(run: _TrainingRun) -> int:
    """Return a hash of a training run's predicted classes, whatever the order of the rows."""
    rows = run.result.all_predictions[[*TRIAL_COLUMNS, "fold", "seed", "predicted"]]
    return int(pd.util.hash_pandas_object(rows, index=False).sum())


def _name_methods(groups: list[_RunGroup]) -> list[str]:
    """Return a unique name for each group of training runs, to show as its decoding method.

    The name comes from the names that the user gave to the runs, and from their settings.
    """
    given_names = []
    for group in groups:
        distinct_names = dict.fromkeys(run.given_name for run in group if run.given_name)
        given_names.append(" / ".join(distinct_names))
    settings = [group[0].settings for group in groups]
    return number_duplicates(naming.method_names(settings, given_names))


def _notes_on_mixed_settings(runs_by_method: dict[str, _RunGroup]) -> list[str]:
    """Return a note for each method whose training runs differ in their settings."""
    notes = []
    for name, runs in runs_by_method.items():
        # Different data sets often need different channels or windows, so those keys need no note.
        keys = [key for key in _differing_keys(runs) if key not in naming.DATA_OR_MACHINE_KEYS]
        # On the same data, every difference needs a note.
        for same_data in group_by(runs, lambda run: run.data_id).values():
            keys += _differing_keys(same_data)
        if keys:
            notes.append(
                f"The training runs of '{name}' count as one method, although they differ in "
                f"{format_list(dict.fromkeys(keys), 5)}."
            )
    return notes


def _notes_on_equal_settings(runs_by_method: dict[str, _RunGroup]) -> list[str]:
    """Return a note for each set of methods that are shown separately despite equal settings."""
    names_by_settings = group_by(
        runs_by_method, lambda name: naming.settings_key(runs_by_method[name][0].settings)
    )
    return [
        f"The {list_names('method', names)} have the same settings. They are still listed as "
        "separate methods, because their training runs have different names, or gave different "
        "predictions with the same seeds."
        for names in names_by_settings.values()
        if len(names) > 1
    ]
