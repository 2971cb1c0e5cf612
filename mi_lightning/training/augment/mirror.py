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
    mirrored_channel_order: Tensor
    mirrored_class_order: Tensor

    def __init__(self, ch_names: Sequence[str], class_names: Sequence[str]) -> None:
        super().__init__()
        self.no_effect_reason = None
        try:
            classes = _mirrored_classes(class_names)
            channels = _mirrored_electrodes(tuple(ch_names))
        except LookupError as error:
            # The user is told: "The augmentation mirror has no effect, since <reason>."
            self.no_effect_reason = str(error)
            classes, channels = [], []
        self.register_buffer("mirrored_channel_order", torch.tensor(channels), persistent=False)
        self.register_buffer("mirrored_class_order", torch.tensor(classes), persistent=False)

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
        is_mirrored = torch.rand(len(x), 1, device=x.device) < 0.5
        # Each channel of each trial gets its own index, so a single lookup mirrors the batch.
        n_trials, n_chans = x.shape[:2]
        indices = torch.arange(n_trials * n_chans, device=x.device).view(n_trials, n_chans)
        new_indices = torch.where(is_mirrored, indices[:, self.mirrored_channel_order], indices)
        new_x = x.flatten(0, 1).index_select(0, new_indices.flatten()).view_as(x)
        new_target = torch.where(is_mirrored, target[:, self.mirrored_class_order], target)
        return new_x, new_target


def _mirrored_classes(names: Sequence[str]) -> list[int]:
    """Return the index of each class's mirror image.

    For example, `["left_hand", "right_hand", "feet"]` gives `[1, 0, 2]`.

    Raises:
        LookupError: The names do not form pairs of left and right. The error's text completes the
            sentence "The augmentation mirror has no effect, since ...".
    """
    keys = [name.lower() for name in names]
    opposite = {"left": "right", "right": "left"}
    mirrored = [re.sub("left|right", lambda match: opposite[match[0]], key) for key in keys]
    if mirrored == keys or sorted(mirrored) != sorted(keys):
        raise LookupError(
            "it needs classes whose names form pairs of left and right (such as left_hand and "
            "right_hand), and this data's classes do not"
        )
    return [keys.index(key) for key in mirrored]


@cache
def _mirrored_electrodes(names: tuple[str, ...]) -> list[int]:
    """Return the index of the electrode on the opposite side of the head, for each electrode.

    For example, `("C3", "Cz", "C4")` gives `[2, 1, 0]`.

    Raises:
        LookupError: An electrode has no opposite, or all are on the midline. The error's text
            completes the sentence "The augmentation mirror has no effect, since ...".
    """
    keys = [channel_key(name) for name in names]
    rows_with_standard_name = positions(names).keys()  # names of the 10-05 system, such as C3
    mirrored = [re.sub(r"\d+", _opposite_number, key) for key in keys]
    for row, opposite in enumerate(mirrored):
        if row not in rows_with_standard_name or opposite not in keys:
            raise LookupError(
                "it swaps each electrode with the one on the other side of the head (for example, "
                f"C3 with C4), and {names[row]} has no opposite electrode in this data"
            )
    if mirrored == keys:
        raise LookupError(
            "it swaps the left and right electrodes, and all of this data's electrodes are on the "
            "midline of the head"
        )
    return [keys.index(key) for key in mirrored]


def _opposite_number(match: re.Match[str]) -> str:
    """Return the 10-20 number on the other side of the head: 3 gives 4, and 4 gives 3."""
    number = int(match[0])
    return str(number + 1 if number % 2 else number - 1)
