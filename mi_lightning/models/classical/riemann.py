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
    # The logarithms still belong to the mean before the last step. That step was small, so the
    # next two lines can update them. This is faster than computing them again with `log_eigh`.
    logarithms = logarithms - derivative.decrease_of_logarithms(step)
    return whitener, _rotate_to_symmetric_whitener(logarithms, mean_factor, whitener)


def _rotate_to_symmetric_whitener(
    logarithms: np.ndarray, mean_factor: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """Convert each `log(inv(F) @ C @ inv(F).T)` to `log(W @ C @ W)`, where C is a covariance.

    F is `mean_factor`, which means that the mean covariance is `F @ F.T`. W is `whitener`, the
    symmetric inverse square root of that mean. Both inv(F) and W turn the mean into the identity,
    so they differ only by a rotation. A matrix logarithm rotates in the same way as its matrix.
    """
    rotation = whitener @ mean_factor
    return rotation @ logarithms @ rotation.T


def _guess_mean(matrices: np.ndarray) -> np.ndarray:
    """Guess the Riemannian mean as the geometric mean of the arithmetic and the harmonic mean."""
    root = matrix_power(matrices.mean(axis=0), 0.5)
    mean_inverse = np.linalg.inv(matrices).mean(axis=0)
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
    """Predicts how each trial's `log(W @ C @ W)` changes if the guess of the mean changes a little.

    C is the trial's covariance, and W is the inverse square root of the guessed mean covariance.
    Newton's method uses this derivative to find its next guess.

    Args:
        log_eigenvalues: The logarithms of the eigenvalues of each `W @ C @ W`, (trial, n).
        eigenvectors: Their eigenvectors as columns, (trial, n, n).

    Attributes:
        multipliers: How strongly each entry of a trial's logarithm responds to the same entry of
            the change, (trial, n, n). Both are written in the basis of that trial's eigenvectors.
    """

    def __init__(self, log_eigenvalues: np.ndarray, eigenvectors: np.ndarray) -> None:
        # The derivative is only an approximation, so the faster single precision is enough.
        logs = log_eigenvalues.astype(np.float32)
        self.eigenvectors = eigenvectors.astype(np.float32)
        # Take two eigenvalues a and b. By the chain rule, their entry's multiplier has two factors:
        #   (a + b) / 2                 is the derivative of W @ C @ W, and
        #   (log a - log b) / (a - b)   is the derivative of the matrix logarithm.
        # The product equals h / tanh(h), where h = |log a - log b| / 2. It tends to 1 as h tends to
        # 0, and the lower limit on h avoids 0 / 0.
        half_gaps = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
        self.multipliers = half_gaps / np.tanh(half_gaps)

    def decrease_of_logarithms(self, step: np.ndarray) -> np.ndarray:
        """Return by how much each trial's matrix logarithm falls if the mean moves by `step`.

        Compare positive numbers: if their mean m grows to m * exp(step), each log(c / m) falls by
        `step`. A matrix logarithm falls by about `step` too, but each entry of `step` is multiplied
        by a number of at least 1. `self.multipliers` has these numbers for each trial.

        Args:
            step: A small symmetric matrix (n, n). The mean M becomes
                `sqrt(M) @ exp(step) @ sqrt(M)`.

        Returns:
            A first-order estimate, (trial, n, n).
        """
        # The multipliers apply in the basis of each trial's eigenvectors. So change to that basis,
        # multiply entry by entry, and change back.
        vectors = self.eigenvectors
        step_in_eigenbasis = vectors.mT @ step.astype(np.float32) @ vectors
        return vectors @ (self.multipliers * step_in_eigenbasis) @ vectors.mT


def _newton_step(mean_logarithm: np.ndarray, derivative: _LogDerivative) -> np.ndarray:
    """Return the Newton step, a symmetric matrix, that moves a guess towards the Riemannian mean.

    Each trial's covariance has a matrix logarithm relative to the guess. At the true mean, these
    logarithms average to zero, but their average is now `mean_logarithm`. So we need the step that
    lowers their average by `mean_logarithm`. The decrease is about linear in the step, so this is a
    linear equation, which the method of conjugate gradients (`cg`) solves.
    """
    shape, size = mean_logarithm.shape, mean_logarithm.size

    def mean_decrease(flat_step: np.ndarray) -> np.ndarray:
        """Return by how much this step would lower the average of the trials' logarithms."""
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
