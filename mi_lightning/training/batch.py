"""What a training step is given."""

from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    """Labels are soft one-hot rows, since augmentation blends classes and domains."""

    x: Tensor  # (trial, channel, time)
    target: Tensor  # (trial, class)
    domain: Tensor  # (trial, domain); it has no columns unless the domain objective is on
