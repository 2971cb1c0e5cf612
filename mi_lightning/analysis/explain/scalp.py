"""Draws a value for each electrode on a head that is seen from above."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mi_lightning.analysis import style
from mi_lightning.data.montage import positions

_HEAD_CENTRE = (0, 0.015, 0.04)  # In metres, in MNE's head frame.
_BRIGHTNESS_WEIGHTS = (0.3, 0.59, 0.11, 0)  # For red, green, blue and alpha.
_MAX_LABELLED_ELECTRODES = 24


def scalp_positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """Project the electrodes of the 10-05 system onto a plane. The head's outline has radius 1.

    Args:
        channels: The names of the channels.

    Returns:
        The (x, y) position for each channel's index. Channels with no known position are left out.
    """
    projected = {}
    for row, position in positions(channels).items():
        x, y, z = position - _HEAD_CENTRE
        radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
        projected[row] = radius * np.array([np.cos(angle), np.sin(angle)])
    return projected


def scalp_maps(
    values: dict[str, np.ndarray],
    channels: Sequence[str],
    label: str,
    heads_per_row: int,
    signed: bool,
) -> Figure | None:
    """Draw heads with a coloured disc for each electrode, and no interpolation between them.

    Args:
        values: For each head's title, one value for each channel.
        channels: The names of the channels.
        label: The label of the colour bar.
        heads_per_row: The maximum number of heads in one row.
        signed: Whether the colour scale is centred on zero. Otherwise it starts at zero.

    Returns:
        The figure, or None if no channel has a known position.
    """
    located = scalp_positions(channels)
    if not located:
        return None
    # Only the channels with a known position are drawn. These are their indices and positions.
    indices, xy = list(located), np.array(list(located.values()))
    largest = np.nanmax(np.abs(np.array(list(values.values()))[:, indices]), initial=1e-9)
    colour_scale: dict[str, Any] = {
        "cmap": "RdBu_r" if signed else "viridis",
        "norm": Normalize(-largest if signed else 0, largest),
    }
    has_labels = len(indices) <= _MAX_LABELLED_ELECTRODES
    # This is a disc's area in square points. More electrodes get smaller discs, to fit the head.
    disc_size = min(260, 3000 / len(indices)) if has_labels else 4500 / len(indices)
    limit = max(np.abs(xy).max() + 0.15, 1.15)
    figure, grid = style.panels(len(values), (2.3, 2.3), heads_per_row)
    for axes, (title, channel_values) in zip(grid, values.items(), strict=True):
        _draw_head(axes)
        discs = axes.scatter(
            xy[:, 0],
            xy[:, 1],
            disc_size,
            channel_values[indices],
            edgecolors="#444",
            lw=0.4,
            zorder=3,
            **colour_scale,
        )
        if has_labels:
            for index, (x, y) in located.items():
                value = channel_values[index]
                brightness = np.dot(discs.to_rgba(value), _BRIGHTNESS_WEIGHTS)
                colour = "white" if brightness < 0.5 and np.isfinite(value) else "black"
                name, fontsize = channels[index][:4], disc_size**0.5 / 2.5
                axes.text(x, y, name, ha="center", va="center", color=colour, fontsize=fontsize)
        axes.set(xlim=(-limit, limit), ylim=(-limit, limit), title=style.wrapped(title, 32))
        axes.set_aspect("equal")
        axes.set_axis_off()
    figure.colorbar(discs, ax=grid, label=label, shrink=0.7)
    return figure


def _draw_head(axes: Axes) -> None:
    """Draw the outline of a head, with the nose at the top."""
    axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
    axes.plot([-0.12, 0, 0.12], [0.993, 1.12, 0.993], color="black", linewidth=0.8)
