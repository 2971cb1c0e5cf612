import re
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor, nn

from mi_lightning.data.montage import positions
from mi_lightning.data.names import channel_key


class Mirror(nn.Module):
    """Swap the sides of the head in half of the trials, and left and right in their labels.

    Each right class needs a left one, and each electrode off the midline its 10-20 partner.
    """

    order = 1
    rows: Tensor
    columns: Tensor

    def __init__(self, ch_names: Sequence[str], class_names: Sequence[str]) -> None:
        super().__init__()
        self.idle = None  # why it has no effect, if it has none
        try:
            columns, rows = _other_classes(class_names), _other_electrodes(tuple(ch_names))
        except LookupError as error:
            self.idle, columns, rows = str(error), [], []
        self.register_buffer("rows", torch.tensor(rows), persistent=False)
        self.register_buffer("columns", torch.tensor(columns), persistent=False)

    def forward(self, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if self.idle:
            return x, target
        flip = torch.rand(len(x), 1, device=x.device) < 0.5
        own = torch.arange(x.shape[:2].numel(), device=x.device).view(x.shape[:2])
        signals = x.flatten(0, 1).index_select(0, own[:, self.rows].where(flip, own).flatten())
        return signals.view_as(x), target[:, self.columns].where(flip, target)


def _other_classes(names: Sequence[str]) -> list[int]:
    """A class that names no side, such as feet or rest, is its own mirror image."""
    keys, other = [name.lower() for name in names], {"left": "right", "right": "left"}
    images = [re.sub("left|right", lambda side: other[side[0]], key) for key in keys]
    if images == keys or sorted(images) != sorted(keys):
        raise LookupError("the classes' names are not in pairs of left and right")
    return [*map(keys.index, images)]


@cache
def _other_electrodes(names: tuple[str, ...]) -> list[int]:
    keys, known = [*map(channel_key, names)], positions(names)
    # Odd numbers are on the left, and the next even one is opposite.
    images = [re.sub(r"\d+", lambda n: str(((int(n[0]) - 1) ^ 1) + 1), key) for key in keys]
    for row, image in enumerate(images):
        if row not in known or image not in keys:
            raise LookupError(f"{names[row]} has no opposite electrode among the channels")
    if images == keys:
        raise LookupError("every electrode is on the midline")
    return [*map(keys.index, images)]
