"""One training. A fold's fit, a pre-training and a search trial's fit are all of this type."""

from dataclasses import dataclass

from mi_lightning.config.model import is_network, members
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.training.pretraining import pretrainings


@dataclass(frozen=True)
class Fit:
    config: Config
    fold: Fold  # with no test part
    seed: int

    @property
    def starts(self) -> list["Fit | None"]:
        """For each member of the model, the pre-training that it starts from, if it has one."""
        return [one and Fit(*one) for one in pretrainings(self.config, self.fold, self.seed)]

    @property
    def n_epochs(self) -> int:
        """At most, over all its networks. A classical model has none."""
        if self.config.is_uncalibrated:
            return 0
        n_networks = sum(map(is_network, members(self.config.model)))
        return n_networks * self.config.trainer.max_epochs
