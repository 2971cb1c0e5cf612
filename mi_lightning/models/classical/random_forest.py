"""This module defines a random forest that classifies hand-designed features."""

from typing import Annotated

import numpy as np
from pydantic import Field

from mi_lightning.config.section import Count, DistinctList, Fraction, Positive, Rate
from mi_lightning.models.classical.classifiers import FittedClassifier, Forest
from mi_lightning.models.classical.features import Feature, make_features
from mi_lightning.models.classical.method import Bands, Method


class RandomForest(Method):
    """A random forest on any mix of classical features.

    The probability of a class is its share of the training trials in a leaf, averaged over the
    trees.

    Args:
        sfreq: The sampling rate of the trials, in Hz.
        features: The names of the features to compute. docs/classical.md describes each.
        bands: The [low, high] edges of each frequency band, in Hz.
        pairs: The number of pairs of CSP filters in each band, for the csp feature. None means 2.
        shrinkage: How far the csp and tangent features move covariances towards a multiple of the
            identity, from 0 to 1. None means 0.05.
        baseline: The length of the erd feature's reference period at the start of a trial, in
            seconds. None means 0.5.
        select: The number of features to keep, by mutual information with the class. None keeps
            all.
        pca: The share of the variance that principal components must keep, after the selection.
            None means no PCA.
        trees: The number of trees.
        max_depth: The greatest depth of a tree. None means no limit.
        min_leaf: The smallest number of training trials in a leaf.
    """

    def __init__(
        self,
        sfreq: float,
        features: DistinctList[Feature] = ["csp"],
        bands: Bands = [[8, 13], [13, 20], [20, 30]],
        pairs: Count | None = None,
        shrinkage: Rate | None = None,
        baseline: Positive | None = None,
        select: Count | None = None,
        pca: Fraction | None = None,
        trees: Annotated[Count, Field(le=10_000)] = 200,
        max_depth: Count | None = None,
        min_leaf: Count = 3,
    ) -> None:
        chosen = make_features(
            features, bands, sfreq, pairs=pairs, shrinkage=shrinkage, baseline=baseline
        )
        super().__init__(chosen, select, pca)
        self.trees = trees
        self.max_depth = max_depth
        self.min_leaf = min_leaf

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> FittedClassifier:
        """Fit a random forest to the features `z` (trial, feature)."""
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(
            self.trees, max_depth=self.max_depth, min_samples_leaf=self.min_leaf, random_state=seed
        )
        return Forest.from_sklearn(forest.fit(z, y))
