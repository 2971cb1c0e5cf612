"""A finished fit together with the trials that it was tested on. `Run.held_out` gives one."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from mi_lightning.config.data import Data
from mi_lightning.data.trials import Recording, Trials
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder


@dataclass(frozen=True)
class HeldOut:
    decoder: "Decoder"
    data: Data  # the config that cut the trials
    trials: Trials  # all of the run's, after the decoder's `continuous` steps
    rows: np.ndarray  # those that the fit tested, in the order of its predictions

    def recordings(self) -> Iterator[Recording]:
        """The continuous recordings that the test trials were cut from, one at a time.

        A split within a session may have left training trials in them too.
        """
        tested = self.trials.table.iloc[self.rows]
        if tested["onset"].isna().any():
            raise UserError("This run's trials came already cut, so it has no continuous signal.")
        wanted = set(zip(tested["subject"], tested["session"], tested["run"], strict=True))
        source = import_module(f"mi_lightning.data.sources.{self.data.source}")
        for recording in source.read(self.data):
            if (recording.subject, recording.session, recording.run) in wanted:
                yield recording
