"""Covariance matrices as vectors in the tangent space at their Riemannian mean."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mi_lightning.data.covariances import compose, log_eigh, power, shrink, signal_space

RIDGE = 1e-9  # of the mean variance, so that a flat or very short trial still has a logarithm
# At the mean, the matrices' logarithms average to zero. The search ends when the root mean square
# of that average's entries is below this. One trial's entries are about 0.1.
_TOLERANCE = 5e-6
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
        logarithms = compose(logs, vectors)
        slope = logarithms.mean(axis=0)
        if np.sqrt(np.mean(slope**2)) < _TOLERANCE:
            break
        values, directions = np.linalg.eigh(_newton_step(slope, logs, vectors))
        mean = compose(np.exp(values), np.linalg.solve(whitener, directions))
    return whitener, logarithms


def _newton_step(slope: np.ndarray, logs: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """From the identity towards the mean of these decomposed matrices, in single precision."""
    logs, vectors = logs.astype(np.float32), vectors.astype(np.float32)
    halves = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
    curvature = halves / np.tanh(halves)

    def hessian(direction: np.ndarray) -> np.ndarray:
        turned = vectors.mT @ direction.reshape(slope.shape).astype(np.float32) @ vectors
        return (vectors @ (curvature * turned) @ vectors.mT).mean(axis=0)

    operator = LinearOperator((slope.size, slope.size), hessian, dtype=float)
    return cg(operator, slope.ravel(), rtol=1e-3, maxiter=20)[0].reshape(slope.shape)


def _as_vectors(logarithms: np.ndarray) -> np.ndarray:
    """Upper triangles, weighted so that a vector is as long as its matrix."""
    rows, columns = np.triu_indices(logarithms.shape[-1])
    return logarithms[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def _regularise(covariances: np.ndarray, basis: np.ndarray, shrinkage: float) -> np.ndarray:
    return shrink(basis @ covariances @ basis.T, shrinkage, RIDGE)
