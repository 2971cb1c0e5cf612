"""Decides which training runs can be compared subject by subject, and which share recordings."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from mi_lightning.analysis.results import Result
from mi_lightning.config.naming import settings_key, task_settings
from mi_lightning.config.schema import ACROSS_SUBJECTS

# These are MOABB's names for the data sets of BCI Competition IV.
_MOABB_NAMES = {"2a": "BNCI2014_001", "2b": "BNCI2014_004"}
_SUBJECT_AND_PATH_KEYS = ("data.subjects", "data.n_subjects", "data.path")


def group_paired_runs(results: list[Result]) -> list[list[Result]]:
    """Group the runs that have the same data, and test the same trials in the same way."""
    groups: list[list[Result]] = []
    for result in results:
        group = next((group for group in groups if not why_not_paired(group[0], result)), None)
        if group is None:
            groups.append([result])
        else:
            group.append(result)
    return groups


def why_not_paired(a: Result, b: Result) -> str | None:
    """Return the reason why two runs cannot be paired on all their trials, or None if they can.

    Two runs can be paired, or compared trial by trial, if they have the same data and splits.
    """
    if _digest(a) != _digest(b):
        return "they use different data (other recordings, subjects or labels)"
    return _split_difference(a, b, a.tested_trials == b.tested_trials)


def differ_only_in_subjects(a: Result, b: Result) -> bool:
    """Return whether two runs have the same data and splits, except for their choice of subjects.

    The caller must already know that the two runs come from the same recordings.
    """
    subjects = [set(result.all_scores.index) for result in (a, b)]
    if _digest(a) == _digest(b) or _data_settings_key(a) != _data_settings_key(b):
        return False
    if subjects[0] == subjects[1] and task_settings(a.settings) == task_settings(b.settings):
        return False  # Equal settings gave different data, so the files have changed.
    shared = subjects[0] & subjects[1]
    # In a protocol across subjects, a fold's name depends on which subjects the run has. So the
    # fold, which is the last item of each tested trial, is ignored.
    n_items = -1 if a.settings["protocol"]["name"] in ACROSS_SUBJECTS else None
    first, second = (
        {trial[:n_items] for trial in result.tested_trials if trial[0] in shared}
        for result in (a, b)
    )
    return not _split_difference(a, b, first == second)


def number_recordings(results: list[Result]) -> dict[Result, int]:
    """Return a number for each run. Runs that come from the same recordings get the same number.

    Recordings are the same if the runs loaded identical data, the same public data set, or the same
    place on disk. In runs with the same number, subjects with the same name are the same person.
    """
    is_linked = [
        [_digest(a) == _digest(b) or _share_origin(a, b) for b in results] for a in results
    ]
    _, numbers = connected_components(np.array(is_linked), directed=False)
    return dict(zip(results, map(int, numbers), strict=True))


def _share_origin(a: Result, b: Result) -> bool:
    """Return whether two runs read the same public data set, simulation or place on disk."""
    first, second = _origin(a), _origin(b)
    return first[: len(second)] == second[: len(first)]  # One folder may lie inside the other.


def _origin(result: Result) -> tuple[str, ...]:
    """Return a tuple that identifies where the run's data came from.

    Examples are ("simulated", "0") for seed 0, ("public", "BNCI2014_001"), and ("files", "lab",
    "eeg") for the path `lab/eeg`.
    """
    data = result.settings["data"]
    if data.get("source") == "simulated":
        return "simulated", str(data["seed"])
    if data.get("source") == "moabb":
        return "public", data["name"]
    if data.get("source") == "competition_mat":
        return "public", _MOABB_NAMES[data["competition"]]
    return "files", *data["path"].replace("\\", "/").split("/")


def _digest(result: Result) -> str:
    """Return the digest (hash) of the data that the run loaded."""
    return result.run.about["data"]["digest"]


def _data_settings_key(result: Result) -> frozenset[tuple[str, str]]:
    """Return a hashable form of the data settings, without the subjects and the path."""
    settings = task_settings(result.settings)
    return settings_key(
        {
            k: v
            for k, v in settings.items()
            if k.startswith("data.") and k not in _SUBJECT_AND_PATH_KEYS
        }
    )


def _split_difference(a: Result, b: Result, test_same_trials: bool) -> str | None:
    """Return how the splits of two runs differ, or None if they are the same."""
    first, second = a.settings["protocol"], b.settings["protocol"]
    if first["name"] != second["name"]:
        return f"they use different splits (protocols {first['name']} and {second['name']})"
    if not test_same_trials:
        return "they use different splits (their folds test different trials)"
    sessions = [set(protocol.get("train_sessions") or ()) for protocol in (first, second)]
    # A run without `train_sessions` trains on all sessions that it does not test. A run that lists
    # its sessions trained on the same ones if both runs have equally many trials in each fold.
    has_same_sessions = sessions[0] == sessions[1] or (
        not all(sessions) and _training_sizes(a) == _training_sizes(b)
    )
    if not has_same_sessions or first.get("split") != second.get("split"):
        return "they use different splits (they were trained on different trials)"
    return None


def _training_sizes(result: Result) -> dict[str, int]:
    """Count the training and validation trials of each fold."""
    counts = {fit.fold: fit.result()["trials"] for fit in result.run.fits}
    return {fold: n["train"] + n["val"] for fold, n in counts.items()}
