"""Covariance matrices as vectors in the tangent space at their Riemannian mean."""

import warnings

import numpy as np

from mi_lightning.data.covariances import shrink, signal_space

RIDGE = 1e-9  # of the mean variance, so that a flat or very short trial still has a logarithm


def fit_tangent(covariances: np.ndarray, shrinkage: float) -> dict[str, np.ndarray]:
    from pyriemann.tangentspace import TangentSpace

    pooled = covariances.mean(axis=0)
    basis = signal_space(pooled)
    basis /= np.sqrt(np.trace(pooled) / len(basis))
    with warnings.catch_warnings():
        # Any point near the mean serves as well, so its last digits need not converge.
        warnings.filterwarnings("ignore", "Convergence not reached")
        mean = TangentSpace().fit(_regularise(covariances, basis, shrinkage)).reference_
    values, vectors = np.linalg.eigh(mean)
    return {"basis": basis, "whitener": vectors / np.sqrt(values) @ vectors.T}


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
