"""Fits the second stage of preprocessing. It is given a fold's training trials and no others."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mi_lightning.config.preprocess import Align, FixedStep, Step, Zscore
from mi_lightning.data.fitted import (
    CHUNK,
    FittedStep,
    SessionWhitening,
    SpatialMap,
    TrialFilter,
    in_chunks,
    whiten_sessions,
    whitening,
)
from mi_lightning.data.trials import Trials


@dataclass
class Prepared:
    """The training trials as the steps so far leave them, and those steps."""

    x: np.ndarray
    rows: np.ndarray  # their indices in Trials; rejection removes some
    channels: tuple[str, ...]
    steps: list[FittedStep] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, step: SpatialMap | TrialFilter) -> None:
        self.x = in_chunks(step, self.x)
        self.steps.append(step)


def fit_preprocessing(steps: Sequence[Step], trials: Trials, train: np.ndarray) -> Prepared:
    prepared = Prepared(np.asarray(trials.x[train]), train, trials.channels)
    for step in steps:
        if isinstance(step, FixedStep):
            prepared.add(TrialFilter(step, trials.sfreq, prepared.channels))
        elif isinstance(step, Zscore):
            prepared.add(_zscore(prepared.x))
        elif isinstance(step, Align):
            pooled = whiten_sessions(prepared.x, trials.sessions(prepared.rows))
            from_training = SpatialMap(whitening(pooled), np.zeros(len(pooled)))
            prepared.steps.append(SessionWhitening() if step.transductive else from_training)
    return prepared


def _zscore(x: np.ndarray) -> SpatialMap:
    mean = x.mean(axis=(0, 2), dtype=np.float64)
    squares = sum(
        np.square(x[start : start + CHUNK] - mean[:, None]).sum(axis=(0, 2))
        for start in range(0, len(x), CHUNK)
    )
    std = np.sqrt(np.divide(squares, x.size // len(mean)))
    # A flat channel, such as the reference, stays at zero instead of becoming amplified round-off.
    gain = np.divide(1, std, out=np.zeros_like(std), where=std > 1e-6 * std.max())
    return SpatialMap(np.diag(gain), -gain * mean)
