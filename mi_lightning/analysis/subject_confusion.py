"""Draws one figure with a confusion matrix for each subject of a training run."""

from math import ceil

import numpy as np
from matplotlib.axes import Axes

from mi_lightning.analysis import style
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.style import Plot

_CELL_INCHES = 0.36
_GAP_INCHES = 0.9 * _CELL_INCHES  # The gap between two matrices holds a subject's name.
_MAX_WIDTH_INCHES = 13.0
# The labels, the title and the colour bar need this much width and height around the matrices.
_MARGIN_WIDTH_INCHES, _MARGIN_HEIGHT_INCHES = 2.2, 1.4
_TITLE_CHARACTERS_PER_INCH = 13
_COLOUR_BAR_INCHES = 2.5
_MAX_NUMBERED_CELLS = 2000  # With more cells than this, only the colours show the percentages.


def subject_confusion(result: Result, name: str = "confusion_by_subject") -> Plot:
    """Plot a confusion matrix for each subject of one result.

    All matrices are drawn in one matplotlib `Axes`, because many `Axes` are slow to draw.

    Args:
        result: The run's results.
        name: The name of the figure's files.
    """
    matrices, classes = result.subject_confusions, result.classes
    # Two classes get larger cells, to leave room for the names.
    cell_inches = _CELL_INCHES * max(1, 3 / len(classes))
    # One unit on the axes is one cell of a matrix. A tile is one matrix plus the gap to the next.
    tile_cells = len(classes) + _GAP_INCHES / cell_inches
    tile_inches = cell_inches * tile_cells
    n_columns_that_fit = int(_MAX_WIDTH_INCHES / tile_inches)
    n_columns = max(1, min(ceil(np.sqrt(len(matrices))), n_columns_that_fit))
    n_rows = ceil(len(matrices) / n_columns)
    figure, axes = style.single(
        width=tile_inches * n_columns + _MARGIN_WIDTH_INCHES,
        height=tile_inches * n_rows + _MARGIN_HEIGHT_INCHES,
    )
    with_numbers = len(matrices) * len(classes) ** 2 <= _MAX_NUMBERED_CELLS
    edges = np.arange(len(classes) + 1)
    for index, (subject, shares) in enumerate(matrices.items()):
        top, left = tile_cells * np.array(divmod(index, n_columns))
        mesh = axes.pcolormesh(
            left + edges, top + edges, 100 * shares, cmap="Blues", vmin=0, vmax=100
        )
        title = f"Subject {subject}" if subject.isdigit() else subject
        title = style.shortened(title, int(_TITLE_CHARACTERS_PER_INCH * cell_inches * len(classes)))
        axes.text(left + len(classes) / 2, top - 0.05, title, ha="center", va="bottom", size=8)
        if with_numbers:
            _write_shares(axes, 100 * shares, left, top)
    labels, middles = [style.wrapped(name, 14) for name in classes], edges[:-1] + 0.5
    x_ticks, y_ticks = (
        (tile_cells * np.arange(n)[:, None] + middles).ravel() for n in (n_columns, n_rows)
    )
    axes.set_xticks(x_ticks, labels * n_columns, rotation=90, fontsize=7)
    axes.set_yticks(y_ticks, labels * n_rows, fontsize=7)
    # The y axis points down. It starts one gap above the first matrices, to fit their titles.
    gap_cells = tile_cells - len(classes)
    axes.set(xlim=(0, x_ticks[-1] + 0.5), ylim=(y_ticks[-1] + 0.5, -gap_cells))
    axes.set(xlabel="Predicted class", ylabel="True class", title=style.wrapped(result.label, 45))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    shrink = min(1, _COLOUR_BAR_INCHES / figure.get_figheight())
    bar = figure.colorbar(mesh, label="Share of the true class (%)", shrink=shrink)
    bar.solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]
    caption = (
        "The figure shows a confusion matrix for each subject, over all folds and seeds. Each row "
        "adds up to 100%, and is empty if the subject has no test trial of that class."
    )
    return Plot(name, f"Confusion matrices by subject: {result.label}", caption, figure)


def _write_shares(axes: Axes, percentages: np.ndarray, left: float, top: float) -> None:
    """Write the percentages into the cells of the matrix whose corner is at (left, top)."""
    for (row, column), share in np.ndenumerate(percentages):
        if np.isfinite(share):
            colour = "white" if share > 60 else "black"
            place = left + column + 0.5, top + row + 0.5
            text = axes.text(*place, f"{share:.0f}", ha="center", va="center", color=colour, size=8)
            text.set_in_layout(False)
