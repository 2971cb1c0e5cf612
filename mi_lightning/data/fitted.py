"""Preprocessing once it is fitted to a fold: what a Decoder stores and applies to cut trials."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_lightning.config.preprocess import BadChannels, FixedStep, Preprocess
from mi_lightning.data.bad_channels import repair_channels
from mi_lightning.data.filters import apply_steps

CHUNK = 256  # trials at a time, so that no step copies a whole fold


@dataclass(frozen=True)
class SpatialMap:
    """`matrix @ x + offset`: what every step that learns from training trials comes down to."""

    matrix: np.ndarray  # (output channel, input channel)
    offset: np.ndarray  # (output channel,)

    def __call__(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        return (self.matrix @ x + self.offset[:, None]).astype(np.float32)


@dataclass(frozen=True)
class TrialFilter:
    """A step that learns nothing but comes after one that does, and so runs on cut trials."""

    step: FixedStep
    sfreq: float
    channels: tuple[str, ...]

    def __call__(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        return apply_steps(x, [self.step], self.sfreq, self.channels).astype(np.float32)


@dataclass(frozen=True)
class SessionWhitening:
    """Transductive alignment: whitens each session by the very trials that it is given."""

    floor: float

    def __call__(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        x = x.astype(np.float32)
        whiten_sessions(x, np.zeros(len(x)) if sessions is None else sessions, self.floor)
        return x


@dataclass(frozen=True)
class SessionRepair:
    """Transductive: finds each session's bad channels in the very trials that it is given."""

    step: BadChannels
    sfreq: float
    channels: tuple[str, ...]

    def __call__(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        x, sessions = x.astype(np.float32), np.zeros(len(x)) if sessions is None else sessions
        for own in (sessions == session for session in np.unique(sessions)):
            x[own] = repair_channels(self.step, x[own], self.channels, self.sfreq)[0] @ x[own]
        return x


BySession = SessionWhitening | SessionRepair
FittedStep = SpatialMap | TrialFilter | BySession


def whiten_sessions(x: np.ndarray, sessions: np.ndarray, floor: float) -> np.ndarray:
    """Whiten each session in place, and give the mean covariance from before."""
    total = np.zeros((x.shape[1], x.shape[1]))
    for session in np.unique(sessions):
        rows = np.flatnonzero(sessions == session)
        parts = np.array_split(rows, -(-len(rows) // CHUNK))
        scatter = sum(_scatter(x[part]) for part in parts)
        matrix = whitening(np.divide(scatter, len(rows)), floor)
        for part in parts:
            x[part] = matrix @ x[part]
        total += scatter
    return total / len(x)


def whitening(covariance: np.ndarray, floor: float) -> np.ndarray:
    """The inverse square root, leaving out directions that re-referencing or ICA emptied."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > values.max() * 1e-9
    values = np.maximum(values, floor * values.mean())
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


def _scatter(x: np.ndarray) -> np.ndarray:
    centred = x - x.mean(axis=-1, keepdims=True, dtype=np.float64)
    return (centred @ centred.mT).sum(axis=0) / x.shape[-1]


def in_chunks(step: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Apply a step, in place if it keeps the shape."""
    shape = step(x[:1]).shape[1:]
    out = x if shape == x.shape[1:] else np.empty((len(x), *shape), np.float32)
    for start in range(0, len(x), CHUNK):
        out[start : start + CHUNK] = step(x[start : start + CHUNK])
    return out


def to_state(step: FittedStep) -> dict[str, Any]:
    match step:
        case SpatialMap():
            return {"kind": "spatial_map", "matrix": step.matrix, "offset": step.offset}
        case TrialFilter():
            return {"kind": "trial_filter", **vars(step), "step": step.step.model_dump()}
        case SessionRepair():
            return {"kind": "session_repair", **vars(step), "step": step.step.model_dump()}
    return {"kind": "session_whitening", "floor": step.floor}


def from_state(state: dict[str, Any]) -> FittedStep:
    if state["kind"] == "spatial_map":
        return SpatialMap(state["matrix"], state["offset"])
    if state["kind"] == "trial_filter":
        step = Preprocess(steps=[state["step"]]).continuous[0]
        return TrialFilter(step, state["sfreq"], tuple(state["channels"]))
    if state["kind"] == "session_repair":
        return SessionRepair(BadChannels(**state["step"]), state["sfreq"], tuple(state["channels"]))
    return {"session_whitening": SessionWhitening(state.get("floor", 0))}[state["kind"]]
