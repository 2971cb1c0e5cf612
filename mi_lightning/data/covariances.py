"""Spatial covariances, for preprocessing and the classical models."""

import numpy as np

from mi_lightning.errors import UserError


def covariances(x: np.ndarray) -> np.ndarray:
    """Each trial's spatial covariance, in double precision."""
    result = np.empty((len(x), x.shape[1], x.shape[1]))
    for index, trial in enumerate(x):
        centred = trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64)
        result[index] = centred @ centred.T / x.shape[-1]
    return result


def signal_space(covariance: np.ndarray) -> np.ndarray:
    """Orthonormal rows, strongest first, without the directions that earlier steps emptied."""
    values, vectors = np.linalg.eigh(covariance)
    if values[-1] <= 0:
        raise UserError("Every channel of the training trials is flat. Check data.channels.")
    return vectors[:, values > values[-1] * 1e-9].T[::-1].copy()


def shrink(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    """Move towards the multiple of the identity that has the same trace."""
    size = covariance.shape[-1]
    mean_variance = np.einsum("...ii", covariance)[..., None, None] / size
    return (1 - shrinkage) * covariance + shrinkage * mean_variance * np.eye(size)
