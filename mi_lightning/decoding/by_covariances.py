"""Tests a classical decoder on the covariances that folds share, without filtering trials again."""

import numpy as np

from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.models.classical.bands import Mixed
from mi_lightning.models.classical.pipeline import Classical

_ROWS_AT_A_TIME = 256  # which limits the memory that their covariances take


def decode_by_covariances(decoder: Decoder, trials: Trials, rows: np.ndarray) -> np.ndarray | None:
    """What `decode_cut` gives for these rows, to round-off. None if it needs the signal itself."""
    model, matrix = decoder.model, np.eye(len(decoder.channels))
    if decoder.adapt or not (
        isinstance(model, Classical) and model.features.reads_only_covariances
    ):
        return None
    for step in decoder.steps:
        if type(step) is not SpatialMap:
            return None
        matrix = step.matrix @ matrix
    parts = np.split(rows, range(_ROWS_AT_A_TIME, len(rows), _ROWS_AT_A_TIME))
    features = (model.features.of_mixed(Mixed.of(matrix, trials, part)) for part in parts)
    return np.concatenate([model.classify(z) for z in features])
