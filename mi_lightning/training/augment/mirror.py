"""This module holds the `mirror` augmentation, which swaps the left and right EEG channels."""

import re
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor, nn

from mi_lightning.data.montage import positions
from mi_lightning.data.names import channel_key


class Mirror(nn.Module):
    """Swap the sides of the head in half of the trials, and left and right in their labels.

    For example, C3 is swapped with C4, and the label `left_hand` becomes `right_hand`. This needs a
    left class for each right class, and an opposite electrode for each electrode that is not on the
    midline. Otherwise the trials are not changed.

    Args:
        ch_names: The channel names.
        class_names: The class names, in the order of the targets' columns.

    Attributes:
        no_effect_reason: Why the trials are left unchanged, or None if they can be mirrored.
    """

    order = 1
    rows: Tensor
    columns: Tensor

    def __init__(self, ch_names: Sequence[str], class_names: Sequence[str]) -> None:
        super().__init__()
        self.no_effect_reason = None
        try:
            columns, rows = _mirrored_classes(class_names), _mirrored_electrodes(tuple(ch_names))
        except LookupError as error:
            self.no_effect_reason, columns, rows = str(error), [], []
        self.register_buffer("rows", torch.tensor(rows), persistent=False)
        self.register_buffer("columns", torch.tensor(columns), persistent=False)

    def forward(self, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Mirror each trial with a probability of one half.

        Args:
            x: The trials, as (batch, channel, time).
            target: Their class probabilities, as (batch, class).

        Returns:
            The new trials and targets, in the same shapes.
        """
        if self.no_effect_reason:
            return x, target
        flip = torch.rand(len(x), 1, device=x.device) < 0.5
        # Each channel of each trial is one row of a matrix, so a single lookup mirrors the batch.
        rows = torch.arange(x.shape[:2].numel(), device=x.device).view(x.shape[:2])
        source_rows = torch.where(flip, rows[:, self.rows], rows)
        signals = x.flatten(0, 1).index_select(0, source_rows.flatten())
        return signals.view_as(x), target[:, self.columns].where(flip, target)


def _mirrored_classes(names: Sequence[str]) -> list[int]:
    """Return the index of each class's mirror image.

    The text of the LookupError completes a note that begins "The augmentation has no effect,
    since".

    For example, `["left_hand", "right_hand", "feet"]` gives `[1, 0, 2]`.

    Raises:
        LookupError: The names do not form pairs of left and right.
    """
    keys, other = [name.lower() for name in names], {"left": "right", "right": "left"}
    mirrored = [re.sub("left|right", lambda side: other[side[0]], key) for key in keys]
    if mirrored == keys or sorted(mirrored) != sorted(keys):
        raise LookupError(
            "the classes' names are not in pairs of left and right, such as left_hand and "
            "right_hand"
        )
    return [keys.index(key) for key in mirrored]


@cache
def _mirrored_electrodes(names: tuple[str, ...]) -> list[int]:
    """Return the index of the electrode on the opposite side of the head, for each electrode.

    For example, `("C3", "Cz", "C4")` gives `[2, 1, 0]`.

    Raises:
        LookupError: An electrode has no opposite, or all are on the midline.
    """
    keys = [channel_key(name) for name in names]
    known_rows = positions(names)
    mirrored = [re.sub(r"\d+", _opposite_number, key) for key in keys]
    for row, opposite in enumerate(mirrored):
        if row not in known_rows or opposite not in keys:
            raise LookupError(
                f"{names[row]} has no opposite electrode among the channels (as C4 is the opposite "
                "of C3), and mirroring must swap the two sides of the head"
            )
    if mirrored == keys:
        raise LookupError(
            "every electrode is on the midline of the head, where swapping left and right changes "
            "nothing"
        )
    return [keys.index(key) for key in mirrored]


def _opposite_number(match: re.Match[str]) -> str:
    """Return the 10-20 number on the other side of the head: 3 gives 4, and 4 gives 3."""
    number = int(match[0])
    return str(number + 1 if number % 2 else number - 1)
