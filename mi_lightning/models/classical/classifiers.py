"""Fitted classifiers as plain arrays, so that a stored one needs neither pickle nor scikit-learn.

Each `of` copies what scikit-learn has fitted, and each call gives probabilities (trial, class).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit, softmax


def _both_classes(scores: np.ndarray) -> np.ndarray:
    second = expit(scores)
    return np.hstack([1 - second, second])


@dataclass(frozen=True)
class Linear:
    weights: np.ndarray  # (feature, class), with one column for two classes
    bias: np.ndarray

    @classmethod
    def of(cls, estimator: Any) -> Self:
        return cls(estimator.coef_.T, estimator.intercept_)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        scores = z @ self.weights + self.bias
        return _both_classes(scores) if scores.shape[1] == 1 else softmax(scores, axis=1)


@dataclass(frozen=True)
class RadialSvm:
    """One machine for each class against the rest, with Platt's sigmoid folded into its weights."""

    vectors: np.ndarray  # (support vector, feature)
    gamma: float
    weights: np.ndarray  # (support vector, class), with one column for two classes
    bias: np.ndarray

    @classmethod
    def of(cls, machines: list[Any], slopes: np.ndarray, shifts: np.ndarray, z: np.ndarray) -> Self:
        bias = _bias(machines, slopes, shifts)
        weights = np.zeros((len(z), len(machines)))
        for column, machine in enumerate(machines):
            weights[machine.support_, column] = machine.dual_coef_[0]
        used = weights.any(axis=1)
        return cls(z[used], float(machines[0].gamma), weights[used] * slopes, bias)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        kernel = np.exp(-self.gamma * cdist(z, self.vectors, "sqeuclidean"))
        return _against_the_rest(kernel @ self.weights + self.bias)


@dataclass(frozen=True)
class LinearSvm:
    weights: np.ndarray  # as RadialSvm's, but (feature, class)
    bias: np.ndarray

    @classmethod
    def of(cls, machines: list[Any], slopes: np.ndarray, shifts: np.ndarray) -> Self:
        bias = _bias(machines, slopes, shifts)
        return cls(np.vstack([machine.coef_ for machine in machines]).T * slopes, bias)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _against_the_rest(z @ self.weights + self.bias)


def _bias(machines: list[Any], slopes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return slopes * [machine.intercept_[0] for machine in machines] + shifts


def _against_the_rest(scores: np.ndarray) -> np.ndarray:
    return _both_classes(scores) if scores.shape[1] == 1 else softmax(log_expit(scores), axis=1)


@dataclass(frozen=True)
class Forest:
    """All trees' nodes in one table. A leaf is its own child."""

    roots: np.ndarray  # (tree,)
    children: np.ndarray  # (node, 2): at or below the threshold, and above it
    feature: np.ndarray  # (node,)
    threshold: np.ndarray  # (node,)
    shares: np.ndarray  # (node, class)

    def __post_init__(self) -> None:
        # With children never before their parent, every walk ends, even in a damaged file.
        nodes = np.arange(len(self.children))[:, None]
        if ((self.children < nodes) | (self.children >= len(nodes))).any():
            raise ValueError("a tree has a loop or a missing node")

    @classmethod
    def of(cls, forest: Any) -> Self:
        trees = [estimator.tree_ for estimator in forest.estimators_]
        roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
        children = []
        for root, tree in zip(roots, trees, strict=True):
            own = np.column_stack([tree.children_left, tree.children_right])
            children.append(root + np.where(own < 0, np.arange(tree.node_count)[:, None], own))
        return cls(
            roots,
            np.vstack(children),
            np.concatenate([tree.feature.clip(0) for tree in trees]),
            np.concatenate([tree.threshold for tree in trees]),
            np.vstack([tree.value[:, 0] for tree in trees]),
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        z = z.astype(np.float32)  # as scikit-learn compares them
        nodes, trials = np.tile(self.roots, (len(z), 1)), np.arange(len(z))[:, None]
        while True:
            above = z[trials, self.feature[nodes]] > self.threshold[nodes]
            following = self.children[nodes, above.astype(int)]
            if np.array_equal(following, nodes):
                return self.shares[nodes].mean(axis=1)
            nodes = following


Classifier = Linear | RadialSvm | LinearSvm | Forest
KINDS: dict[str, type[Classifier]] = {
    "linear": Linear,
    "radial_svm": RadialSvm,
    "linear_svm": LinearSvm,
    "forest": Forest,
}
