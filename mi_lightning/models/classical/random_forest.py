from typing import Annotated

import numpy as np
from pydantic import Field

from mi_lightning.config.section import Count, DistinctList, Fraction, Positive, Rate
from mi_lightning.models.classical.classifiers import Classifier, Forest
from mi_lightning.models.classical.features import Feature, mix_of
from mi_lightning.models.classical.method import Bands, Method


class RandomForest(Method):
    """A random forest on any mix of classical features.

    Args:
        features, bands: Which features, in which bands of Hz.
        pairs, shrinkage, baseline: For csp, for csp and tangent, and for erd; see `Features`.
        select: Keep this many features, by mutual information with the class.
        pca: Then keep the principal components with this share of the variance.
        trees, max_depth: None is no limit on the depth.
        min_leaf: The fewest training trials in a leaf.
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
        mix = mix_of(features, bands, sfreq, pairs=pairs, shrinkage=shrinkage, baseline=baseline)
        super().__init__(mix, select, pca)
        self.trees, self.max_depth, self.min_leaf = trees, max_depth, min_leaf

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> Classifier:
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(
            self.trees, max_depth=self.max_depth, min_samples_leaf=self.min_leaf, random_state=seed
        )
        return Forest.of(forest.fit(z, y))
