import numpy as np

from mi_lightning.data.preprocessing.step import SpatialMap, Step


class Zscore(Step):
    """Give each channel the training trials' zero mean and unit variance."""

    rescales = True

    def fit(self, x: np.ndarray, y: np.ndarray) -> Step:
        mean = x.mean(axis=(0, 2), dtype=np.float64)
        centred = (trial - mean[:, None] for trial in x)  # one at a time stays in a core's cache
        squares = sum(np.vecdot(trial, trial) for trial in centred)
        std = np.sqrt(np.divide(squares, x.size // len(mean)))
        # A flat channel, such as the reference, stays at zero, not amplified round-off.
        gain = np.divide(1, std, out=np.zeros_like(std), where=std > 1e-6 * std.max())
        return SpatialMap(np.diag(gain), -gain * mean)
