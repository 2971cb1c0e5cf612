"""Gives all figures one style, readable in print, in greyscale and by colour-blind people."""

import logging
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, without the yellow. Lines and markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
WIDTH = 7.0  # In inches, this spans both columns of a journal page.
# These are rough sizes in a legend: one character, the sample of a line with its gaps, and a row.
_LEGEND_CHARACTER_INCHES, _LEGEND_SAMPLE_INCHES, _LEGEND_ROW_INCHES = 0.065, 0.6, 0.2
_TICK_CHARACTERS_PER_INCH = 11
_MAX_TICK_FONT_POINTS = 9
_AXIS_WIDTH_POINTS = 400  # Rotated tick labels share about this much width.
_MARKERS = "os^Dv<>PX"
_LINES = ("-", "--", "-.", ":")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # Placing titles automatically is slow, and nothing is above the axes.
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "pdf.fonttype": 42,  # This embeds TrueType fonts, because publishers refuse Type 3.
    "text.parse_math": False,  # A dollar sign in a name must not start a formula.
    "text.usetex": False,
}


@dataclass(frozen=True)
class Plot:
    """A figure, with the texts that a report shows with it.

    Attributes:
        name: The name of its files, without a suffix.
        title: The heading above it.
        caption: The text that explains how to read it.
        figure: The drawing.
    """

    name: str
    title: str
    caption: str
    figure: Figure


@contextmanager
def styled() -> Iterator[None]:
    """Apply the figure style inside a `with` block. Draw and save figures inside the block."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save_png(figure: Figure, path: Path) -> None:
    """Save a figure as PNG. The layout is computed first, so that `savefig` draws only once."""
    figure.set_dpi(130)
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(path, dpi="figure", pil_kwargs={"compress_level": 3})


def single(width: float = WIDTH, height: float = 3.2) -> tuple[Figure, Axes]:
    """Create a figure with one set of axes. The width and height are in inches."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def panels(
    count: int, size: tuple[float, float], max_columns: int = 3, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Create a figure with several panels, in rows of about equal length.

    Args:
        count: The number of panels.
        size: The approximate width and height of one panel, in inches.
        max_columns: The largest number of panels in a row.
        **shared: Passed to `Figure.subplots`, as in `sharey=True`.

    Returns:
        The figure and its panels, row by row.
    """
    rows = ceil(count / max_columns)
    columns = ceil(count / rows)
    figure = Figure(figsize=(size[0] * columns + 0.6, size[1] * rows + 0.4), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in grid[count:]:
        unused.remove()
    return figure, grid[:count]


def marker(index: int, **more: Any) -> dict[str, Any]:
    """Return the `plot` arguments for the colour and marker of series `index`, plus `more`."""
    shape = _MARKERS[index % len(_MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": shape, **more}


def line(index: int) -> dict[str, Any]:
    """Return the `plot` arguments for the colour and line style of series `index`."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _LINES[index % len(_LINES)]}


def wrapped(name: str, width: int = 26) -> str:
    """Wrap a name to at most four lines of `width` characters."""
    return "\n".join(textwrap.wrap(name, width, max_lines=4, placeholder="…"))


def shortened(name: str, width: int) -> str:
    """Shorten a name to `width` characters by removing its middle.

    The start and the end are kept, because similar names often differ there.
    """
    if len(name) <= width:
        return name
    return f"{name[: width // 2]}…{name[-(width - 1) // 2 :]}"


def legend_below(figure: Figure, axes: Axes) -> None:
    """Add a legend for the labelled lines of `axes` below the figure, and make room for it."""
    # matplotlib gives a line without a label an automatic one, such as "_child0".
    lines = [drawn for drawn in axes.lines if not str(drawn.get_label()).startswith("_child")]
    labels = [wrapped(str(drawn.get_label()), 40) for drawn in lines]
    longest = max(len(part) for label in labels for part in label.split("\n"))
    column_inches = _LEGEND_CHARACTER_INCHES * longest + _LEGEND_SAMPLE_INCHES
    columns = max(1, min(len(lines), int(figure.get_figwidth() / column_inches)))
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * ceil(len(lines) / columns))
    # matplotlib skips a label that starts with "_", so the real labels are filled in afterwards.
    legend = figure.legend(lines, ["x"] * len(lines), loc="outside lower center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def name_ticks(axes: Axes, names: list[str]) -> None:
    """Label the x axis with `names`. The labels are rotated by 90° if they would overlap."""
    n_characters = len(names) * (max(map(len, names)) + 1)  # Each name is followed by a space.
    width_inches = axes.figure.get_figwidth()  # type: ignore[union-attr]
    crowded = n_characters > _TICK_CHARACTERS_PER_INCH * width_inches
    size = min(_MAX_TICK_FONT_POINTS, _AXIS_WIDTH_POINTS / len(names))
    labels = [wrapped(name) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=90 if crowded else 0, fontsize=size)
