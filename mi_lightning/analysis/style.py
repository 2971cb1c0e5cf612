"""How figures look: readable in print, in grey and with any colour vision."""

import logging
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, without the yellow. Lines and markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
WIDTH = 7.0  # inches: two columns of a journal
_MARKERS = "os^Dv<>PX"
_LINES = ("-", "--", "-.", ":")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # nothing lies above our axes, and looking for it is slow
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "text.usetex": False,
}


@dataclass(frozen=True)
class Plot:
    name: str  # of its files
    title: str
    caption: str
    figure: Figure


@contextmanager
def styled() -> Iterator[None]:
    """Figures are both drawn and saved within this."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save_png(figure: Figure, path: Path) -> None:
    """Its layout is fixed first. Otherwise `savefig` draws the whole figure twice."""
    figure.set_dpi(130)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(path, dpi="figure", pil_kwargs={"compress_level": 3})


def single(width: float = WIDTH, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def panels(
    count: int, size: tuple[float, float], most: int = 3, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """`count` axes of about `size`, in even rows of at most `most`."""
    rows = -(-count // most)
    columns = -(-count // rows)
    figure = Figure(figsize=(size[0] * columns + 0.6, size[1] * rows + 0.4), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in grid[count:]:
        unused.remove()
    return figure, grid[:count]


def marker(index: int, **more: Any) -> dict[str, Any]:
    shape = _MARKERS[index % len(_MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": shape, **more}


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _LINES[index % len(_LINES)]}


def wrapped(name: str, width: int = 26) -> str:
    return "\n".join(textwrap.wrap(name, width, max_lines=4, placeholder="…"))


def shortened(name: str, width: int) -> str:
    """One line. The middle goes, since names often differ only in their ends."""
    if len(name) <= width:
        return name
    return f"{name[: width // 2]}…{name[-(width - 1) // 2 :]}"


def legend_below(figure: Figure, axes: Axes) -> None:
    """Every labelled line is named outright, since matplotlib skips names like `_a`."""
    lines = [drawn for drawn in axes.lines if not str(drawn.get_label()).startswith("_child")]
    labels = [wrapped(str(drawn.get_label()), 40) for drawn in lines]
    longest = max(len(part) for label in labels for part in label.split("\n"))
    columns = max(1, min(len(lines), int(figure.get_figwidth() / (0.065 * longest + 0.6))))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(lines) // columns))
    legend = figure.legend(lines, ["x"] * len(lines), loc="outside lower center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def name_ticks(axes: Axes, names: list[str]) -> None:
    """Along the x axis, turned if they would collide."""
    crowded = len(names) * (max(map(len, names)) + 1) > 11 * axes.figure.get_figwidth()  # type: ignore[union-attr]
    size = min(9, 400 / len(names))
    labels = [wrapped(name) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=90 * crowded, fontsize=size)
