from mi_lightning.config.section import Count, Rate
from mi_lightning.models.classical.features import mix_of
from mi_lightning.models.classical.method import Band, Method


class CspLda(Method):
    """Common spatial patterns, log-variance and shrinkage LDA: the classical baseline.

    Args:
        band: In Hz.
        pairs: Filters from each end of each class's spectrum.
        shrinkage: Of the class covariances.
    """

    def __init__(
        self, sfreq: float, band: Band = [8, 30], pairs: Count = 3, shrinkage: Rate = 0.05
    ) -> None:
        super().__init__(mix_of(["csp"], [band], sfreq, pairs=pairs, shrinkage=shrinkage))
