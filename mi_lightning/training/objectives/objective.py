"""What an objective is, and what it is given."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
from torch import Tensor, nn

from mi_lightning.models.network import Network
from mi_lightning.training.batch import Batch


class Pass(NamedTuple):
    """One forward pass of training."""

    network: Network
    batch: Batch
    features: Tensor
    logits: Tensor
    task_loss: Tensor
    criterion: Callable[[Tensor, Tensor], Tensor]  # gave task_loss, from logits and target
    progress: float  # through the epochs, from 0 to 1
    unlabelled_features: Tensor  # of the trials that `unlabelled_trials` gave
    logits_of: Callable[[Tensor], Tensor]  # another pass, on trials in place of the batch's


class Term(NamedTuple):
    logged: Tensor
    added: Tensor | float  # to the total loss


class Objective(nn.Module):
    """A loss beside the cross-entropy. Only `forward` is needed.

    The constructor is given those of `n_chans`, `n_times`, `n_outputs`, `sfreq` and `n_features`
    that it names, and its keys from the config.
    """

    order = 100  # lower ones prepare a batch first

    def forward(self, step: Pass) -> tuple[Tensor, Tensor | float]:
        """The loss to log, and the loss to add."""
        raise NotImplementedError

    def prepare(self, batch: Batch) -> Batch:
        """Change the batch before the network meets it."""
        return batch

    def setup(self, table: pd.DataFrame | None, unlabelled: Tensor) -> Tensor | None:
        """Meet the training trials' table, and if `transductive` is set, the test trials' signal.

        It may give a row for each training trial, which batches then carry as their `domain`.
        """
        return None

    def unlabelled_trials(self, batch: Batch) -> Tensor | None:
        """Trials to pass through the network together with the batch."""
        return None
