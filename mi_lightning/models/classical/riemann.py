"""This module turns covariance matrices into feature vectors by Riemannian tangent space mapping.

Covariance matrices lie on a curved surface, so a linear classifier works poorly on their entries.
The tangent space is a flat approximation of that surface around a reference matrix M. In it, a
covariance C becomes the matrix logarithm `log(W @ C @ W)`. The "whitener" W is the inverse square
root of M. The reference here is the Riemannian mean of the training covariances: the M at which
these logarithms average to zero.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mi_lightning.data.covariances import from_eigh, log_eigh, matrix_power, shrink, signal_space

# This share of the mean variance is added, so that a flat or very short trial has a logarithm.
RIDGE = 1e-9
# The search for the mean stops when the root mean square of a step's entries is below this.
# For comparison, the entries of one trial's logarithm are about 0.1. The error that is left grows
# with the square of the step, and is some ten-thousandths of a trial's distance from the mean.
_STEP_TOLERANCE = 0.004
_MAX_STEPS = 20


def fit_tangent(
    covariances: np.ndarray, shrinkage: float
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Find the tangent space at the mean of the training covariances.

    Args:
        covariances: The training trials' covariances, (trial, channel, channel).
        shrinkage: How far each covariance is moved towards a multiple of the identity, from 0 to 1.

    Returns:
        A dict with the arguments `basis` and `whitener` for `tangent_vectors`, and the tangent
        vectors (trial, feature) of these covariances.
    """
    # First, change to a basis that leaves out directions without signal, and in which the mean
    # variance is one.
    arithmetic_mean = covariances.mean(axis=0)
    basis = signal_space(arithmetic_mean)
    basis /= np.sqrt(np.trace(arithmetic_mean) / len(basis))
    in_basis = _regularise(covariances, basis, shrinkage)
    # Then find the Riemannian mean there. The whitener W is the inverse square root of that mean,
    # and the matrix logarithm of W @ C @ W is the place of a covariance C in the tangent space.
    whitener, logarithms = find_whitener_and_logarithms(in_basis)
    return {"basis": basis, "whitener": whitener}, _as_vectors(logarithms)


def tangent_vectors(
    covariances: np.ndarray, shrinkage: float, basis: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """Turn each covariance into a vector in the tangent space at the mean training covariance.

    A vector's length is the Riemannian distance between the covariance and that mean.

    Args:
        covariances: The trials' covariances, (trial, channel, channel).
        shrinkage: How far each covariance is moved towards a multiple of the identity, from 0 to 1.
            It must be the same as in training.
        basis: The directions in which the training trials have signal, (rank, channel). The rank is
            the number of these directions.
        whitener: The inverse square root of the mean training covariance, (rank, rank).

    Returns:
        An array (trial, feature), with rank * (rank + 1) / 2 features.
    """
    whitened = whitener @ _regularise(covariances, basis, shrinkage) @ whitener
    return _as_vectors(from_eigh(*log_eigh(whitened)))


def find_whitener_and_logarithms(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the Riemannian mean of the matrices, and their matrix logarithms relative to it.

    The mean is found by Newton's method. One step is usually enough.

    Args:
        matrices: Positive definite matrices, (trial, n, n).

    Returns:
        The whitener W (n, n), which is the inverse square root of the mean. And the matrix
        logarithm `log(W @ C @ W)` of each matrix C, as (trial, n, n).
    """
    mean = _guess_mean(matrices)
    for _ in range(_MAX_STEPS):
        whitener = matrix_power(mean, -0.5)
        log_eigenvalues, eigenvectors = log_eigh(whitener @ matrices @ whitener)
        logarithms = from_eigh(log_eigenvalues, eigenvectors)
        derivative = _LogDerivative(log_eigenvalues, eigenvectors)
        step = _newton_step(logarithms.mean(axis=0), derivative)
        mean_factor = _factor_of_moved_mean(whitener, step)
        mean = mean_factor @ mean_factor.T
        if np.sqrt(np.mean(step**2)) < _STEP_TOLERANCE:
            break
    # The logarithms are still those from before the last step. That step was small, so a linear
    # correction is good enough, and is faster than decomposing every matrix again.
    logarithms = logarithms - derivative.correction_for(step)
    # The corrected logarithms are for the whitener inv(mean_factor). The symmetric whitener that is
    # returned differs from that one by a rotation.
    whitener = matrix_power(mean, -0.5)
    rotation = whitener @ mean_factor
    return whitener, rotation @ logarithms @ rotation.T


def _guess_mean(matrices: np.ndarray) -> np.ndarray:
    """Guess the Riemannian mean as the geometric mean of the arithmetic and the harmonic mean."""
    root = matrix_power(matrices.mean(axis=0), 0.5)
    mean_inverse = np.linalg.inv(matrices).mean(axis=0)
    return root @ matrix_power(root @ mean_inverse @ root, -0.5) @ root


def _factor_of_moved_mean(whitener: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Move the mean M by a Newton step, and return F such that the new mean is `F @ F.T`.

    `whitener` is the inverse of sqrt(M), and `step` is a symmetric matrix. The new mean is
    `sqrt(M) @ exp(step) @ sqrt(M)`, so F is `sqrt(M) @ exp(step / 2)`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(step)
    exp_of_half_step = from_eigh(np.exp(eigenvalues / 2), eigenvectors)
    return np.linalg.solve(whitener, exp_of_half_step)


class _LogDerivative:
    """Estimates how the whitened covariances' matrix logarithms change when the mean is moved.

    Args:
        log_eigenvalues: The logarithms of the whitened covariances' eigenvalues, (trial, n).
        eigenvectors: Their eigenvectors as columns, (trial, n, n).
    """

    def __init__(self, log_eigenvalues: np.ndarray, eigenvectors: np.ndarray) -> None:
        # Single precision is enough for a step, and is faster.
        logs = log_eigenvalues.astype(np.float32)
        self.eigenvectors = eigenvectors.astype(np.float32)
        # The derivative has a gain h / tanh(h) for each pair of eigenvalues, where h is half the
        # gap between their logarithms. The lower limit avoids 0 / 0.
        half_gaps = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
        self.gains = half_gaps / np.tanh(half_gaps)  # (trial, n, n)

    def correction_for(self, step: np.ndarray) -> np.ndarray:
        """Return the matrix to subtract from each logarithm after a small step, as (trial, n, n).

        The step (n, n) moves the mean M to `sqrt(M) @ exp(step) @ sqrt(M)`. With plain numbers,
        each logarithm would fall by exactly `step`. With matrices, the step's entries are first
        scaled by `gains`, in the basis of each trial's eigenvectors.
        """
        vectors = self.eigenvectors
        step_in_eigenbasis = vectors.mT @ step.astype(np.float32) @ vectors
        return vectors @ (self.gains * step_in_eigenbasis) @ vectors.mT


def _newton_step(mean_logarithm: np.ndarray, derivative: _LogDerivative) -> np.ndarray:
    """Return the Newton step, a symmetric matrix, that moves a guess towards the Riemannian mean.

    At the Riemannian mean, the trials' matrix logarithms average to zero. Their average is now
    `mean_logarithm`. A step subtracts a correction from each logarithm, so we need the step with
    `mean_correction(step) == mean_logarithm`. Conjugate gradients solve this linear equation.
    """
    shape, size = mean_logarithm.shape, mean_logarithm.size

    def mean_correction(flat_step: np.ndarray) -> np.ndarray:
        return derivative.correction_for(flat_step.reshape(shape)).mean(axis=0)

    operator = LinearOperator((size, size), mean_correction, dtype=float)
    flat_step, _ = cg(operator, mean_logarithm.ravel(), rtol=1e-3, maxiter=20)
    return flat_step.reshape(shape)


def _as_vectors(logarithms: np.ndarray) -> np.ndarray:
    """Flatten the upper triangles of symmetric matrices (trial, n, n) to (trial, feature).

    Each entry off the diagonal occurs twice in the matrix, but only once in the vector. So it is
    multiplied by the square root of 2, and the vector's length equals the matrix's Frobenius norm.
    """
    rows, columns = np.triu_indices(logarithms.shape[-1])
    return logarithms[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def _regularise(covariances: np.ndarray, basis: np.ndarray, shrinkage: float) -> np.ndarray:
    """Make the trials' covariances positive definite, so that they have a matrix logarithm.

    They are projected onto the rows of `basis`, which are the directions that contain signal. Then
    they are moved towards a multiple of the identity, by the fraction `shrinkage`.
    """
    return shrink(basis @ covariances @ basis.T, shrinkage, RIDGE)
