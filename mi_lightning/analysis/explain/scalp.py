"""Values at electrodes, drawn on a head seen from above."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mi_lightning.analysis import style
from mi_lightning.data.montage import positions

_CENTRE = (0, 0.015, 0.04)  # of the head, in metres, in MNE's head frame
_LUMA = (0.3, 0.59, 0.11, 0)
_MOST_NAMED = 24


def places(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """By row, for the electrodes of the 10-05 system. The head's outline has radius one."""
    flat = {}
    for row, position in positions(channels).items():
        x, y, z = position - _CENTRE
        radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
        flat[row] = radius * np.array([np.cos(angle), np.sin(angle)])
    return flat


def scalp_maps(
    values: dict[str, np.ndarray], channels: Sequence[str], label: str, most: int, signed: bool
) -> Figure | None:
    """A disc for each electrode: nothing is made up between them."""
    if not (placed := places(channels)):
        return None
    rows, xy = list(placed), np.array(list(placed.values()))
    top = np.nanmax(np.abs(np.array(list(values.values()))[:, rows]), initial=1e-9)
    look: dict[str, Any] = {
        "cmap": "RdBu_r" if signed else "viridis",
        "norm": Normalize(-top * signed, top),
    }
    figure, grid = style.panels(len(values), (2.3, 2.3), most)
    named, reach = len(rows) <= _MOST_NAMED, max(np.abs(xy).max() + 0.15, 1.15)
    for axes, (title, own) in zip(grid, values.items(), strict=True):
        axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
        axes.plot([-0.12, 0, 0.12], [0.993, 1.12, 0.993], color="black", linewidth=0.8)
        size = min(260, 3000 / len(rows)) if named else 4500 / len(rows)
        discs = axes.scatter(
            xy[:, 0], xy[:, 1], size, own[rows], edgecolors="#444", lw=0.4, zorder=3, **look
        )
        for row, place in placed.items() if named else ():
            is_dark = np.dot(discs.to_rgba(own[row]), _LUMA) < 0.5 and np.isfinite(own[row])
            ink: dict[str, Any] = {
                "color": "white" if is_dark else "black",
                "fontsize": size**0.5 / 2.5,
            }
            axes.text(place[0], place[1], channels[row][:4], ha="center", va="center", **ink)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), title=style.wrapped(title, 32))
        axes.set_aspect("equal")
        axes.set_axis_off()
    figure.colorbar(discs, ax=grid, label=label, shrink=0.7)
    return figure
