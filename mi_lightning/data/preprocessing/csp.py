"""Compute common spatial patterns (CSP), for preprocessing and for models such as CSP with LDA."""

import numpy as np
from scipy.linalg import eigh

from mi_lightning.config.section import Count, Rate
from mi_lightning.data.covariances import covariances, shrink, signal_space
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.errors import UserError

_FLAT_TRIAL_RATIO = 1e-12  # A trial with at most this share of the largest power is ignored.


class Csp(Step):
    """Replace the channels with regularised one-against-rest common spatial patterns.

    Args:
        pairs: The number of pairs of filters for each class. One filter of a pair maximises the
            class's share of the variance, and the other minimises it.
        shrinkage: How far each class's covariance is moved towards the identity, from 0 to 1.
    """

    rescales = True
    replaces_channels = True

    def __init__(self, pairs: Count = 2, shrinkage: Rate = 0.05) -> None:
        self.pairs, self.shrinkage = pairs, shrinkage

    def fit(self, x: np.ndarray, y: np.ndarray) -> Step:
        """Compute the spatial filters, and return the step that applies them."""
        return SpatialMap(csp_filters(covariances(x), y, self.pairs, self.shrinkage))


def csp_filters(
    trial_covariances: np.ndarray, y: np.ndarray, pairs: int, shrinkage: float
) -> np.ndarray:
    """Compute the spatial filters that separate each class from the other classes.

    Each class gets `2 * pairs` filters, or as many as the signal's rank if that is fewer. If there
    are only two classes, both classes share one set of filters.

    Args:
        trial_covariances: Each trial's covariance, (trial, channel, channel).
        y: Each trial's class, (trial,).
        pairs: How many filters to take from each end of the eigenvalue spectrum.
        shrinkage: How far each class's covariance is moved towards the identity, from 0 to 1.

    Returns:
        The filters, (filter, channel). Each output has unit variance on these trials.

    Raises:
        UserError: If the trials have fewer than two classes.
    """
    if len(np.unique(y)) < 2:
        raise UserError("CSP needs training trials of at least two classes. Check data.events.")
    pooled = trial_covariances.mean(axis=0)
    # Work only in the directions that have variance, because re-referencing can lower the rank.
    basis = signal_space(pooled)  # (rank, channel)
    class_means = shrink(basis @ _class_covariances(trial_covariances, y) @ basis.T, shrinkage)
    # The eigenvalues are sorted. Choose the largest, the smallest, the second largest, and so on.
    chosen = _indices_from_both_ends(len(basis))[: 2 * pairs]
    # With two classes, the second class would get the same filters as the first.
    targets = class_means[:1] if len(class_means) == 2 else class_means
    filters_by_class = []
    for class_mean in targets:
        _, vectors = eigh(class_mean, class_means.sum(axis=0))
        filters_by_class.append(vectors.T[chosen])
    filters = np.vstack(filters_by_class) @ basis

    # An eigenvector's sign is arbitrary. Making its largest weight positive gives the same filters
    # on every machine.
    signs = np.sign(filters[np.arange(len(filters)), np.abs(filters).argmax(axis=1)])
    output_variances = np.sum(filters @ pooled * filters, axis=1)
    return filters * (signs / np.sqrt(output_variances))[:, None]


def _class_covariances(trial_covariances: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the mean of each class's trial covariances, as (class, channel, channel).

    Each covariance is first divided by its trace, so that one trial with a large amplitude cannot
    dominate its class.
    """
    traces = np.einsum("nii->n", trial_covariances)
    has_signal = traces > _FLAT_TRIAL_RATIO * traces.max()
    weights = np.divide(1, traces, out=np.zeros_like(traces), where=has_signal)
    means = []
    for label in np.unique(y):
        in_class = y == label
        means.append(np.tensordot(weights * in_class, trial_covariances, 1) / in_class.sum())
    return np.stack(means)


def _indices_from_both_ends(count: int) -> list[int]:
    """Return indices taken from both ends in turn. For `count=5`, they are [4, 0, 3, 1, 2]."""
    order = []
    for index in range(count):
        order += [count - 1 - index, index]
    return order[:count]
