"""This module holds fitted classifiers as plain arrays.

A stored classifier therefore needs neither pickle nor scikit-learn. Each class copies its arrays
from a fitted scikit-learn estimator. Calling it on features (trial, feature) gives probabilities
(trial, class). The names of the fields are keys in stored decoders.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit, softmax


@dataclass(frozen=True)
class LinearClassifier:
    """A fitted linear discriminant analysis or logistic regression.

    Attributes:
        weights: The weights, (feature, class). With two classes there is only one column, which
            scores the second class.
        bias: One value for each column of `weights`.
    """

    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def from_sklearn(cls, estimator: Any) -> Self:
        """Copy the weights and the bias of a fitted linear estimator."""
        return cls(estimator.coef_.T, estimator.intercept_)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for features (trial, feature)."""
        scores = z @ self.weights + self.bias
        if scores.shape[1] == 1:
            return _two_class_probabilities(scores)
        return softmax(scores, axis=1)


@dataclass(frozen=True)
class RadialSvm:
    """Fitted binary SVMs with a radial kernel. Each separates one class from all the others.

    Platt's calibration turns the score of an SVM into log-odds: `slope * score + shift`. The
    weights and the bias already include that slope and shift.

    Attributes:
        vectors: The support vectors of all the SVMs, (support vector, feature).
        gamma: The kernel's parameter in `exp(-gamma * squared distance)`.
        weights: The weights, (support vector, SVM). Two classes need only one SVM.
        bias: One value for each SVM.
    """

    vectors: np.ndarray
    gamma: float
    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def from_sklearn(
        cls, machines: list[Any], slopes: np.ndarray, shifts: np.ndarray, z: np.ndarray
    ) -> Self:
        """Copy scikit-learn's fitted SVMs, and include Platt's calibration in the weights.

        That calibration turns the score of an SVM into log-odds: `slope * score + shift`.

        Args:
            machines: One fitted binary `SVC` for each class, or only one for two classes.
            slopes: Platt's slope for each SVM.
            shifts: Platt's shift for each SVM.
            z: The features (trial, feature) that the SVMs were fitted on.
        """
        bias = _calibrated_bias(machines, slopes, shifts)
        weights = np.zeros((len(z), len(machines)))
        for column, machine in enumerate(machines):
            weights[machine.support_, column] = machine.dual_coef_[0]
        is_support = weights.any(axis=1)
        return cls(z[is_support], float(machines[0].gamma), weights[is_support] * slopes, bias)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for features (trial, feature)."""
        kernel = np.exp(-self.gamma * cdist(z, self.vectors, "sqeuclidean"))
        return _one_vs_rest_probabilities(kernel @ self.weights + self.bias)


@dataclass(frozen=True)
class LinearSvm:
    """Fitted linear support vector machines (SVMs). Each separates one class from the others.

    The weights and the bias already include Platt's calibration, which turns scores into log-odds.

    Attributes:
        weights: The weights, (feature, SVM). Two classes need only one SVM.
        bias: One value for each SVM.
    """

    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def from_sklearn(cls, machines: list[Any], slopes: np.ndarray, shifts: np.ndarray) -> Self:
        """Copy scikit-learn's fitted SVMs, and include Platt's calibration in the weights.

        That calibration turns the score of an SVM into log-odds: `slope * score + shift`.

        Args:
            machines: One fitted binary `SVC` for each class, or only one for two classes.
            slopes: Platt's slope for each SVM.
            shifts: Platt's shift for each SVM.
        """
        weights = np.vstack([machine.coef_ for machine in machines]).T * slopes
        return cls(weights, _calibrated_bias(machines, slopes, shifts))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for features (trial, feature)."""
        return _one_vs_rest_probabilities(z @ self.weights + self.bias)


def _calibrated_bias(machines: list[Any], slopes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return each binary SVM's bias after Platt's calibration: `slope * intercept + shift`."""
    return slopes * [machine.intercept_[0] for machine in machines] + shifts


def _two_class_probabilities(log_odds: np.ndarray) -> np.ndarray:
    """Turn the second class's log-odds (trial, 1) into both probabilities (trial, 2)."""
    second = expit(log_odds)
    return np.hstack([1 - second, second])


def _one_vs_rest_probabilities(log_odds: np.ndarray) -> np.ndarray:
    """Turn the log-odds (trial, SVM) of binary SVMs into class probabilities that sum to one.

    Each SVM separates one class from all the others. Two classes have only one SVM.
    """
    if log_odds.shape[1] == 1:
        return _two_class_probabilities(log_odds)
    # This divides each sigmoid by the sum of all of them, and does not underflow.
    return softmax(log_expit(log_odds), axis=1)


@dataclass(frozen=True)
class Forest:
    """A fitted random forest, with the nodes of all its trees in one table.

    Attributes:
        roots: The index of each tree's first node, (tree,).
        children: The indices of each node's two children, (node, 2). Values at or below the
            threshold go to the first child, and higher values to the second. For a leaf, both
            entries are the leaf's own index.
        feature: The index of the feature that each node tests, (node,).
        threshold: The value that each node compares its feature with, (node,).
        shares: The share of each class among a node's training trials, (node, class).
    """

    roots: np.ndarray
    children: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    shares: np.ndarray

    def __post_init__(self) -> None:
        """Raise ValueError if a child's index is lower than its parent's, or outside the table.

        A damaged file could otherwise contain a loop, and prediction would never end.
        """
        nodes = np.arange(len(self.children))[:, None]
        if ((self.children < nodes) | (self.children >= len(nodes))).any():
            raise ValueError("a tree of its random forest has a loop or a missing node")

    @classmethod
    def from_sklearn(cls, forest: Any) -> Self:
        """Copy the trees of a fitted `RandomForestClassifier`."""
        trees = [estimator.tree_ for estimator in forest.estimators_]
        roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
        children = []
        for root, tree in zip(roots, trees, strict=True):
            in_tree = np.column_stack([tree.children_left, tree.children_right])
            # scikit-learn marks a leaf with the child index -1. Here, a leaf points to itself.
            own_index = np.arange(tree.node_count)[:, None]
            children.append(root + np.where(in_tree < 0, own_index, in_tree))
        class_shares = np.vstack([tree.value[:, 0] for tree in trees])  # (node, class)
        return cls(
            roots=roots,
            children=np.vstack(children),
            feature=np.concatenate([tree.feature.clip(0) for tree in trees]),
            threshold=np.concatenate([tree.threshold for tree in trees]),
            shares=class_shares,
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for features (trial, feature).

        Each trial moves down each tree, one level at a time, until it reaches a leaf. The result is
        the mean of the class shares in these leaves.
        """
        z = z.astype(np.float32)  # scikit-learn compares features in this precision.
        trials = np.arange(len(z))[:, None]
        nodes = np.tile(self.roots, (len(z), 1))  # (trial, tree)
        while True:
            is_above = z[trials, self.feature[nodes]] > self.threshold[nodes]
            next_nodes = self.children[nodes, is_above.astype(int)]
            if np.array_equal(next_nodes, nodes):
                return self.shares[nodes].mean(axis=1)
            nodes = next_nodes


FittedClassifier = LinearClassifier | RadialSvm | LinearSvm | Forest
# A stored model names its classifier by one of these keys.
CLASSIFIER_KINDS: dict[str, type[FittedClassifier]] = {
    "linear": LinearClassifier,
    "radial_svm": RadialSvm,
    "linear_svm": LinearSvm,
    "forest": Forest,
}


# A `Classifier` that an earlier release pickled refers to the class by this name.
Linear = LinearClassifier
