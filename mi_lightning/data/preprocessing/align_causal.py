"""The `align_causal` preprocessing whitens EEG without using later trials, so it also works live.

It whitens by the running mean of the session's covariances, which `running_reference.py` computes.
"""

from typing import Any

import numpy as np

from mi_lightning.config.section import Positive, Rate, Weight
from mi_lightning.data.preprocessing.filters import check_below_nyquist
from mi_lightning.data.preprocessing.running_reference import (
    RunningSessionMean,
    SessionModel,
    log_covariance_features,
    split_into_bands,
    whitening_matrices,
)
from mi_lightning.data.preprocessing.step import TRIALS_PER_CHUNK, Step, TrainingTrials, rows_by


class AlignCausal(Step):
    """Whiten each test session by its own trials so far, without reading their labels.

    It is like `align`, but a trial never depends on a later one. The covariances are averaged by a
    log-Euclidean mean, which a few trials with large artefacts hardly move.

    Args:
        sfreq: The sampling rate in Hz.
        floor: Each eigenvalue of the mean covariance is raised to at least `floor` times the mean
            eigenvalue. That limits how much weak, noisy directions are amplified.
        prior: A new session starts from the training sessions' mean covariance, which counts as
            this many trials. With a larger value, the step adapts to a new session more slowly,
            but is safer with unbalanced classes.
        split: A frequency in Hz. If it is set, the signal below it and the signal above it are
            whitened separately.

    Attributes:
        learnt: The fields of the fitted `SessionModel`, as a dict that a decoder can store.
    """

    rescales = True
    learnt: dict[str, Any]

    def __init__(
        self, sfreq: float, floor: Rate = 0.0, prior: Weight = 2.0, split: Positive | None = None
    ) -> None:
        if split:
            check_below_nyquist("align_causal", split, sfreq)
        self.sfreq, self.floor, self.prior, self.split = sfreq, floor, prior, split

    def learn(self, training: TrainingTrials) -> Step:
        """Whiten each training session in place, and learn what is needed to whiten new ones.

        The signal is split into frequency bands, each band is whitened separately, and the bands
        are added up again. Covariances are averaged as matrix logarithms ("log covariances").

        A new session's mean log covariance is estimated trial by trial, starting from the average
        of the training sessions. The training labels show how each class changes a covariance, so
        that this change can be kept out of the estimate. A new session needs no labels.
        """
        x = training.x
        sessions = list(rows_by(training.table, "subject", "session").values())
        chunks = _split_into_chunks(np.arange(len(x)))
        log_covariances = np.concatenate(
            [log_covariance_features(self.split_bands(x[rows])) for rows in chunks]
        )
        session_model = SessionModel.fit(log_covariances, training.y, sessions)
        self.learnt = vars(session_model)  # A decoder's file can store a dict, but not the object.
        for session_rows in sessions:
            session_mean = log_covariances[session_rows].mean(axis=0, dtype=np.float64)
            matrices = whitening_matrices(session_mean, eigenvalue_floor=self.floor)
            for rows in _split_into_chunks(session_rows):
                bands = self.split_bands(x[rows])  # (trial, band, channel, time)
                x[rows] = (matrices @ bands).sum(axis=1)
        return self

    def split_bands(self, x: np.ndarray) -> np.ndarray:
        """Split trials into the frequency bands that are whitened separately.

        Args:
            x: Trials, (trial, channel, time).

        Returns:
            An array (trial, band, channel, time), whose one or two bands add up to `x`.
        """
        return split_into_bands(x, self.sfreq, self.split)

    def start_session(self) -> "SessionAligner":
        """Return a step for one new session, which remembers its trials from call to call."""
        return SessionAligner(self)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Whiten the trials of one whole session, which must be in time order."""
        return self.start_session().transform(x)

    def _needs_separate_sessions(self) -> bool:
        """Return True, because the running mean covariance starts again with each session."""
        return True


class SessionAligner(Step):
    """Whitens an EEG session's trials as they arrive, each by the covariance of the trials so far.

    Args:
        step: The fitted `AlignCausal` preprocessing step.
    """

    def __init__(self, step: AlignCausal) -> None:
        self.step = step
        # `step.learnt` is a dict with the training sessions' mean covariance and related values.
        # The new session's running mean starts from them.
        session_model = SessionModel(**step.learnt)
        self.running_mean = RunningSessionMean(session_model, n_prior_trials=step.prior)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Whiten each trial by the running mean of the session's log covariances, up to that trial.

        Each frequency band is whitened separately, and then the bands are added up again.
        """
        whitened = np.empty(x.shape, np.float32)
        for index, trial in enumerate(x):
            bands = self.step.split_bands(trial[None])  # (1, band, channel, time)
            # A trial that is flat or has NaN would spoil the mean for all later ones.
            if np.isfinite(trial).all() and np.ptp(trial, axis=-1).any():
                self.running_mean.add(log_covariance_features(bands)[0])
            whitened_bands = self.current_whitening_matrices() @ bands[0]
            whitened[index] = whitened_bands.sum(axis=0)
        return whitened

    def current_whitening_matrices(self) -> np.ndarray:
        """Return the current whitening matrix of each band, as (band, channel, channel)."""
        return whitening_matrices(self.running_mean.mean, eigenvalue_floor=self.step.floor)


def _split_into_chunks(rows: np.ndarray) -> list[np.ndarray]:
    """Split trial indices into consecutive chunks of at most `TRIALS_PER_CHUNK`."""
    return np.split(rows, range(TRIALS_PER_CHUNK, len(rows), TRIALS_PER_CHUNK))
