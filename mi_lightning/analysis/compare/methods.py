"""Groups training runs by model and settings, and combines runs that differ only in random seeds.

A method is a model with its settings, whatever data set it was run on.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import pandas as pd

from mi_lightning.analysis.results import Result, number_duplicates
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config import naming
from mi_lightning.config.naming import FlatSettings, group_by
from mi_lightning.errors import format_list
from mi_lightning.runs.chance import TRIAL_COLUMNS
from mi_lightning.runs.folder import with_marks
from mi_lightning.runs.metrics import subject_scores

# A family is a list of groups. The runs in one group tested the same trials. The groups of one
# family have the same data, except that they may have different subjects.
Family = list[list[Result]]
_LOCAL_KEYS = (*naming.LOCAL_KEYS, "code")


@dataclass(eq=False, kw_only=True)
class MethodResult(Result):
    """The results of one model and its settings on one data set, from runs with different seeds.

    Attributes:
        parts: The result of each of these runs. The inherited attribute `run` is the first run.
        method: The method's name.
        dataset: The data set's name.
        is_curve_point: Whether this result is a point on a calibration curve, which shows accuracy
            against the number of training trials of the tested person.
    """

    parts: list[Result]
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
        return sorted({seed for part in self.parts for seed in part.run.about["seeds"]})

    @cached_property
    def all_predictions(self) -> pd.DataFrame:
        """The predictions of all the method's training runs.

        If several runs used the same seed, only the first run's predictions for that seed are kept.
        """
        tables: list[pd.DataFrame] = []
        seen_seeds: set[int] = set()
        for part in self.parts:
            rows = part.all_predictions
            tables.append(rows[~rows["seed"].isin(seen_seeds)])
            seen_seeds.update(part.run.about["seeds"])
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def all_scores(self) -> pd.DataFrame:
        """Each subject's metrics, over the seeds of all the method's training runs."""
        if len(self.parts) == 1:
            return self.parts[0].all_scores
        return subject_scores(self.all_predictions)

    @property
    def marks(self) -> list[str]:
        """The words to show with the score, such as "simulated", from all the training runs.

        "confounded" is added if a check before training found a confound in any of these runs.
        """
        marks = list(dict.fromkeys(mark for part in self.parts for mark in part.marks))
        return [*marks, "confounded"] if self.confounds else marks

    @property
    def confounds(self) -> list[str]:
        """The names of the checks for confounds that failed in any of the training runs.

        The checks are made before training. An example of a name is "order".
        """
        return list(dict.fromkeys(name for part in self.parts for name in part.confounds))

    @property
    def marks_and_constant(self) -> list[str]:
        """The words to show with the score, such as "simulated" or "constant".

        These are `marks`, plus "constant" if all trials of some subject got the same prediction.
        """
        return [*self.marks, "constant"] if self.versus_chance.constant else self.marks

    @property
    def title(self) -> str:
        """The method's name."""
        return self.method

    @property
    def label(self) -> str:
        """The method's name with the words that qualify its score, as in "svm [simulated]".

        A point on a curve of accuracy against calibration trials adds text such as "at 8 trials".
        """
        size = self.calibration_trials
        at = f" at {counted(size, 'trial')}" if self.is_curve_point and size is not None else ""
        return with_marks(self.method + at, self.marks)


def find_methods(families: list[Family]) -> tuple[dict[Result, str], list[str]]:
    """Decide which method each training run belongs to, and choose a name for each method.

    A method is a model with its settings. Each run gets a grouping key, and runs with equal keys
    are one method. The key is first built from the run's settings. Groups are then split or merged
    by the names that the user gave. Finally, runs are separated if they have equal settings and
    seeds but different predictions.

    Args:
        families: All the runs, grouped by their data.

    Returns:
        The name of each run's method, and notes for the reader. A note reports a method whose runs
        have different settings, or two methods that have the same settings.
    """
    family_of: dict[Result, int] = {}
    for number, family in enumerate(families):
        for group in family:
            family_of |= dict.fromkeys(group, number)
    settings = {result: _method_settings(result) for result in family_of}
    given_names = {
        result: naming.given_name(
            result.run.name, result.settings, "grid" in result.run.about.get("tags", {})
        )
        for result in family_of
    }
    keys = _keys_from_settings(settings, family_of)
    keys = _split_by_given_name(keys, given_names, family_of)
    keys = _join_by_given_name(keys, given_names, settings, family_of)
    keys = _split_disagreeing_repeats(keys, families)
    methods = list(group_by(keys, keys.__getitem__).values())
    user_names = []
    for runs in methods:
        distinct_names = dict.fromkeys(given_names[result] for result in runs)
        user_names.append(" / ".join(name for name in distinct_names if name))
    names = naming.method_names([settings[runs[0]] for runs in methods], user_names)
    runs_by_name = dict(zip(number_duplicates(names), methods, strict=True))
    name_of = {result: name for name, runs in runs_by_name.items() for result in runs}
    return name_of, _grouping_notes(runs_by_name, settings, family_of)


def join_seeds(group: list[Result], name_of: dict[Result, str]) -> list[MethodResult]:
    """Combine the training runs that differ only in their seeds into one result.

    Args:
        group: Runs that were tested on the same trials.
        name_of: The name of each run's method, from `find_methods`.

    Returns:
        One result for each method and each limit on the training trials from the tested subject.
    """
    joined = []
    for (method, _), parts in group_by(group, lambda r: (name_of[r], _calibration_size(r))).items():
        name = " + ".join(dict.fromkeys(part.name for part in parts))
        joined.append(MethodResult(parts[0].run, name, parts=parts, method=method))
    return joined


def _method_settings(result: Result) -> FlatSettings:
    """Return the settings that define a training run's method, by dotted key such as `optim.lr`.

    A user's Python classes may be edited between runs, so a hash of their code counts as a setting.
    """
    digests = sorted(result.run.about.get("code", {}).values())
    code = "+".join(digest[:6] for digest in digests) or "none"
    return naming.method_settings(result.settings) | {"code": code}


def _calibration_size(result: Result) -> int | None:
    """Return the limit on training trials from the tested subject, or None if there is no limit."""
    return naming.calibration_trials(result.settings)


def _core_settings_key(settings: FlatSettings) -> Hashable:
    """Return a hashable form of the settings, without `_LOCAL_KEYS`.

    Those settings, such as the channels, may differ between data sets within one method.
    """
    return naming.settings_key({k: v for k, v in settings.items() if k not in _LOCAL_KEYS})


def _differing_keys(settings: list[FlatSettings]) -> list[str]:
    """Return the keys whose values are not the same in all of these settings."""
    identities = [naming.settings_key(flat) for flat in settings]
    differing = frozenset.union(*identities) - frozenset.intersection(*identities)
    return sorted({key for key, _ in differing})


def _keys_from_settings(
    settings: dict[Result, FlatSettings], family_of: dict[Result, int]
) -> dict[Result, Hashable]:
    """Return a grouping key for each training run. Runs of the same method get equal keys.

    `family_of` gives the same number to runs with the same data and splits.

    Some settings, such as `data.channels` and `data.tmax`, usually depend on the data set. Such a
    setting separates methods only if one data set was run with several values of the setting.
    """
    keys: dict[Result, Hashable] = dict.fromkeys(settings)
    by_core = group_by(settings, lambda result: _core_settings_key(settings[result]))
    for core, runs in by_core.items():
        varied = set()
        by_data = group_by(runs, lambda result: (family_of[result], _calibration_size(result)))
        for same_data in by_data.values():
            varied.update(_differing_keys([settings[result] for result in same_data]))
        for result in runs:
            local = {key: value for key, value in settings[result].items() if key in varied}
            keys[result] = core, naming.settings_key(local)
    return keys


def _split_by_given_name(
    keys: dict[Result, Hashable],
    given_names: dict[Result, str | None],
    family_of: dict[Result, int],
) -> dict[Result, Hashable]:
    """Return new grouping keys that separate training runs which the user named differently.

    Training runs with equal `keys` count as one method. `family_of` gives the same number to runs
    with the same data and splits.

    For example, runs named "A" and "B" become two methods, although their settings and their data
    are the same.
    """
    named = [result for result in keys if given_names[result]]
    same_data = group_by(
        named, lambda result: (keys[result], family_of[result], _calibration_size(result))
    )
    to_split = set()
    for (key, _, _), runs in same_data.items():
        if len({given_names[result] for result in runs}) > 1:
            to_split.add(key)
    return {
        result: (key, given_names[result]) if key in to_split else key
        for result, key in keys.items()
    }


def _join_by_given_name(
    keys: dict[Result, Hashable],
    given_names: dict[Result, str | None],
    settings: dict[Result, FlatSettings],
    family_of: dict[Result, int],
) -> dict[Result, Hashable]:
    """Return new grouping keys that merge training runs with the same model and the same name.

    Training runs with equal `keys` count as one method. `family_of` gives the same number to runs
    with the same data and splits. `given_names` are the names that the user chose.

    For example, two runs named "Mine" become one method, although each data set used another
    learning rate. The runs are not merged if their settings differ on the same data set.
    """
    named = [result for result in keys if given_names[result]]
    for same_name in group_by(named, lambda r: (given_names[r], settings[r]["model"])).values():
        their_keys = {keys[result] for result in same_name}
        runs = [result for result in keys if keys[result] in their_keys]
        by_family = group_by(runs, family_of.__getitem__).values()
        if all(len({keys[result] for result in same_data}) == 1 for same_data in by_family):
            keys = keys | dict.fromkeys(runs, keys[runs[0]])
    return keys


def _split_disagreeing_repeats(
    keys: dict[Result, Hashable], families: list[Family]
) -> dict[Result, Hashable]:
    """Return new grouping keys that separate repeated training runs whose predictions differ.

    Training runs with equal `keys` count as one method. `families` contains all the runs, grouped
    by their data.

    Repeated runs have the same settings, seeds and test trials. If their predictions differ, the
    runs must differ in something that the settings do not show.
    """
    split: dict[Result, Hashable] = dict.fromkeys(keys)
    for group in chain.from_iterable(families):
        repeats = group_by(
            group, lambda r: (keys[r], _calibration_size(r), frozenset(r.run.about["seeds"]))
        )
        for runs in repeats.values():
            for number, agreeing in enumerate(group_by(runs, _predictions_digest).values()):
                split |= {result: (keys[result], number) for result in agreeing}
    return split


def _predictions_digest(result: Result) -> int:
    """Return a hash of a training run's predicted classes, whatever the order of the rows."""
    rows = result.all_predictions[[*TRIAL_COLUMNS, "fold", "seed", "predicted"]]
    return int(pd.util.hash_pandas_object(rows, index=False).sum())


def _grouping_notes(
    runs_by_name: dict[str, list[Result]],
    settings: dict[Result, FlatSettings],
    family_of: dict[Result, int],
) -> list[str]:
    """Write notes for the reader about how training runs were grouped into methods.

    One kind of note reports a method whose runs differ in their settings. The other reports
    separate methods that have equal settings. `family_of` gives the same number to runs with the
    same data and splits.
    """
    notes = []
    for name, runs in runs_by_name.items():
        # Data sets often have different channels or windows, so that needs no note.
        overall = _differing_keys([settings[result] for result in runs])
        differing = [key for key in overall if key not in naming.LOCAL_KEYS]
        for on_same_data in group_by(runs, family_of.__getitem__).values():
            differing += _differing_keys([settings[result] for result in on_same_data])
        if differing:
            notes.append(
                f"{name} counts as one method, although its training runs differ in "
                f"{format_list(dict.fromkeys(differing), 5)}."
            )
    names_by_settings = group_by(
        runs_by_name, lambda name: naming.settings_key(settings[runs_by_name[name][0]])
    )
    notes += [
        f"{format_list(names, 4)} have the same settings, but are shown as separate methods. "
        "Either their training runs were given different names, or the runs made different "
        "predictions with the same seeds."
        for names in names_by_settings.values()
        if len(names) > 1
    ]
    return notes
