"""Defines `FitSpec`, which describes how one model is to be trained.

The fit of a fold, a pre-training and the fit of a search trial all have this type.
"""

from dataclasses import dataclass

from mi_lightning.config.model import is_network, members
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.training.other_datasets import load_pretraining_pool
from mi_lightning.training.pretraining import plan_pretrainings


@dataclass(frozen=True)
class FitSpec:
    """The description of how to train one model: its settings, its trials and its random seed.

    Attributes:
        config: The settings to train with.
        fold: The trials to train and validate on. It has no test part.
        seed: The random seed.
        other_data_config: For a pre-training on other data sets, the config that names them. The
            row numbers in `fold` then refer to those data sets, and not to the run's trials.
    """

    config: Config
    fold: Fold
    seed: int
    other_data_config: Config | None = None

    def source_trials(self, trials: Trials) -> Trials:
        """Return the trials that this training reads. `self.fold` holds row numbers into them.

        Usually these are the given `trials`. For a pre-training on other data sets, the trials of
        those data sets are loaded instead.
        """
        return (
            load_pretraining_pool(self.other_data_config, trials)
            if self.other_data_config
            else trials
        )

    def pretrainings(self, trials: Trials) -> list["FitSpec | None"]:
        """Describe the pre-training that each ensemble member needs, or give None if it needs none.

        A model that is not an ensemble counts as one member.

        Args:
            trials: All trials of the training run.
        """
        needed = plan_pretrainings(self.config, trials, self.fold, self.seed)
        return [None if pretraining is None else FitSpec(*pretraining) for pretraining in needed]

    @property
    def n_epochs(self) -> int:
        """The maximum number of training epochs, summed over all networks, or 0 if none train."""
        # With `calibration_trials=0`, the pre-trained networks are tested without fine-tuning.
        if self.config.has_zero_calibration_trials:
            return 0
        n_networks = sum(map(is_network, members(self.config.model)))
        return n_networks * self.config.trainer.max_epochs
