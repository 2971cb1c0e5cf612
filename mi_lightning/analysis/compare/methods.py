"""Which runs are one method, and the results of a method whose seeds lie in several runs."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mi_lightning.analysis.results import Result, numbered_apart
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config import naming
from mi_lightning.config.naming import FlatSettings, group_by
from mi_lightning.errors import listing
from mi_lightning.runs.chance import TRIAL
from mi_lightning.runs.folder import with_marks
from mi_lightning.runs.metrics import subject_scores

# Groups of paired runs, whose data differs at most in the choice of subjects.
Family = list[list[Result]]
_LOCAL_KEYS = (*naming.LOCAL_KEYS, "code")


@dataclass(eq=False, kw_only=True)
class MethodResult(Result):
    """One method's results on one data set, from runs that differ only in their seeds."""

    parts: list[Result]  # one for each run; `run` is the first
    method: str
    dataset: str = ""
    is_point: bool = False  # of a calibration curve

    @cached_property
    def calibration_trials(self) -> int | None:
        return naming.calibration_trials(self.settings)

    @property
    def seeds(self) -> list[int]:
        return sorted({seed for part in self.parts for seed in part.run.about["seeds"]})

    @cached_property
    def all_predictions(self) -> pd.DataFrame:
        """A seed that several runs share is taken from the first."""
        tables: list[pd.DataFrame] = []
        taken: set[int] = set()
        for part in self.parts:
            rows = part.all_predictions
            tables.append(rows[~rows["seed"].isin(taken)])
            taken.update(part.run.about["seeds"])
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def all_scores(self) -> pd.DataFrame:
        if len(self.parts) == 1:
            return self.parts[0].all_scores
        return subject_scores(self.all_predictions)

    @property
    def marks(self) -> list[str]:
        found = list(dict.fromkeys(mark for part in self.parts for mark in part.marks))
        return [*found, "confounded"] if self.confounds else found

    @property
    def confounds(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.confounds))

    @property
    def marks_and_constant(self) -> list[str]:
        """Also `constant`, if some subject got one answer to every trial."""
        return [*self.marks, "constant"] if self.beside_chance.constant else self.marks

    @property
    def title(self) -> str:
        return self.method

    @property
    def label(self) -> str:
        size = self.calibration_trials
        at = f" at {counted(size, 'trial')}" if self.is_point and size is not None else ""
        return with_marks(self.method + at, self.marks)


def find_methods(families: list[Family]) -> tuple[dict[Result, str], list[str]]:
    """The name of each run's method, and notes on runs that were joined or kept apart."""
    family_of = {
        result: number
        for number, family in enumerate(families)
        for group in family
        for result in group
    }
    settings = {result: _settings(result) for result in family_of}
    given = {
        result: naming.given_name(
            result.run.name, result.settings, "grid" in result.run.about.get("tags", {})
        )
        for result in family_of
    }
    keys = _by_settings(settings, family_of)
    keys = _split_by_given_name(keys, given, family_of)
    keys = _join_by_given_name(keys, given, settings, family_of)
    keys = _split_disagreeing_repeats(keys, families)
    methods = list(group_by(keys, keys.__getitem__).values())
    chosen = [" / ".join(dict.fromkeys(filter(None, map(given.get, runs)))) for runs in methods]
    names = naming.method_names([settings[runs[0]] for runs in methods], chosen)
    runs_by_name = dict(zip(numbered_apart(names), methods, strict=True))
    name_of = {result: name for name, runs in runs_by_name.items() for result in runs}
    return name_of, _notes(runs_by_name, settings, family_of)


def join_seeds(group: list[Result], name_of: dict[Result, str]) -> list[MethodResult]:
    """From a group of paired runs, one result for each method and calibration size."""
    joined = []
    for (method, _), parts in group_by(group, lambda r: (name_of[r], _size(r))).items():
        name = " + ".join(dict.fromkeys(part.name for part in parts))
        joined.append(MethodResult(parts[0].run, name, parts=parts, method=method))
    return joined


def _settings(result: Result) -> FlatSettings:
    """A user's own classes may be edited between runs, so their code counts as a setting."""
    digests = sorted(result.run.about.get("code", {}).values())
    code = "+".join(digest[:6] for digest in digests) or "none"
    return naming.method_settings(result.settings) | {"code": code}


def _size(result: Result) -> int | None:
    return naming.calibration_trials(result.settings)


def _core(settings: FlatSettings) -> Hashable:
    return naming.settings_key({k: v for k, v in settings.items() if k not in _LOCAL_KEYS})


def _differing_keys(settings: list[FlatSettings]) -> list[str]:
    identities = [naming.settings_key(flat) for flat in settings]
    differing = frozenset.union(*identities) - frozenset.intersection(*identities)
    return sorted({key for key, _ in differing})


def _by_settings(
    settings: dict[Result, FlatSettings], family_of: dict[Result, int]
) -> dict[Result, Hashable]:
    """A key that is equal for runs of one method.

    The channels, the window and the like count only if the same data was run with several values.
    """
    keys: dict[Result, Hashable] = dict.fromkeys(settings)
    for core, runs in group_by(settings, lambda result: _core(settings[result])).items():
        varied = set()
        for rivals in group_by(runs, lambda result: (family_of[result], _size(result))).values():
            varied.update(_differing_keys([settings[result] for result in rivals]))
        for result in runs:
            local = {key: value for key, value in settings[result].items() if key in varied}
            keys[result] = core, naming.settings_key(local)
    return keys


def _split_by_given_name(
    keys: dict[Result, Hashable], given: dict[Result, str | None], family_of: dict[Result, int]
) -> dict[Result, Hashable]:
    """Runs with the same settings and data are two methods if the user gave them two names."""
    named = [result for result in keys if given[result]]
    rivals = group_by(named, lambda result: (keys[result], family_of[result], _size(result)))
    to_split = {key for (key, *_), runs in rivals.items() if len({given[r] for r in runs}) > 1}
    return {
        result: (key, given[result]) if key in to_split else key for result, key in keys.items()
    }


def _join_by_given_name(
    keys: dict[Result, Hashable],
    given: dict[Result, str | None],
    settings: dict[Result, FlatSettings],
    family_of: dict[Result, int],
) -> dict[Result, Hashable]:
    """One name makes one method of a model whose settings differ only from set to set."""
    named = [result for result in keys if given[result]]
    for namesakes in group_by(named, lambda r: (given[r], settings[r]["model"])).values():
        their_keys = {keys[result] for result in namesakes}
        runs = [result for result in keys if keys[result] in their_keys]
        by_family = group_by(runs, family_of.__getitem__).values()
        if all(len({keys[result] for result in rivals}) == 1 for rivals in by_family):
            keys = keys | dict.fromkeys(runs, keys[runs[0]])
    return keys


def _split_disagreeing_repeats(
    keys: dict[Result, Hashable], families: list[Family]
) -> dict[Result, Hashable]:
    """If the same settings and seeds gave other answers, more than the seeds must differ."""
    split: dict[Result, Hashable] = dict.fromkeys(keys)
    for group in (group for family in families for group in family):
        repeats = group_by(group, lambda r: (keys[r], _size(r), frozenset(r.run.about["seeds"])))
        for runs in repeats.values():
            for number, agreeing in enumerate(group_by(runs, _answers).values()):
                split |= {result: (keys[result], number) for result in agreeing}
    return split


def _answers(result: Result) -> int:
    """A digest of the run's predicted classes, whatever their order."""
    rows = result.all_predictions[[*TRIAL, "fold", "seed", "predicted"]]
    return int(pd.util.hash_pandas_object(rows, index=False).sum())


def _notes(
    runs_by_name: dict[str, list[Result]],
    settings: dict[Result, FlatSettings],
    family_of: dict[Result, int],
) -> list[str]:
    notes = []
    for name, runs in runs_by_name.items():
        # That two sets have other channels or windows is usual, and needs no note.
        overall = _differing_keys([settings[result] for result in runs])
        differing = [key for key in overall if key not in naming.LOCAL_KEYS]
        for on_same_data in group_by(runs, family_of.__getitem__).values():
            differing += _differing_keys([settings[result] for result in on_same_data])
        if differing:
            notes.append(
                f"{name} counts as one method, although its runs differ in "
                f"{listing(dict.fromkeys(differing), 5)}."
            )
    twins = group_by(
        runs_by_name, lambda name: naming.settings_key(settings[runs_by_name[name][0]])
    )
    notes += [
        f"{listing(names, 4)} have the same settings. They count as separate methods because they "
        "were given different names, or gave different answers with the same seeds."
        for names in twins.values()
        if len(names) > 1
    ]
    return notes
