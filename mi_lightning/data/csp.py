"""Common spatial patterns, for the preprocessing step and for the classical models."""

import numpy as np
from scipy.linalg import eigh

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


def shrink(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    """Move towards the multiple of the identity that has the same trace."""
    size = covariance.shape[-1]
    mean_variance = np.einsum("...ii", covariance)[..., None, None] / size
    return (1 - shrinkage) * covariance + shrinkage * mean_variance * np.eye(size)


def csp_filters(trials: np.ndarray, y: np.ndarray, pairs: int, shrinkage: float) -> np.ndarray:
    """(filter, channel) from the trials' covariances: each class against the rest.

    Two classes are one problem. Each problem gives `2 * pairs` filters, or as many as the signal
    has dimensions if that is fewer. Every output has unit variance on these trials.
    """
    classes = np.unique(y)
    if len(classes) < 2:
        raise UserError("CSP needs training trials of at least two classes. Check data.events.")
    pooled = trials.mean(axis=0)
    basis = signal_space(pooled)
    # Dividing by the trace keeps one loud trial from deciding its class's covariance.
    traces = np.einsum("nii->n", trials)
    weights = np.divide(1, traces, out=np.zeros_like(traces), where=traces > 1e-12 * traces.max())
    means = np.stack([np.tensordot(weights * (y == c), trials, 1) / sum(y == c) for c in classes])
    means = shrink(basis @ means @ basis.T, shrinkage)
    rank = len(basis)
    both_ends = [rank - 1 - i // 2 if i % 2 == 0 else i // 2 for i in range(min(2 * pairs, rank))]
    problems = means[:1] if len(classes) == 2 else means
    filters = np.vstack([eigh(own, means.sum(axis=0))[1].T[both_ends] for own in problems]) @ basis
    # An eigenvector's sign is arbitrary; fixing it makes fits repeat across machines.
    signs = np.sign(filters[np.arange(len(filters)), np.abs(filters).argmax(axis=1)])
    return filters * (signs / np.sqrt(np.sum(filters @ pooled * filters, axis=1)))[:, None]
