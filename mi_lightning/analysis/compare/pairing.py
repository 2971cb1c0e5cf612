"""Which runs may be compared subject by subject, and which have the same people."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from mi_lightning.analysis.results import Result
from mi_lightning.config.naming import settings_key, task_settings
from mi_lightning.config.schema import ACROSS_SUBJECTS

_IN_MOABB = {"2a": "BNCI2014_001", "2b": "BNCI2014_004"}
_NOT_OF_A_TASK = ("data.subjects", "data.n_subjects", "data.path")


def pair_up(results: list[Result]) -> list[list[Result]]:
    """Groups of runs that have the same data, and test the same trials in the same way."""
    groups: list[list[Result]] = []
    for result in results:
        group = next((group for group in groups if not obstacle(group[0], result)), None)
        if group is None:
            groups.append([result])
        else:
            group.append(result)
    return groups


def obstacle(a: Result, b: Result) -> str | None:
    """Why two runs cannot be paired on all their trials, if they cannot."""
    if _digest(a) != _digest(b):
        return "they use different data (other recordings, subjects or labels)"
    return _other_split(a, b, a.tested_trials == b.tested_trials)


def differ_only_in_subjects(a: Result, b: Result) -> bool:
    """Whether two runs on the same recordings would be paired, had they the same subjects."""
    subjects = [set(result.all_scores.index) for result in (a, b)]
    if _digest(a) == _digest(b) or _task(a) != _task(b):
        return False
    if subjects[0] == subjects[1] and task_settings(a.settings) == task_settings(b.settings):
        return False  # so the files themselves have changed
    shared = subjects[0] & subjects[1]
    # Across subjects, a fold is named after the people in it, and others change its name.
    width = -1 if a.settings["protocol"]["name"] in ACROSS_SUBJECTS else None
    first, second = (
        {trial[:width] for trial in result.tested_trials if trial[0] in shared} for result in (a, b)
    )
    return not _other_split(a, b, first == second)


def number_recordings(results: list[Result]) -> dict[Result, int]:
    """A number for each run, shared by those whose subjects of one name are one person.

    That is so if they read the same data, the same public set, or the same place on disk.
    """
    is_linked = [
        [_digest(a) == _digest(b) or _share_origin(a, b) for b in results] for a in results
    ]
    _, numbers = connected_components(np.array(is_linked), directed=False)
    return dict(zip(results, map(int, numbers), strict=True))


def _share_origin(a: Result, b: Result) -> bool:
    first, second = _origin(a), _origin(b)
    return first[: len(second)] == second[: len(first)]  # one folder may lie inside the other


def _origin(result: Result) -> tuple[str, ...]:
    data = result.settings["data"]
    if data.get("source") == "simulated":
        return "simulated", str(data["seed"])
    if data.get("source") == "moabb":
        return "public", data["name"]
    if data.get("source") == "competition_mat":
        return "public", _IN_MOABB[data["competition"]]
    return "files", *data["path"].replace("\\", "/").split("/")


def _digest(result: Result) -> str:
    return result.run.about["data"]["digest"]


def _task(result: Result) -> frozenset[tuple[str, str]]:
    """The data's settings, without the choice of subjects or the place where the files lie."""
    settings = task_settings(result.settings)
    return settings_key(
        {k: v for k, v in settings.items() if k.startswith("data.") and k not in _NOT_OF_A_TASK}
    )


def _other_split(a: Result, b: Result, test_same_trials: bool) -> str | None:
    first, second = a.settings["protocol"], b.settings["protocol"]
    if first["name"] != second["name"]:
        return f"they use different splits (protocols {first['name']} and {second['name']})"
    if not test_same_trials:
        return "they use different splits (their folds test different trials)"
    sessions = [set(protocol.get("train_sessions") or ()) for protocol in (first, second)]
    # No list means every session left, which a list of as many trials only spells out.
    has_same_sessions = sessions[0] == sessions[1] or (not all(sessions) and _sizes(a) == _sizes(b))
    if not has_same_sessions or first.get("split") != second.get("split"):
        return "they use different splits (they were trained on different trials)"
    return None


def _sizes(result: Result) -> dict[str, int]:
    counts = {fit.fold: fit.result()["trials"] for fit in result.run.fits}
    return {fold: n["train"] + n["val"] for fold, n in counts.items()}
