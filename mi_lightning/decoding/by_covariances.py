"""This module quickly decodes test trials if a non-neural decoder needs only their covariances.

The folds of a run share the trials' covariances, so the trials are not filtered again for each.
"""

import numpy as np

from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.models.classical.bands import CachedCovariances
from mi_lightning.models.classical.pipeline import FittedClassicalModel

_ROWS_AT_A_TIME = 256  # This limits the memory that the covariances take.


def decode_by_covariances(decoder: Decoder, trials: Trials, rows: np.ndarray) -> np.ndarray | None:
    """Compute class probabilities from the trials' cached covariances, without their signal.

    Apart from rounding, the result equals that of `Decoder.decode_cut_trials`, which reads the
    signal.

    Args:
        decoder: The decoder to test.
        trials: All trials of the training run.
        rows: The indices of the trials to decode.

    Returns:
        The probabilities (trial, class), or None if this decoder needs the signal itself.
    """
    model, matrix = decoder.model, np.eye(len(decoder.channels))
    if decoder.adapt or not isinstance(model, FittedClassicalModel):
        return None
    if not model.features.reads_only_covariances:
        return None
    for step in decoder.steps:
        if type(step) is not SpatialMap:
            return None
        matrix = step.matrix @ matrix
    parts = np.split(rows, range(_ROWS_AT_A_TIME, len(rows), _ROWS_AT_A_TIME))
    features = (
        model.features.from_cached_covariances(CachedCovariances.from_rows(matrix, trials, part))
        for part in parts
    )
    return np.concatenate([model.classify(z) for z in features])
