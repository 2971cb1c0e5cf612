import numpy as np

from mi_lightning.config.section import Rate
from mi_lightning.data.covariances import whitening
from mi_lightning.data.preprocessing.step import CHUNK, SpatialMap, Step, TrainingTrials, parts_of


class Align(Step):
    """Euclidean alignment: whiten each session by its mean covariance.

    Args:
        transductive: Whiten each test session by its own unlabelled trials, and not by the mean
            covariance of the training trials.
        floor: Weaker directions are scaled as if they had this share of the mean variance.
    """

    rescales = True

    def __init__(self, transductive: bool = False, floor: Rate = 0.0) -> None:
        self.transductive, self.floor = transductive, floor

    def learn(self, training: TrainingTrials) -> Step:
        x, total = training.x, np.zeros((len(training.channels),) * 2)
        for at in parts_of(training.table, "subject", "session").values():
            scatter = _scatter(x[at])
            x[at] = SpatialMap(whitening(scatter / len(at), self.floor)).in_chunks(x[at])
            total += scatter
        return self if self.transductive else SpatialMap(whitening(total / len(x), self.floor))

    def transform(self, x: np.ndarray) -> np.ndarray:
        return SpatialMap(whitening(_scatter(x) / len(x), self.floor)).in_chunks(
            x.astype(np.float32)
        )


def _scatter(x: np.ndarray) -> np.ndarray:
    total = np.zeros((x.shape[1],) * 2)
    for part in np.array_split(x, -(-len(x) // CHUNK)):
        centred = part - part.mean(axis=-1, keepdims=True, dtype=np.float64)
        total += (centred @ centred.mT).sum(axis=0) / x.shape[-1]
    return total
