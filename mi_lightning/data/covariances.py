"""Spatial covariances and functions of them, for preprocessing and the classical models."""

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


def shrink(covariance: np.ndarray, shrinkage: float, ridge: float = 0.0) -> np.ndarray:
    """Move towards the multiple of the identity with the same trace. `ridge` adds to variances."""
    diagonal = np.arange(covariance.shape[-1])
    mean_variance = np.einsum("...ii", covariance)[..., None] / len(diagonal)
    shrunk = (1 - shrinkage) * covariance
    shrunk[..., diagonal, diagonal] += shrinkage * mean_variance + ridge
    return shrunk


def compose(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The symmetric matrix, or matrices, with these eigenvalues and columns of eigenvectors."""
    return vectors * values[..., None, :] @ vectors.mT


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return compose(values**exponent, vectors)


def log_eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of each matrix's logarithm. A flat signal stays finite."""
    values, vectors = np.linalg.eigh(matrices)
    return np.log(np.maximum(values, 1e-30)), vectors


def whitening(covariance: np.ndarray, floor: float) -> np.ndarray:
    """The inverse square root, leaving out directions that re-referencing or ICA emptied.

    Weaker directions are scaled as if they had the share `floor` of the mean variance.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > values.max() * 1e-9
    values = np.maximum(values, floor * values.mean())
    return compose(values[kept] ** -0.5, vectors[:, kept])
