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

    For positive numbers c, this mean would be the geometric mean m, at which the values log(c / m)
    average to zero. For a matrix C, `W @ C @ W` takes the place of c / m, where W is the inverse
    square root of the mean. There is no formula for that mean, so Newton's method improves a
    guess. One step is usually enough.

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
        # Move the mean so that the logarithms will average to zero.
        derivative = _LogDerivative(log_eigenvalues, eigenvectors)
        step = _newton_step(logarithms.mean(axis=0), derivative)
        mean, mean_factor = _move_mean(whitener, step)  # mean = mean_factor @ mean_factor.T
        step_size = np.sqrt(np.mean(step**2))
        if step_size < _STEP_TOLERANCE:
            break
    whitener = matrix_power(mean, -0.5)
    # The logarithms still belong to the mean before the last step. That step was small, so a linear
    # correction can update them. This is faster than computing them again with `log_eigh`.
    logarithms = logarithms - derivative.decrease_of_logarithms(step)
    # That correction assumes whitening by inv(mean_factor), which is a rotated form of `whitener`.
    return whitener, _rotate_to_symmetric_whitener(logarithms, mean_factor, whitener)


def _rotate_to_symmetric_whitener(
    logarithms: np.ndarray, mean_factor: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """Rotate the training trials' matrix logarithms into the axes that new trials will have.

    Two matrices whiten the mean covariance (turn it into the identity), and they differ only by a
    rotation. `logarithms` were made with one of them, inv(`mean_factor`). New trials will use the
    other, the symmetric `whitener`. Rotating the logarithms gives the same result as computing them
    again with `whitener`.
    """
    rotation = whitener @ mean_factor
    return rotation @ logarithms @ rotation.T


def _guess_mean(matrices: np.ndarray) -> np.ndarray:
    """Return a first guess of the Riemannian mean, halfway between two simpler means.

    The Riemannian mean lies between the arithmetic mean A and the harmonic mean H. For numbers, the
    guess would be sqrt(A * H), which equals sqrt(A) * (A / H) ** -0.5 * sqrt(A). The last line is
    the matrix form of that.
    """
    root = matrix_power(matrices.mean(axis=0), 0.5)  # sqrt(A)
    mean_inverse = np.linalg.inv(matrices).mean(axis=0)  # inv(H)
    return root @ matrix_power(root @ mean_inverse @ root, -0.5) @ root


def _move_mean(whitener: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move a mean covariance M to `sqrt(M) @ exp(step) @ sqrt(M)`, which stays positive definite.

    This is the matrix form of multiplying a positive number by exp(step).

    Args:
        whitener: The inverse of sqrt(M), (n, n).
        step: A symmetric matrix, (n, n).

    Returns:
        The new mean, and the factor `F = sqrt(M) @ exp(step / 2)` from which it is computed as
        `F @ F.T`. The caller needs F to update the trials' matrix logarithms.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(step)
    exp_of_half_step = from_eigh(np.exp(eigenvalues / 2), eigenvectors)
    factor = np.linalg.solve(whitener, exp_of_half_step)  # inv(whitener) is sqrt(M).
    return factor @ factor.T, factor


class _LogDerivative:
    """Predicts how the trials' matrix logarithms change if the guessed mean covariance moves.

    A trial's logarithm is `log(W @ C @ W)`, where C is its covariance, M is the guessed mean, and W
    is inv(sqrt(M)). A small matrix `step` moves M to `sqrt(M) @ exp(step) @ sqrt(M)`. This class is
    the derivative with respect to `step`. It is simple in the basis of the eigenvectors of
    `W @ C @ W`: entry [i, j] of the logarithm falls by `multipliers[trial, i, j] * step[i, j]`.

    Args:
        log_eigenvalues: The logarithms of the eigenvalues of each `W @ C @ W`, (trial, n).
        eigenvectors: Their eigenvectors as columns, (trial, n, n).

    Attributes:
        multipliers: The factors in the formula above, (trial, n, n).
    """

    def __init__(self, log_eigenvalues: np.ndarray, eigenvectors: np.ndarray) -> None:
        # The derivative is only an approximation, so the faster single precision is enough.
        logs = log_eigenvalues.astype(np.float32)
        self.eigenvectors = eigenvectors.astype(np.float32)
        # Let a and b be the eigenvalues i and j. The multiplier [i, j] follows from the chain rule:
        # 1. The step lowers entry [i, j] of W @ C @ W by step[i, j] * (a + b) / 2.
        # 2. The logarithm's entry falls by that amount times (log a - log b) / (a - b).
        # The product of the two factors equals h / tanh(h), where h = |log a - log b| / 2. It tends
        # to 1 as h tends to 0, and the lower limit on h avoids 0 / 0.
        half_gaps = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
        self.multipliers = half_gaps / np.tanh(half_gaps)

    def decrease_of_logarithms(self, step: np.ndarray) -> np.ndarray:
        """Estimate each trial's matrix logarithm before the mean moves, minus that afterwards.

        The logarithm measures a trial's covariance relative to the mean covariance. So if the mean
        grows, the logarithm falls. For 1 x 1 matrices, it falls by exactly `step`. For larger ones,
        each entry of `step` has its own multiplier, which `__init__` has computed.

        Args:
            step: A small symmetric matrix (n, n). The mean M becomes
                `sqrt(M) @ exp(step) @ sqrt(M)`.

        Returns:
            A first-order estimate, (trial, n, n).
        """
        vectors = self.eigenvectors
        # 1. Write the step in the basis of each trial's eigenvectors, where the multipliers apply.
        step_in_eigenbasis = vectors.mT @ step.astype(np.float32) @ vectors
        # 2. Multiply entry by entry, and return to the original basis.
        return vectors @ (self.multipliers * step_in_eigenbasis) @ vectors.mT


def _newton_step(mean_logarithm: np.ndarray, derivative: _LogDerivative) -> np.ndarray:
    """Return the Newton step, a symmetric matrix, that moves a guess towards the Riemannian mean.

    The trials' matrix logarithms say how each covariance deviates from the guess. Their average,
    `mean_logarithm`, is thus the error of the guess: it is zero at the true mean. A step changes
    that error to about `mean_logarithm - mean_decrease(step)`. To make this zero, the method of
    conjugate gradients (`cg`) solves the linear equation `mean_decrease(step) = mean_logarithm`.
    """
    shape, size = mean_logarithm.shape, mean_logarithm.size

    def mean_decrease(flat_step: np.ndarray) -> np.ndarray:
        """Return the matrix that this step would subtract from the average logarithm."""
        return derivative.decrease_of_logarithms(flat_step.reshape(shape)).mean(axis=0)

    operator = LinearOperator((size, size), mean_decrease, dtype=float)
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
