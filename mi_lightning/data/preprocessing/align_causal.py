from typing import Any

import numpy as np

from mi_lightning.config.section import Positive, Rate, Weight
from mi_lightning.data.preprocessing.filters import check_edge
from mi_lightning.data.preprocessing.running_reference import (
    RunningReference,
    SessionModel,
    describe,
    in_bands,
    whiteners,
)
from mi_lightning.data.preprocessing.step import CHUNK, Step, TrainingTrials, parts_of


class AlignCausal(Step):
    """As `align`, with each test session whitened by its own trials so far. It reads no label.

    The reference is a log-Euclidean mean, which a few loud trials hardly move.

    Args:
        floor: Weaker directions are scaled as if they had this share of the mean variance.
        prior: A session starts from the training sessions' reference, with the weight of this
            many trials. More is slower to follow a shift, and safer with unbalanced classes.
        split: In Hz. The signal below and above it are whitened separately.
    """

    rescales = True
    learnt: dict[str, Any]  # the fields of a SessionModel

    def __init__(
        self, sfreq: float, floor: Rate = 0.0, prior: Weight = 2.0, split: Positive | None = None
    ) -> None:
        if split:
            check_edge("align_causal", split, sfreq)
        self.sfreq, self.floor, self.prior, self.split = sfreq, floor, prior, split

    def learn(self, training: TrainingTrials) -> Step:
        """Whiten each training session by all its trials, and learn what a session looks like."""
        x, sessions = training.x, list(parts_of(training.table, "subject", "session").values())
        features = np.concatenate(
            [describe(self.bands(x[at])) for at in _chunks(np.arange(len(x)))]
        )
        self.learnt = vars(SessionModel.fit(features, training.y, sessions))
        for rows in sessions:
            matrices = whiteners(features[rows].mean(axis=0, dtype=np.float64), self.floor)
            for at in _chunks(rows):
                x[at] = (matrices @ self.bands(x[at])).sum(axis=1)
        return self

    def bands(self, x: np.ndarray) -> np.ndarray:
        """(trial, band, channel, time). A trial's bands add up to it."""
        return in_bands(x, self.sfreq, self.split)

    def start_session(self) -> "FollowingSession":
        """A step that remembers the trials that it is given, from one call to the next."""
        return FollowingSession(self)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """`x` is one session's trials, in order of time."""
        return self.start_session().transform(x)

    def _goes_by_session(self) -> bool:
        return True


class FollowingSession(Step):
    """`AlignCausal` for one session that arrives a trial or a few at a time."""

    def __init__(self, step: AlignCausal) -> None:
        self.step, self.reference = step, RunningReference(SessionModel(**step.learnt), step.prior)

    def transform(self, x: np.ndarray) -> np.ndarray:
        whitened = np.empty(x.shape, np.float32)
        for index, trial in enumerate(x):
            bands = self.step.bands(trial[None])
            # A trial that is flat or has NaN would spoil the reference for all later ones.
            if np.isfinite(trial).all() and np.ptp(trial, axis=-1).any():
                self.reference.add(describe(bands)[0])
            whitened[index] = (self.matrices() @ bands[0]).sum(axis=0)
        return whitened

    def matrices(self) -> np.ndarray:
        """What each band is now multiplied by, as (band, channel, channel)."""
        return whiteners(self.reference.mean, self.step.floor)


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, range(CHUNK, len(rows), CHUNK))
