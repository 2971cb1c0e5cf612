"""Fits the second stage of preprocessing. It is given a fold's training trials and no others."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mi_lightning.config.preprocess import (
    Align,
    BadChannels,
    Csp,
    FixedStep,
    Ica,
    Reference,
    Reject,
    Step,
    Zscore,
)
from mi_lightning.data.bad_channels import repair_channels
from mi_lightning.data.csp import covariances, csp_filters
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
from mi_lightning.data.ica import remove_artefacts
from mi_lightning.data.rejection import reject_trials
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

    def mix(self, matrix: np.ndarray, notes: list[str]) -> None:
        self.add(SpatialMap(matrix, np.zeros(len(matrix))))
        self.notes += notes


def fit_preprocessing(steps: Sequence[Step], trials: Trials, train: np.ndarray) -> Prepared:
    prepared = Prepared(np.asarray(trials.x[train]), train, trials.channels)
    for step in steps:
        if isinstance(step, FixedStep):
            prepared.add(TrialFilter(step, trials.sfreq, prepared.channels))
        elif isinstance(step, Zscore):
            prepared.add(_zscore(prepared.x))
        elif isinstance(step, Align):
            pooled = whiten_sessions(prepared.x, trials.sessions(prepared.rows), step.floor)
            from_training = SpatialMap(whitening(pooled, step.floor), np.zeros(len(pooled)))
            from_test = SessionWhitening(step.floor)
            prepared.steps.append(from_test if step.transductive else from_training)
        elif isinstance(step, BadChannels):
            prepared.mix(*repair_channels(step, prepared.x, prepared.channels, trials.sfreq))
        elif isinstance(step, Reject):
            kept, note = reject_trials(step, prepared.x, trials.y[prepared.rows], trials.classes)
            prepared.x, prepared.rows = prepared.x[kept], prepared.rows[kept]
            prepared.notes.append(note)
        elif isinstance(step, Ica):
            prepared.mix(*remove_artefacts(step, prepared.x, _eog(trials, prepared), trials.sfreq))
        elif isinstance(step, Csp):
            y = trials.y[prepared.rows]
            prepared.mix(csp_filters(covariances(prepared.x), y, step.pairs, step.shrinkage), [])
            prepared.channels = tuple(f"CSP{i + 1}" for i in range(prepared.x.shape[1]))
    return prepared


def _eog(trials: Trials, prepared: Prepared) -> np.ndarray | None:
    """The training trials' EOG, through the same temporal filters as their EEG."""
    if trials.eog is None:
        return None
    eog = np.asarray(trials.eog[prepared.rows])
    for step in prepared.steps:
        if isinstance(step, TrialFilter) and not isinstance(step.step, Reference):
            eog = in_chunks(step, eog)
    return eog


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
