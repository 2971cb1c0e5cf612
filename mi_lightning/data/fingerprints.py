"""Knows a trial by its raw samples, whatever its file, names, unit, window or preprocessing.

A fingerprint is the rank order of a quarter of a second of samples, taken where the trial is
steepest. Scaling and offsets change neither the place nor the order, and a copy that is cropped
differently still has some of those places. A copy that was filtered or resampled is not known.
Stored decoders and configs hold these numbers, so the method must not change.

A trial has two sets of them. The first is of channels from all over its cap. The second is of C3
and C4 alone, so that a copy with other channels is known too.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from mi_lightning.data.names import channel_key, same_channels

PER_TRIAL = 2
NONE = 0  # for a trial too short or too plain to be told from others
_POINTS, _MOST_CHANNELS, _FEWEST_TURNS = 32, 4, 3
_CENTRAL = ("c3", "c4")


def central_rows(channels: Sequence[str]) -> list[int]:
    """Where C3 and C4 are. It is empty unless both are there."""
    keys = [channel_key(name) for name in channels]
    return [keys.index(key) for key in _CENTRAL] if set(_CENTRAL) <= set(keys) else []


def both_sets(trial: np.ndarray, sfreq: float, central: list[int]) -> list[int]:
    """Twice `PER_TRIAL` numbers. `central` is the result of `central_rows`."""
    second = fingerprint(trial[central], sfreq) if central else [NONE] * PER_TRIAL
    return fingerprint(trial, sfreq) + second


def can_be_compared(channels: Sequence[str], others: Sequence[str]) -> bool:
    """Whether one trial has a fingerprint in common on these two caps."""
    return same_channels(channels, others) or bool(central_rows(channels) and central_rows(others))


def fingerprint(trial: np.ndarray, sfreq: float) -> list[int]:
    """`PER_TRIAL` numbers of 48 bits, from (channel, time)."""
    stride = max(round(sfreq / 128), 1)
    span = (_POINTS - 1) * stride + 1
    rows = np.unique(np.linspace(0, len(trial) - 1, _MOST_CHANNELS).round().astype(int))
    x = np.nan_to_num(trial[rows].astype(np.float64), posinf=0, neginf=0)
    steepness = np.abs(np.diff(x[:, : max(x.shape[1] - span + 2, 0)])).sum(0)
    found = []
    for start in np.argsort(-steepness, kind="stable")[:PER_TRIAL]:
        points = x[:, start : start + span : stride]
        turns = np.diff(np.sign(np.diff(points))) != 0
        if turns.sum(1).max() >= _FEWEST_TURNS:
            order = np.argsort(points, kind="stable").astype(np.uint8)
            found.append(int.from_bytes(hashlib.sha256(order.tobytes()).digest()[:6]))
    return found + [NONE] * (PER_TRIAL - len(found))


def has_known_fingerprint(fingerprints: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which rows of (trial, n) have a fingerprint `among` those."""
    return (np.isin(fingerprints, among) & (fingerprints != NONE)).any(1)
