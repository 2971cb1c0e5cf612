"""Recognise a trial by its raw samples, whatever its file, names, unit, window or preprocessing.

This reveals when a model is tested on a copy of a trial that it was trained on.

A fingerprint is a hash of the rank order of a quarter of a second of samples, taken where the trial
is steepest. Scaling and offsets change neither that place nor the order, and a copy that is cropped
differently still has some of those places. A copy that was filtered or resampled is not recognised.
Stored decoders and configs hold fingerprints, so the method must not change.

A trial has two sets of fingerprints. The first comes from channels all over its cap. The second
comes from C3 and C4 alone, so that a copy with other channels is recognised too.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from mi_lightning.data.names import channel_key, same_channels

FINGERPRINTS_PER_SET = 2  # the number of fingerprints in each of a trial's two sets
NO_FINGERPRINT = 0  # replaces a fingerprint if a trial is too short or too smooth to be recognised
_N_POINTS = 32  # the samples that are ranked in each channel
_POINTS_PER_SECOND = 128
_MAX_CHANNELS = 4
_MIN_TURNS = 3  # A signal that changes direction less often has the same order as many others.
_HASH_BYTES = 6
_CENTRAL_CHANNELS = ("c3", "c4")


def central_rows(channels: Sequence[str]) -> list[int]:
    """Return the indices of C3 and C4 in `channels`, or an empty list unless both are there."""
    keys = [channel_key(name) for name in channels]
    if not all(key in keys for key in _CENTRAL_CHANNELS):
        return []
    return [keys.index(key) for key in _CENTRAL_CHANNELS]


def trial_fingerprints(trial: np.ndarray, sfreq: float, central: list[int]) -> list[int]:
    """Return a trial's fingerprints, which are hashes by which a copy of it can be recognised.

    The first set of fingerprints comes from channels all over the cap, and the second from C3 and
    C4. The second set finds copies even in data that has a different list of channels.

    Args:
        trial: The unfiltered signal, (channel, time).
        sfreq: The sampling rate in Hz.
        central: The indices of C3 and C4, from `central_rows`. If the list is empty, the second set
            contains only `NO_FINGERPRINT`.

    Returns:
        Both sets in one list of `2 * FINGERPRINTS_PER_SET` numbers.
    """
    central_set = (
        fingerprint(trial[central], sfreq) if central else [NO_FINGERPRINT] * FINGERPRINTS_PER_SET
    )
    return fingerprint(trial, sfreq) + central_set


def can_be_compared(channels: Sequence[str], others: Sequence[str]) -> bool:
    """Return whether fingerprints can be compared between data with these two lists of channels.

    A fingerprint is a hash of a short piece of a trial's raw signal. Fingerprints can be compared
    if the two lists are the same. They can also be compared if both lists contain C3 and C4,
    because each trial has extra fingerprints of just those two channels.
    """
    if same_channels(channels, others):
        return True
    both_have_c3_and_c4 = bool(central_rows(channels) and central_rows(others))
    return both_have_c3_and_c4


def fingerprint(trial: np.ndarray, sfreq: float) -> list[int]:
    """Return hashes by which a copy of this trial can be recognised.

    Each hash covers an excerpt of about a quarter of a second. Only the order of its samples from
    lowest to highest is hashed, so a change of unit does not matter. The excerpts start where the
    signal changes fastest.

    Args:
        trial: The unfiltered signal, (channel, time). At most four evenly spaced channels are read.
        sfreq: The sampling rate in Hz.

    Returns:
        Two numbers of 48 bits, for two excerpts. If the trial is too short or an excerpt is too
        smooth to be recognised, `NO_FINGERPRINT` replaces the hash.
    """
    stride = max(round(sfreq / _POINTS_PER_SECOND), 1)
    excerpt_length = (_N_POINTS - 1) * stride + 1
    rows = np.unique(np.linspace(0, len(trial) - 1, _MAX_CHANNELS).round().astype(int))
    x = np.nan_to_num(trial[rows].astype(np.float64), posinf=0, neginf=0)
    n_possible_starts = x.shape[1] - excerpt_length + 1
    # The steepness at a start is the change to the next sample, so one more sample is needed.
    n_samples_needed = max(n_possible_starts + 1, 0)
    steepness = np.abs(np.diff(x[:, :n_samples_needed])).sum(0)
    n_excerpts = FINGERPRINTS_PER_SET  # A "set" is the list of hashes that this function returns.
    hashes = []
    for start in np.argsort(-steepness, kind="stable")[:n_excerpts]:
        points = x[:, start : start + excerpt_length : stride]
        changes_direction = np.diff(np.sign(np.diff(points))) != 0
        if changes_direction.sum(1).max() >= _MIN_TURNS:
            order = np.argsort(points, kind="stable").astype(np.uint8)
            hashes.append(int.from_bytes(hashlib.sha256(order.tobytes()).digest()[:_HASH_BYTES]))
    return hashes + [NO_FINGERPRINT] * (n_excerpts - len(hashes))


def has_known_fingerprint(fingerprints: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return a mask (trial,) of the trials that have at least one known fingerprint.

    A fingerprint is a hash of a short piece of a trial's raw signal.

    Args:
        fingerprints: The fingerprints of the trials to look up, (trial, fingerprint).
        among: The known fingerprints, in an array of any shape. `NO_FINGERPRINT` never matches.
    """
    return (np.isin(fingerprints, among) & (fingerprints != NO_FINGERPRINT)).any(1)
