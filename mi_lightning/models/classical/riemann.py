"""This module turns covariance matrices into feature vectors by Riemannian tangent space mapping.

Covariance matrices lie on a curved surface, so a linear classifier works poorly on their entries.
The tangent space is a flat approximation of that surface around a reference matrix M. In it, a
covariance C becomes the matrix logarithm `log(W @ C @ W)`. The "whitener" W is the inverse square
root of M. The reference here is the Riemannian mean of the training covariances: the M at which
these logarithms average to zero.
"""

from collections.abc import Callable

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
    pooled = covariances.mean(axis=0)
    # The basis leaves out directions without signal, and scales the mean variance to one.
    basis = signal_space(pooled)
    basis /= np.sqrt(np.trace(pooled) / len(basis))
    whitener, logarithms = centre_on_mean(_regularise(covariances, basis, shrinkage))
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


def centre_on_mean(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the Riemannian mean by Newton's method, and map the matrices to its tangent space.

    Each Newton step is a symmetric matrix S, which changes the estimated mean M to `sqrt(M) @
    exp(S) @ sqrt(M)`. One step is usually enough.

    Args:
        matrices: Positive definite matrices, (trial, rank, rank). The rank is the number of
            independent directions in the channels' signal.

    Returns:
        The whitener W (rank, rank), which is the inverse square root of the mean. And the matrix
        logarithm `log(W @ C @ W)` of each matrix C, as (trial, rank, rank).
    """
    # The first guess lies midway between the arithmetic and the harmonic mean.
    root = matrix_power(matrices.mean(axis=0), 0.5)
    mean = root @ matrix_power(root @ np.linalg.inv(matrices).mean(axis=0) @ root, -0.5) @ root
    for _ in range(_MAX_STEPS):
        whitener = matrix_power(mean, -0.5)
        log_eigenvalues, eigenvectors = log_eigh(whitener @ matrices @ whitener)
        logarithms = from_eigh(log_eigenvalues, eigenvectors)
        decrease_for = _linearise_logarithms(log_eigenvalues, eigenvectors)
        step = _newton_step(logarithms.mean(axis=0), decrease_for)
        step_values, step_vectors = np.linalg.eigh(step)
        # This is sqrt(M) @ exp(S / 2). Its product with its own transpose is the new mean.
        root = np.linalg.solve(whitener, from_eigh(np.exp(step_values / 2), step_vectors))
        mean = root @ root.T
        if np.sqrt(np.mean(step**2)) < _STEP_TOLERANCE:
            break
    # After so small a step, the linear estimate of the new logarithms is good enough, and saves
    # decomposing every matrix again. The rotation takes them to the axes of the new whitener.
    whitener = matrix_power(mean, -0.5)
    rotation = whitener @ root
    return whitener, rotation @ (logarithms - decrease_for(step)) @ rotation.T


def _linearise_logarithms(
    log_eigenvalues: np.ndarray, eigenvectors: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that estimates how the matrix logarithms change when the mean is moved.

    Each logarithm is `log(W @ C @ W)`, for a covariance C and the mean's inverse square root W. The
    mean is moved by a small symmetric matrix S, the step. Write the logarithm and S in the basis of
    the eigenvectors of `W @ C @ W`. Then entry [i, j] of the logarithm decreases by about
    `S[i, j] * h / tanh(h)`. Here, h is half the difference of log-eigenvalues i and j.

    Args:
        log_eigenvalues: The logarithms of the whitened matrices' eigenvalues, (trial, rank). Each
            matrix has `rank` rows and columns.
        eigenvectors: Their eigenvectors as columns, (trial, rank, rank).

    Returns:
        A function from a small step (rank, rank) to the decreases (trial, rank, rank).
    """
    # Single precision is enough for a step, and is faster.
    logs = log_eigenvalues.astype(np.float32)
    vectors = eigenvectors.astype(np.float32)
    half_gaps = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
    curvature = half_gaps / np.tanh(half_gaps)

    def decrease_for(step: np.ndarray) -> np.ndarray:
        in_eigenbasis = vectors.mT @ step.astype(np.float32) @ vectors
        return vectors @ (curvature * in_eigenbasis) @ vectors.mT

    return decrease_for


def _newton_step(
    mean_logarithm: np.ndarray, decrease_for: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the Newton step that moves the estimated mean towards the Riemannian mean.

    The step is a symmetric matrix, with the shape of `mean_logarithm`. At the Riemannian mean, the
    trials' matrix logarithms average to zero. Their average is now `mean_logarithm`, so the step
    must decrease it by that much. `decrease_for(step)` estimates the decrease of each logarithm. It
    is linear in the step, so conjugate gradients can solve for the step.
    """
    shape, size = mean_logarithm.shape, mean_logarithm.size

    def mean_decrease(flat_step: np.ndarray) -> np.ndarray:
        return decrease_for(flat_step.reshape(shape)).mean(axis=0)

    hessian = LinearOperator((size, size), mean_decrease, dtype=float)
    flat_step, _ = cg(hessian, mean_logarithm.ravel(), rtol=1e-3, maxiter=20)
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
