"""Compute covariance matrices between EEG channels, and their powers, logarithms and so on.

The preprocessing steps and the classical models use them.
"""

import numpy as np

from mi_lightning.errors import UserError

# An eigenvalue below this share of the largest one is round-off, and its direction holds no signal.
_RANK_TOLERANCE = 1e-9
_MIN_EIGENVALUE = 1e-30  # keeps a logarithm finite


def covariances(x: np.ndarray) -> np.ndarray:
    """Return each trial's spatial covariance, in double precision.

    Args:
        x: Trials, (trial, channel, time).

    Returns:
        The covariances, (trial, channel, channel).
    """
    result = np.empty((len(x), x.shape[1], x.shape[1]))
    for index, trial in enumerate(x):
        centred = trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64)
        result[index] = centred @ centred.T / x.shape[-1]
    return result


def signal_space(covariance: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the directions in which the signal varies.

    Re-referencing and ICA lower a signal's rank. The directions that have no variance left are not
    part of the basis.

    Args:
        covariance: The signal's covariance, (channel, channel).

    Returns:
        The principal directions, (rank, channel), with the strongest first.

    Raises:
        UserError: If the signal has no variance at all.
    """
    values, vectors = np.linalg.eigh(covariance)
    largest = values[-1]
    if largest <= 0:
        raise UserError(
            "Every channel of the training trials is flat. Check that data.channels selects "
            "channels with an EEG signal."
        )
    has_signal = values > largest * _RANK_TOLERANCE
    return vectors[:, has_signal].T[::-1].copy()


def shrink(covariance: np.ndarray, shrinkage: float, ridge: float = 0.0) -> np.ndarray:
    """Regularise covariances by moving each towards a multiple of the identity with the same trace.

    Args:
        covariance: One or more covariances, (..., channel, channel).
        shrinkage: How far to move, from 0 (no change) to 1 (all the way).
        ridge: A constant that is then added to the diagonal.

    Returns:
        A new array of the same shape.
    """
    diagonal = np.arange(covariance.shape[-1])
    mean_variance = np.einsum("...ii", covariance)[..., None] / len(diagonal)
    shrunk = (1 - shrinkage) * covariance
    shrunk[..., diagonal, diagonal] += shrinkage * mean_variance + ridge
    return shrunk


def from_eigh(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Build symmetric matrices from their eigendecomposition, which undoes `np.linalg.eigh`.

    Args:
        values: The eigenvalues, (..., k).
        vectors: The eigenvectors as columns, (..., n, k).

    Returns:
        The matrices, (..., n, n).
    """
    return vectors * values[..., None, :] @ vectors.mT


def matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a positive definite matrix (..., n, n) to a real power, such as -0.5 for whitening."""
    values, vectors = np.linalg.eigh(matrix)
    return from_eigh(values**exponent, vectors)


def log_eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigendecomposition of each covariance's matrix logarithm.

    Args:
        matrices: Covariances, (..., n, n). The result is finite even if a covariance is zero.

    Returns:
        The logarithms of the eigenvalues (..., n), and the eigenvectors as columns (..., n, n).
    """
    values, vectors = np.linalg.eigh(matrices)
    return np.log(np.maximum(values, _MIN_EIGENVALUE)), vectors


def whitening_matrix(covariance: np.ndarray, floor: float) -> np.ndarray:
    """Return the inverse square root of a covariance, which whitens the signal.

    Directions without variance, as after re-referencing or ICA, are mapped to zero.

    Args:
        covariance: The signal's covariance, (channel, channel).
        floor: Each eigenvalue is first raised to at least `floor` times the mean eigenvalue. That
            limits how much weak directions, which are mostly noise, are amplified.

    Returns:
        The matrix, (channel, channel).
    """
    values, vectors = np.linalg.eigh(covariance)
    has_signal = values > values.max() * _RANK_TOLERANCE
    values = np.maximum(values, floor * values.mean())
    return from_eigh(values[has_signal] ** -0.5, vectors[:, has_signal])
