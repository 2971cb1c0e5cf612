"""Checks whether a fold's training data holds a copy of a test trial, or overlaps a test trial."""

from math import floor

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.data.cutting import FINGERPRINT_SECONDS, SLACK_SECONDS
from mi_lightning.data.fingerprints import FINGERPRINTS_PER_SET, NO_FINGERPRINT

_MAX_PARTNERS = 20  # A trial is paired with at most this many others that share its fingerprint.


def check_duplicates(dataset: TrialsAndFolds) -> Finding:
    """Count the test trials whose signal also occurs among the training trials of their fold.

    Two trials share signal if one is a copy of the other, or if they overlap in time. The overlaps
    are found here, and the copies are taken from `dataset.duplicate_pairs`. Validation and
    pre-training trials count as training trials.
    """
    overlaps, min_seconds_between_cues = _find_overlaps(dataset)
    copies = dataset.duplicate_pairs
    pairs = np.r_[overlaps, copies]
    leaked, table = _is_leaked(dataset, pairs), dataset.trials.table
    # Repeated splits may test a trial in several folds. It is counted only once.
    tested = np.concatenate([test_rows for _fold, test_rows in dataset.folds_testing_each_row_once])
    leaked_by_subject = pd.Series(leaked[tested]).groupby(table["subject"].to_numpy()[tested])
    subjects = {
        name: {
            "flagged": bool(is_leaked.any()),
            "n_leaked": int(is_leaked.sum()),
            "n_trials": len(is_leaked),
        }
        for name, is_leaked in leaked_by_subject
    }
    metrics = {"n_leaked": int(leaked.sum()), "n_trials": len(tested)}
    metrics |= {"leaked": table.loc[leaked, ["subject", "session", "trial"]].to_dict("records")}
    if not leaked.any():
        sentence = (
            f"None of the {len(tested)} test trials is a copy of, or overlaps with, a trial that "
            "is used to train or validate its decoder."
        )
        return Finding(flagged=False, sentence=sentence, metrics=metrics, subjects=subjects)
    has_copies = _is_leaked(dataset, copies).any()
    sentence = (
        f"{leaked.sum()} of {len(tested)} test trials contain the same signal as a trial that is "
        "used to train or validate their decoder. One such pair is "
        f"{_describe_example(dataset, copies if has_copies else overlaps)}."
    )
    finding = Finding(flagged=True, sentence=sentence, metrics=metrics, subjects=subjects)
    if not has_copies:
        # Round down to 0.01 s. The small addition guards against floating-point error.
        tmax = floor(100 * (dataset.config.data.tmin + min_seconds_between_cues) + 1e-6) / 100
        if tmax > 0:
            advice = (
                "These trials share signal because they overlap in time. To make each trial end "
                "before the next trial begins, train with:"
            )
            return finding.with_advice(advice, [f"data.tmax={tmax:g}"])
    # Try other ways to split the trials, and suggest the first one that has no leak.
    for overrides, resplit_dataset in dataset.alternative_splits("by_block", "by_run"):
        if not _is_leaked(resplit_dataset, pairs).any():
            return finding.with_advice(
                "To keep both trials of each pair on the same side of the split, train with:",
                overrides,
            )
    advice = (
        "Remove the repeated trials from your files. If the files contain overlapping windows of "
        "a longer recording, load that uncut recording instead."
    )
    return finding.with_advice(advice, [])


def _is_leaked(dataset: TrialsAndFolds, pairs: np.ndarray) -> np.ndarray:
    """Return a mask of the test trials whose signal also occurs in their fold's training data.

    Validation and pre-training trials count as training data here.

    Args:
        dataset: The trials and folds.
        pairs: The indices of trials that share signal, as an array with two trials in each row.
    """
    is_leaked = np.zeros(len(dataset.trials.y), bool)
    test_rows = _test_train_pairs(dataset, pairs)[:, 0]
    is_leaked[test_rows] = True
    return is_leaked


def _test_train_pairs(dataset: TrialsAndFolds, pairs: np.ndarray) -> np.ndarray:
    """Keep the pairs of trials in which one is a test trial and the other a training trial.

    Both must belong to the same fold. Validation and pre-training trials count as training trials.
    Each row of `pairs` has the indices of two trials. In the result, the test trial comes first.
    """
    pairs = np.concatenate([pairs, pairs[:, ::-1]])  # Either trial may be the test trial.
    if not len(pairs):
        return pairs
    first, second = pairs.T
    is_kept = np.zeros(len(pairs), bool)
    for fold in dataset.folds:
        is_test, is_train = np.zeros((2, len(dataset.trials.y)), bool)
        is_test[fold.test] = True
        is_train[fold.train] = is_train[fold.val] = is_train[fold.pretrain] = True
        is_kept |= is_test[first] & is_train[second]
    return pairs[is_kept]


def _describe_example(dataset: TrialsAndFolds, pairs: np.ndarray) -> str:
    """Describe, for a message, the first pair with one test trial and one training trial.

    Each row of `pairs` has the indices of two trials that share signal.
    """
    rows = dataset.trials.table.iloc[_test_train_pairs(dataset, pairs)[0]].itertuples()
    return " and ".join(
        f"trial {r.trial} of subject {r.subject}, session {r.session}" for r in rows
    )


def window_times(dataset: TrialsAndFolds) -> pd.DataFrame:
    """Return a table with the `start` and `end` of each window of EEG, and its `run_index`.

    A trial that was not cut into windows is a single window. Times are in seconds from the start of
    the EEG run. Trials that were already cut in the files have no known time, so they are omitted.
    """
    data, trials, table = dataset.config.data, dataset.trials, dataset.trials.table
    seconds = trials.x.shape[-1] / trials.sfreq
    run_index = dataset.run_index_of_window
    # The windows of one trial all have its onset, and each starts one stride after the last.
    n_earlier_windows = table.groupby([run_index, "onset"]).cumcount() if data.window else 0
    start = table["onset"] + data.tmin + n_earlier_windows * (data.stride or seconds)
    return pd.DataFrame({"run_index": run_index, "start": start, "end": start + seconds}).dropna()


def _find_overlaps(dataset: TrialsAndFolds) -> tuple[np.ndarray, float]:
    """Find the pairs of trials that overlap in time.

    Two trials that always stay on the same side of a split, such as two windows of one trial, are
    ignored.

    Returns:
        An array with two trials' indices in each row, and the shortest time in seconds between the
        two cues of any pair.
    """
    times = window_times(dataset).sort_values(["run_index", "start"])
    rows, table = times.index.to_numpy(), dataset.trials.table
    run_index, start, end = times.to_numpy().T
    group = table["group"].to_numpy()  # No split separates two trials of the same group.
    pairs = np.empty((0, 2), np.int64)
    for step in range(1, len(rows)):  # Compare each trial with the one `step` places later.
        is_same_run = run_index[step:] == run_index[:-step]
        is_overlapping = is_same_run & (start[step:] < end[:-step] - SLACK_SECONDS)
        if not is_overlapping.any():
            break
        earlier, later = rows[:-step][is_overlapping], rows[step:][is_overlapping]
        can_be_separated = group[earlier] != group[later]
        new_pairs = np.column_stack([earlier, later])[can_be_separated]
        pairs = np.concatenate([pairs, new_pairs])
    onsets = table["onset"].to_numpy(float)
    seconds_between_cues = np.abs(onsets[pairs[:, 1]] - onsets[pairs[:, 0]])
    return pairs, float(seconds_between_cues.min(initial=np.inf))


def exact_copies(dataset: TrialsAndFolds) -> np.ndarray:
    """Return the pairs of rows of `dataset.trials` that are exact copies, as (pair, 2).

    A row is a trial, or one window of it if the trials were cut into windows.

    Two trials count as copies if they share a fingerprint, which is a hash of a short piece of the
    raw signal. In a continuous recording, it comes from the `FINGERPRINT_SECONDS` after the cue.
    """
    first, second = _pairs_with_equal_values(_content_ids(dataset)).T
    # If two cues of one EEG run are close, both fingerprints can come from the same piece of
    # signal. That does not make the two trials copies.
    onsets = dataset.trials.table["onset"].to_numpy()
    run_index = dataset.run_index_of_window  # Like `onsets`, this has a value for each table row.
    are_cues_close = np.abs(onsets[second] - onsets[first]) < FINGERPRINT_SECONDS
    are_neighbours = are_cues_close & (run_index[first] == run_index[second])
    return np.column_stack([first, second])[~are_neighbours]


def _content_ids(dataset: TrialsAndFolds) -> pd.Series:
    """Return IDs for each window of EEG, such that a window and its copy have an ID in common.

    Each trial is cut into one or more windows. All its windows store the same few hashes of the
    trial's raw signal. There are several hashes so that a copy is found even if it lacks one. A
    window gets one ID for each hash. The ID stands for the pair (hash, window's place in its
    trial), so the second window of a trial matches only the second window of that trial's copy.

    Returns:
        The IDs, indexed by window. For example, the values [7, 8, 7, 9] with the index
        [0, 0, 1, 1] show that windows 0 and 1 are copies, because both have the ID 7.
    """
    assert dataset.trials.fingerprints is not None
    # The first columns have the hashes of channels from all over the cap. The rest are not needed.
    hash_table = pd.DataFrame(dataset.trials.fingerprints[:, :FINGERPRINTS_PER_SET])
    hashes = hash_table.stack().droplevel(1)  # One long series, indexed by window.
    hashes = hashes[hashes != NO_FINGERPRINT]
    hash_values, trial_of_hash = hashes.to_numpy(), dataset.trial_of_window[hashes.index]
    # A hash occurs once in each window of its trial, so counting its repeats numbers the windows.
    place_in_trial = hashes.groupby([trial_of_hash, hash_values]).cumcount().to_numpy()
    # Give each distinct pair of (hash, place in the trial) its own ID.
    return hashes.groupby([hash_values, place_in_trial]).ngroup()


def _pairs_with_equal_values(series: pd.Series) -> np.ndarray:
    """Return the pairs of index labels whose values are equal, as (pair, 2).

    If very many entries are equal, each is paired only with the next `_MAX_PARTNERS` of them.
    """
    series = series.sort_values()
    labels, values = series.index.to_numpy(), series.to_numpy()
    pairs = []
    for step in range(1, _MAX_PARTNERS + 1):  # Compare each entry with the one `step` places later.
        is_equal = values[:-step] == values[step:]
        pairs.append(np.column_stack([labels[:-step], labels[step:]])[is_equal])
    return np.concatenate(pairs)
