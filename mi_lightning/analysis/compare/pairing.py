"""Decides which training runs can be compared subject by subject, and which share recordings."""

from typing import Any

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
    if _data_hash(a) != _data_hash(b):
        return "they use different data (other recordings, subjects or labels)"
    return _describe_split_difference(
        a, b, have_same_test_trials=a.tested_trials == b.tested_trials
    )


def differ_only_in_subjects(a: Result, b: Result) -> bool:
    """Return whether two runs chose different subjects, but are equal in all else about their data.

    For example, both runs cut and split PhysioNet's trials in the same way, but one uses subjects 1
    to 9 and the other subjects 1 to 5. The caller must already know that both runs read the same
    collection of recordings.
    """
    loaded_identical_trials = _data_hash(a) == _data_hash(b)
    if loaded_identical_trials:
        return False  # Not even their subjects differ.
    if not _have_same_data_settings(a, b):
        return False
    if _asked_for_same_trials(a, b):
        # They asked for the same trials, but loaded different ones. So the files must have changed.
        return False
    return _split_shared_subjects_alike(a, b)


def _asked_for_same_trials(a: Result, b: Result) -> bool:
    """Return whether two runs have the same subjects, data settings and settings for splitting."""
    have_same_subjects = set(a.all_scores.index) == set(b.all_scores.index)
    return have_same_subjects and task_settings(a.settings) == task_settings(b.settings)


def _split_shared_subjects_alike(a: Result, b: Result) -> bool:
    """Return whether two runs split their common subjects into training and test trials alike."""
    shared_subjects = set(a.all_scores.index) & set(b.all_scores.index)
    # Compare which fold tested each trial too, unless the protocol trains across subjects. Such
    # folds depend on the run's list of subjects, which may differ between the two runs.
    with_fold = a.settings["protocol"]["name"] not in ACROSS_SUBJECTS
    trials_a = _tested_trials_of(a, shared_subjects, with_fold)
    trials_b = _tested_trials_of(b, shared_subjects, with_fold)
    difference = _describe_split_difference(a, b, have_same_test_trials=trials_a == trials_b)
    return difference is None


def _tested_trials_of(result: Result, subjects: set[str], with_fold: bool) -> set[tuple[Any, ...]]:
    """Return the trials of `subjects` that a run tested, as (subject, session, number, label).

    If `with_fold` is true, each tuple also has the name of the fold that tested the trial.
    """
    trials: set[tuple[Any, ...]] = set()
    for subject, session, number, label, fold in result.tested_trials:
        if subject in subjects:
            trial = subject, session, number, label
            trials.add((*trial, fold) if with_fold else trial)
    return trials


def assign_recordings_ids(results: list[Result]) -> dict[Result, int]:
    """Give each training run the id of its source of recordings, such as PhysioNet.

    Two runs get the same id if they loaded identical data, the same public data set, or the same
    place on disk. In runs with the same id, subjects with the same name are one person.
    """
    is_linked = [
        [_data_hash(a) == _data_hash(b) or _have_same_data_origin(a, b) for b in results]
        for a in results
    ]
    _, numbers = connected_components(np.array(is_linked), directed=False)
    return dict(zip(results, map(int, numbers), strict=True))


def _have_same_data_origin(a: Result, b: Result) -> bool:
    """Return whether two runs read the same public data set, simulation or place on disk."""
    # An origin is a tuple, such as ("files", "lab", "eeg") for the folder lab/eeg. One folder may
    # lie inside the other, so it is enough that the longer tuple starts with the shorter one.
    shorter, longer = sorted([_data_origin(a), _data_origin(b)], key=len)
    return longer[: len(shorter)] == shorter


def _data_origin(result: Result) -> tuple[str, ...]:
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


def _data_hash(result: Result) -> str:
    """Return the hash of the data that the run loaded."""
    return result.run.about["data"]["digest"]


def _have_same_data_settings(a: Result, b: Result) -> bool:
    """Return whether two runs agree in the `data.*` settings that define the decoding task.

    An example is `data.events`. The choice of subjects and the path of the files may differ.
    """

    def data_settings(result: Result) -> frozenset[tuple[str, str]]:
        kept = {
            key: value
            for key, value in task_settings(result.settings).items()
            if key.startswith("data.") and key not in _SUBJECT_AND_PATH_KEYS
        }
        return settings_key(kept)

    return data_settings(a) == data_settings(b)


def _describe_split_difference(a: Result, b: Result, have_same_test_trials: bool) -> str | None:
    """Say how two runs differ in their training and test trials, or return None if they do not."""
    protocol_a, protocol_b = a.settings["protocol"], b.settings["protocol"]
    name_a, name_b = protocol_a["name"], protocol_b["name"]
    if name_a != name_b:
        return f"they use different splits (protocols {name_a} and {name_b})"
    if not have_same_test_trials:
        return "they use different splits (their folds test different trials)"
    if not _train_on_same_sessions(a, b) or protocol_a.get("split") != protocol_b.get("split"):
        return "they use different splits (they were trained on different trials)"
    return None


def _train_on_same_sessions(a: Result, b: Result) -> bool:
    """Return whether two runs with the same test trials were trained on the same sessions."""
    sessions_a = set(a.settings["protocol"].get("train_sessions") or ())
    sessions_b = set(b.settings["protocol"].get("train_sessions") or ())
    if sessions_a == sessions_b:
        return True
    if sessions_a and sessions_b:
        return False
    # One run names no sessions, so it trains on every session that it does not test. The other run
    # names its sessions. If both runs trained on equally many trials, it named all of those.
    return _training_sizes(a) == _training_sizes(b)


def _training_sizes(result: Result) -> dict[str, int]:
    """Count the training and validation trials of each fold."""
    counts = {fit.fold: fit.result()["trials"] for fit in result.run.fits}
    return {fold: n["train"] + n["val"] for fold, n in counts.items()}
