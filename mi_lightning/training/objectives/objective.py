"""This module defines the base class of objectives, which change a network's training loss.

It also defines what an objective takes and returns.
"""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
from torch import Tensor, nn

from mi_lightning.models.network import Network
from mi_lightning.training.batch import Batch


class ForwardPass(NamedTuple):
    """The inputs and results of the network's forward pass in one training step.

    Attributes:
        network: The network that is trained.
        batch: The batch, after augmentation and after every objective's `prepare`.
        features: The network's features, as (batch, feature).
        logits: The network's output, as (batch, class).
        task_loss: The cross-entropy of the batch.
        criterion: The function that computed `task_loss` from the logits and the target.
        progress: The share of the epochs that is done, from 0 to 1.
        unlabelled_features: The features of the trials that `unlabelled_trials` returned.
        logits_of: A function that runs the network on other trials, and returns their logits.
    """

    network: Network
    batch: Batch
    features: Tensor
    logits: Tensor
    task_loss: Tensor
    criterion: Callable[[Tensor, Tensor], Tensor]
    progress: float
    unlabelled_features: Tensor
    logits_of: Callable[[Tensor], Tensor]


class Term(NamedTuple):
    """One extra loss term for one batch: the value to log, and the value to add to the loss.

    An objective returns this. A plain tuple of the two values works too.

    Attributes:
        logged: The single number to log, usually the loss before it is weighted.
        added: The single number to add to the total loss.

    Example:
        >>> import torch
        >>> loss = torch.tensor(2.0)
        >>> Term(logged=loss, added=0.25 * loss)
        Term(logged=tensor(2.), added=tensor(0.5000))
    """

    logged: Tensor
    added: Tensor | float


class Objective(nn.Module):
    """The base class for a loss that is added to the cross-entropy.

    A subclass only has to define `forward`. Its constructor's arguments are its config keys. The
    constructor is also given any of `n_chans`, `n_times`, `n_outputs`, `sfreq` and `n_features`
    that appear in its signature.

    Attributes:
        order: Objectives with a lower value prepare the batch first.

    Example:
        >>> import mi_lightning as mi
        >>> class Compact(mi.Objective):
        ...     def __init__(self, weight: float = 0.01):
        ...         super().__init__()
        ...         self.weight = weight
        ...
        ...     def forward(self, step):
        ...         loss = step.features.square().mean()
        ...         return loss, self.weight * loss

        If the class is in `my.py`, train with it by `'objective=[my.Compact]'`.
    """

    order = 100

    def forward(self, step: ForwardPass) -> tuple[Tensor, Tensor | float]:
        """Compute the objective's loss for one batch.

        Args:
            step: The batch, and the network's features, logits and cross-entropy on it.

        Returns:
            Two scalars. The first is only logged. The second is added to the loss that training
            minimises, and is often the first multiplied by a weight.
        """
        raise NotImplementedError

    def prepare(self, batch: Batch) -> Batch:
        """Return the batch for the network to train on. By default it is `batch`, unchanged."""
        return batch

    def setup(self, table: pd.DataFrame | None, unlabelled: Tensor) -> Tensor | None:
        """Prepare for a fit. It may be called more than once. By default it does nothing.

        Args:
            table: The subject, session and label of each training trial. It is None if the fit
                does not use an `EEGDataModule`.
            unlabelled: The test trials (trial, channel, time) without their labels, if the
                objective asks for them by setting its attribute `transductive` to true. Otherwise
                an empty tensor.

        Returns:
            None, or extra labels for the training trials, as a tensor (trial, column). Usually they
            are each trial's one-hot subject or session, which domain adaptation calls its domain.
            Each batch then carries the extra labels of its own trials in `batch.domain`.
        """
        return None

    def unlabelled_trials(self, batch: Batch) -> Tensor | None:
        """Return extra trials (trial, channel, time) to pass through the network with `batch`.

        These trials have no labels. The objective's `forward` method receives the network's
        features for them, in the attribute `unlabelled_features` of its argument. The default,
        None, adds no trials.
        """
        return None
