"""A finished fit together with the trials that it was tested on. `Run.held_out` gives one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mi_lightning.data.trials import Trials

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder


@dataclass(frozen=True)
class HeldOut:
    decoder: "Decoder"
    trials: Trials  # all of the run's, after the decoder's `continuous` steps
    rows: np.ndarray  # those that the fit tested, in the order of its predictions
