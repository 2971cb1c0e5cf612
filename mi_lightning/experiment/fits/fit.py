"""One training. A fold's fit, a pre-training and a search trial's fit are all of this type."""

from dataclasses import dataclass

from mi_lightning.config.model import is_network, members
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.training.other_datasets import load_pool
from mi_lightning.training.pretraining import pretrainings


@dataclass(frozen=True)
class Fit:
    config: Config
    fold: Fold  # with no test part
    seed: int
    pool_of: Config | None = None  # set, `fold` refers to the other data sets that this names

    def own_trials(self, trials: Trials) -> Trials:
        """The trials that `fold` refers to, given those of the run."""
        return load_pool(self.pool_of, trials) if self.pool_of else trials

    def starts(self, trials: Trials) -> list["Fit | None"]:
        """For each member of the model, the pre-training that it starts from, if it has one."""
        needed = pretrainings(self.config, trials, self.fold, self.seed)
        return [one and Fit(*one) for one in needed]

    @property
    def n_epochs(self) -> int:
        """At most, over all its networks. A classical model has none."""
        if self.config.is_uncalibrated:
            return 0
        n_networks = sum(map(is_network, members(self.config.model)))
        return n_networks * self.config.trainer.max_epochs
