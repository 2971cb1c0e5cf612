from mi_lightning.config.section import Count, Rate
from mi_lightning.models.classical.features import mix_of
from mi_lightning.models.classical.method import Bands, Method

BANDS = [[float(low), low + 4.0] for low in range(4, 40, 4)]


class Fbcsp(Method):
    """Filter-bank CSP: CSP in each band, mutual-information selection and shrinkage LDA.

    Args:
        bands: In Hz.
        pairs: Filters from each end of each class's spectrum, in each band.
        shrinkage: Of the class covariances.
        select: Features to keep; None is all.
    """

    def __init__(
        self,
        sfreq: float,
        bands: Bands = BANDS,
        pairs: Count = 2,
        shrinkage: Rate = 0.05,
        select: Count | None = 16,
    ) -> None:
        super().__init__(mix_of(["csp"], bands, sfreq, pairs=pairs, shrinkage=shrinkage), select)
