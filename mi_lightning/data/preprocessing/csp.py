import numpy as np
from scipy.linalg import eigh

from mi_lightning.config.section import Count, Rate
from mi_lightning.data.covariances import covariances, shrink, signal_space
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.errors import UserError


class Csp(Step):
    """Replace the channels with regularised one-against-rest common spatial patterns.

    Args:
        pairs: Filters from each end of each class's spectrum.
        shrinkage: Of the class covariances.
    """

    rescales = replaces_channels = True

    def __init__(self, pairs: Count = 2, shrinkage: Rate = 0.05) -> None:
        self.pairs, self.shrinkage = pairs, shrinkage

    def fit(self, x: np.ndarray, y: np.ndarray) -> Step:
        return SpatialMap(csp_filters(covariances(x), y, self.pairs, self.shrinkage))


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
