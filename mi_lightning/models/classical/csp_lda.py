"""This module defines the classical baseline: CSP features and a linear classifier."""

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.classical.features import make_features
from mi_lightning.models.classical.method import Band, Method


class CspLda(Method):
    """Common spatial patterns, log-variance and shrinkage LDA: the classical baseline.

    Common spatial patterns (CSP) are spatial filters whose output's variance differs most between
    the classes. Linear discriminant analysis (LDA) classifies the logarithms of these variances.

    Args:
        sfreq: The sampling rate of the trials, in Hz.
        band: The [low, high] edges of the frequency band, in Hz.
        pairs: The number of pairs of CSP filters. For the trials of one class, one filter of a pair
            has an output with high variance, and the other filter with low variance. With three
            classes or more, each class has its own pairs.
        shrinkage: How far each class's covariance is moved towards a multiple of the identity, from
            0 to 1.
    """

    def __init__(
        self, sfreq: float, band: Band = [8, 30], pairs: Count = 3, shrinkage: Rate = 0.05
    ) -> None:
        super().__init__(make_features(["csp"], [band], sfreq, pairs=pairs, shrinkage=shrinkage))
