"""The `align` step whitens each session, so that sessions and subjects become more alike."""

import math

import numpy as np

from mi_lightning.config.section import Rate
from mi_lightning.data.covariances import whitening_matrix
from mi_lightning.data.preprocessing.step import (
    TRIALS_PER_CHUNK,
    SpatialMap,
    Step,
    TrainingTrials,
    rows_by,
)


class Align(Step):
    """Euclidean alignment: whiten each session by its mean covariance.

    Args:
        transductive: Whether to whiten each test session by its own unlabelled trials. Otherwise a
            test session is whitened by the mean covariance of the training trials.
        floor: Each eigenvalue of the covariance is raised to at least `floor` times the mean
            eigenvalue. That limits how much weak, noisy directions are amplified.
    """

    rescales = True

    def __init__(self, transductive: bool = False, floor: Rate = 0.0) -> None:
        self.transductive, self.floor = transductive, floor

    def learn(self, training: TrainingTrials) -> Step:
        """Whiten each training session in place, by its own mean covariance.

        Returns:
            The preprocessing step that whitens the validation and test trials.
        """
        x = training.x
        n_channels = len(training.channels)
        training_sum = np.zeros((n_channels, n_channels))
        for rows in rows_by(training.table, "subject", "session").values():
            session_sum = _sum_of_covariances(x[rows])
            whiten = self._whitening_step(session_sum / len(rows))
            x[rows] = whiten.in_chunks(x[rows])
            training_sum += session_sum
        if self.transductive:
            # `self.transform` will whiten each test session by its own mean covariance.
            return self
        # All test sessions are whitened by the mean covariance of the training trials.
        return self._whitening_step(training_sum / len(x))

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Whiten one session's trials by their own mean covariance.

        This is used only with `transductive=true`, where each test session is whitened by its own
        unlabelled trials.
        """
        mean_covariance = _sum_of_covariances(x) / len(x)
        return self._whitening_step(mean_covariance).in_chunks(x.astype(np.float32))

    def _whitening_step(self, covariance: np.ndarray) -> SpatialMap:
        """Return a preprocessing step that whitens a signal with this covariance.

        Small eigenvalues are first raised to `self.floor` times the mean eigenvalue.
        """
        return SpatialMap(whitening_matrix(covariance, self.floor))


def _sum_of_covariances(x: np.ndarray) -> np.ndarray:
    """Sum the covariances of trials (trial, channel, time), in chunks to save memory."""
    _, n_channels, n_times = x.shape
    total = np.zeros((n_channels, n_channels))
    for chunk in np.array_split(x, math.ceil(len(x) / TRIALS_PER_CHUNK)):
        centred = chunk - chunk.mean(axis=-1, keepdims=True, dtype=np.float64)
        total += (centred @ centred.mT).sum(axis=0) / n_times
    return total
