"""Covariance matrices as vectors in the tangent space at their Riemannian mean."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mi_lightning.data.covariances import compose, log_eigh, power, shrink, signal_space

RIDGE = 1e-9  # of the mean variance, so that a flat or very short trial still has a logarithm
# Of the root mean square of a step's entries; one trial's are about 0.1. The error that is left
# after a step is of its square, here some ten-thousandths of a trial's distance from the mean.
_LAST_STEP = 0.004
_MOST_STEPS = 20


def fit_tangent(
    covariances: np.ndarray, shrinkage: float
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The fitted arguments of `tangent_vectors`, and the vectors of these covariances."""
    pooled = covariances.mean(axis=0)
    basis = signal_space(pooled)
    basis /= np.sqrt(np.trace(pooled) / len(basis))
    whitener, logarithms = centre(_regularise(covariances, basis, shrinkage))
    return {"basis": basis, "whitener": whitener}, _as_vectors(logarithms)


def tangent_vectors(
    covariances: np.ndarray, shrinkage: float, basis: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """A vector for each covariance, whose length is the distance from the mean."""
    centred = whitener @ _regularise(covariances, basis, shrinkage) @ whitener
    return _as_vectors(compose(*log_eigh(centred)))


def centre(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the Riemannian mean by Newton's method, which mostly needs one step.

    Returns:
        The mean's inverse square root, and the logarithms of the matrices that it has whitened.
    """
    # The start lies midway between the arithmetic and the harmonic mean.
    root = power(matrices.mean(axis=0), 0.5)
    mean = root @ power(root @ np.linalg.inv(matrices).mean(axis=0) @ root, -0.5) @ root
    for _ in range(_MOST_STEPS):
        whitener = power(mean, -0.5)
        logs, vectors = log_eigh(whitener @ matrices @ whitener)
        logarithms, decrease = compose(logs, vectors), _derivative(logs, vectors)
        step = _newton_step(logarithms.mean(axis=0), decrease)
        values, directions = np.linalg.eigh(step)
        root = np.linalg.solve(whitener, compose(np.exp(values / 2), directions))
        mean = root @ root.T
        if np.sqrt(np.mean(step**2)) < _LAST_STEP:
            break
    # After so small a step the derivative gives the logarithms, which spares decomposing again.
    whitener = power(mean, -0.5)
    rotation = whitener @ root
    return whitener, rotation @ (logarithms - decrease(step)) @ rotation.T


def _derivative(logs: np.ndarray, vectors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """By how much each of these decomposed logarithms falls when the mean takes a small step."""
    logs, vectors = logs.astype(np.float32), vectors.astype(np.float32)  # enough for a step
    halves = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
    curvature = halves / np.tanh(halves)

    def decrease(step: np.ndarray) -> np.ndarray:
        turned = vectors.mT @ step.astype(np.float32) @ vectors
        return vectors @ (curvature * turned) @ vectors.mT

    return decrease


def _newton_step(slope: np.ndarray, decrease: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The step after which the logarithms, whose mean is now `slope`, average to zero."""

    def hessian(step: np.ndarray) -> np.ndarray:
        return decrease(step.reshape(slope.shape)).mean(axis=0)

    operator = LinearOperator((slope.size, slope.size), hessian, dtype=float)
    return cg(operator, slope.ravel(), rtol=1e-3, maxiter=20)[0].reshape(slope.shape)


def _as_vectors(logarithms: np.ndarray) -> np.ndarray:
    """Upper triangles, weighted so that a vector is as long as its matrix."""
    rows, columns = np.triu_indices(logarithms.shape[-1])
    return logarithms[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def _regularise(covariances: np.ndarray, basis: np.ndarray, shrinkage: float) -> np.ndarray:
    return shrink(basis @ covariances @ basis.T, shrinkage, RIDGE)
