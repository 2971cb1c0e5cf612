"""This module defines filter-bank CSP, which learns which frequency bands matter."""

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.classical.features import make_features
from mi_lightning.models.classical.method import Bands, Method

DEFAULT_BANDS = [[float(low), low + 4.0] for low in range(4, 40, 4)]


class Fbcsp(Method):
    """Filter-bank CSP: CSP in each band, mutual-information selection and shrinkage LDA.

    Common spatial patterns (CSP) are fitted in each band. The log-variances that tell most about
    the class are kept, and linear discriminant analysis (LDA) classifies them.

    Args:
        sfreq: The sampling rate of the trials, in Hz.
        bands: The [low, high] edges of each frequency band, in Hz. The default is nine bands from 4
            to 40 Hz.
        pairs: The number of pairs of CSP filters in each band. For the trials of one class, one
            filter of a pair has an output with high variance, and the other filter with low
            variance. With three classes or more, each class has its own pairs.
        shrinkage: How far each class's covariance is moved towards a multiple of the identity, from
            0 to 1.
        select: The number of features to keep. None keeps all.
    """

    def __init__(
        self,
        sfreq: float,
        bands: Bands = DEFAULT_BANDS,
        pairs: Count = 2,
        shrinkage: Rate = 0.05,
        select: Count | None = 16,
    ) -> None:
        features = make_features(["csp"], bands, sfreq, pairs=pairs, shrinkage=shrinkage)
        super().__init__(features, select)
