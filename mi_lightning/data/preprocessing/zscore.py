"""The `zscore` preprocessing standardises each channel with the training trials' statistics."""

import numpy as np

from mi_lightning.data.preprocessing.step import SpatialMap, Step

_FLAT_RATIO = 1e-6  # A channel with at most this share of the largest standard deviation is flat.


class Zscore(Step):
    """Scale each channel to zero mean and unit variance over the training trials."""

    rescales = True

    def fit(self, x: np.ndarray, y: np.ndarray) -> Step:
        """Measure each channel's mean and standard deviation, and return the fitted z-scoring."""
        n_trials, n_channels, n_times = x.shape
        mean = x.mean(axis=(0, 2), dtype=np.float64)
        sum_of_squares = np.zeros(n_channels)
        for trial in x:  # A single trial stays in the CPU's cache, which makes this faster.
            centred = trial - mean[:, None]
            sum_of_squares += np.vecdot(centred, centred)
        std = np.sqrt(sum_of_squares / (n_trials * n_times))
        # A flat channel, such as the reference, becomes zero. Scaling it would amplify round-off.
        gain = np.divide(1, std, out=np.zeros_like(std), where=std > _FLAT_RATIO * std.max())
        return SpatialMap(np.diag(gain), -gain * mean)
