"""Covariance matrices as vectors in the tangent space at their Riemannian mean."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mi_lightning.data.covariances import shrink, signal_space

RIDGE = 1e-9  # of the mean variance, so that a flat or very short trial still has a logarithm
_LAST_STEP = 0.005  # Newton's error is quadratic, so this leaves the mean within about 1e-6
_MOST_STEPS = 20


def fit_tangent(covariances: np.ndarray, shrinkage: float) -> dict[str, np.ndarray]:
    pooled = covariances.mean(axis=0)
    basis = signal_space(pooled)
    basis /= np.sqrt(np.trace(pooled) / len(basis))
    mean = riemannian_mean(_regularise(covariances, basis, shrinkage))
    return {"basis": basis, "whitener": _power(mean, -0.5)}


def riemannian_mean(matrices: np.ndarray) -> np.ndarray:
    """By Newton's method. Each step decomposes every matrix, and gradient descent needs dozens."""
    # The start lies midway between the arithmetic and the harmonic mean.
    root = _power(matrices.mean(axis=0), 0.5)
    root = root @ _power(root @ np.linalg.inv(matrices).mean(axis=0) @ root, -0.25)
    for _ in range(_MOST_STEPS):
        whitener = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(_newton_step(whitener @ matrices @ whitener.T))
        root = root @ (vectors * np.exp(values / 2))
        if np.linalg.norm(values) < _LAST_STEP:
            break
    return root @ root.T


def _newton_step(matrices: np.ndarray) -> np.ndarray:
    """From the identity towards their mean. A step needs only single precision."""
    values, vectors = np.linalg.eigh(matrices)
    logs, shape = np.log(np.maximum(values, 1e-30)), matrices.shape[1:]
    slope = (vectors * logs[:, None] @ vectors.mT).mean(axis=0)
    logs, vectors = logs.astype(np.float32), vectors.astype(np.float32)
    halves = np.maximum(abs(logs[:, None] - logs[:, :, None]) / 2, 1e-6)
    curvature = halves / np.tanh(halves)

    def hessian(direction: np.ndarray) -> np.ndarray:
        turned = vectors.mT @ direction.reshape(shape).astype(np.float32) @ vectors
        return (vectors @ (curvature * turned) @ vectors.mT).mean(axis=0)

    operator = LinearOperator((slope.size, slope.size), hessian, dtype=float)
    return cg(operator, slope.ravel(), rtol=1e-3, maxiter=20)[0].reshape(shape)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def tangent_vectors(
    covariances: np.ndarray, shrinkage: float, basis: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """Upper triangles, weighted so that a vector's length is the distance from the mean."""
    centred = whitener @ _regularise(covariances, basis, shrinkage) @ whitener
    values, vectors = np.linalg.eigh(centred)
    logarithms = vectors * np.log(np.maximum(values, 1e-30))[:, None] @ vectors.mT
    rows, columns = np.triu_indices(len(basis))
    return logarithms[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def _regularise(covariances: np.ndarray, basis: np.ndarray, shrinkage: float) -> np.ndarray:
    return shrink(basis @ covariances @ basis.T, shrinkage) + RIDGE * np.eye(len(basis))
