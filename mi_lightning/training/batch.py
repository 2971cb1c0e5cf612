"""What a training step is given."""

from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from mi_lightning.errors import UserError


class Batch(NamedTuple):
    """Labels are soft one-hot rows, since augmentation blends classes and domains."""

    x: Tensor  # (trial, channel, time)
    target: Tensor  # (trial, class)
    domain: Tensor  # (trial, domain); it has no columns unless an objective supplies them


def as_batch(batch: Any, n_classes: int) -> Batch:
    """From a plain loader's `(x, y)`, whose `y` holds class indices or rows of probabilities."""
    if isinstance(batch, Batch):
        return batch
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise UserError(
            "A loader must give (x, y): trials (batch, channel, time) and their labels."
        )
    x, y, *_ = batch
    target = y if y.shape[1:] == (n_classes,) else F.one_hot(y.flatten().long(), n_classes)
    return Batch(x, target.float(), x.new_empty(len(x), 0))
