"""This module defines the batch of trials that a training step receives."""

from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from mi_lightning.errors import UserError


class Batch(NamedTuple):
    """A batch of preprocessed trials with their labels.

    Labels are rows of probabilities, because augmentation can blend classes and domains. A domain
    is a subject or a session.

    Attributes:
        x: The signal, as (trial, channel, time).
        target: The class probabilities, as (trial, class).
        domain: The probabilities of each subject or session, as (trial, domain). It has no columns
            unless an objective supplies them.
    """

    x: Tensor
    target: Tensor
    domain: Tensor


def as_batch(batch: Any, n_classes: int) -> Batch:
    """Convert one batch from any data loader into a `Batch`.

    Args:
        batch: A `Batch`, or a pair `(x, y)`. `y` is either class indices or rows of class
            probabilities.
        n_classes: The number of classes.
    """
    if isinstance(batch, Batch):
        return batch
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise UserError(
            "Each batch from a data loader must be a pair (x, y). Make the loader yield the "
            "trials x, of shape (batch, channel, time), and their labels y."
        )
    x, y, *_ = batch
    has_probabilities = y.shape[1:] == (n_classes,)
    target = y if has_probabilities else F.one_hot(y.flatten().long(), n_classes)
    no_domain = x.new_empty(len(x), 0)  # A pair does not give each trial's subject or session.
    return Batch(x=x, target=target.float(), domain=no_domain)
