"""The figures of an explanation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d
from sklearn.manifold import TSNE

from mi_lightning.analysis import style
from mi_lightning.analysis.explain.erd import Erd
from mi_lightning.analysis.explain.folds import Explained
from mi_lightning.analysis.table_formats import number
from mi_lightning.data.names import channel_key

TIME = "Time from the cue (s)"
RELATIVE = "Relative strength"
_MOTOR = ("c3", "cz", "c4")


def heat_maps(
    maps: dict[str, np.ndarray],
    rows: Sequence[str],
    span: tuple[float, float],
    axis: tuple[str, str],
) -> Figure:
    """Each map is (row, column); `span` is what its columns cover, and `axis` names x and y."""
    height = min(max(1.5, 0.7 + 0.13 * len(rows)), 7)
    figure, grid = style.panels(len(maps), (3.2 + 1.6 * (len(maps) == 1), height), 2, sharey=True)
    top, shown = (
        np.nanmax(np.abs(list(maps.values()))),
        range(0, len(rows), -(-len(rows) // 64)),
    )
    signed = np.nanmin(list(maps.values())) < 0
    top = top if signed else max(top, 2)  # an even spread, 1, is then mid-scale at most
    look: dict[str, Any] = {"cmap": "RdBu_r" if signed else "viridis", "vmin": -top * signed}
    for axes, (title, values) in zip(grid, maps.items(), strict=True):
        extent = (*span, len(rows) - 0.5, -0.5)
        image = axes.imshow(
            values, aspect="auto", extent=extent, vmax=top, interpolation="nearest", **look
        )
        axes.set_yticks(shown, [rows[i] for i in shown], fontsize=8 if len(rows) < 33 else 6)
        axes.set(xlabel=axis[0], title=style.wrapped(title, 40))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(axis[1])
    figure.colorbar(image, ax=grid, label=RELATIVE, shrink=min(1, 3.5 / figure.get_figheight()))
    return figure


def smoothed(values: np.ndarray, sfreq: float) -> np.ndarray:
    """Over a quarter of a second: a few cycles of the mu rhythm."""
    return uniform_filter1d(values, max(round(sfreq / 4), 1))


def time_courses(
    courses: dict[str, np.ndarray], times: np.ndarray, classes: Sequence[str]
) -> Figure:
    """Each is (fold, class, time)."""
    figure, grid = style.panels(len(courses), (3.2, 2.1), 2)
    for axes, (title, values) in zip(grid, courses.items(), strict=True):
        for index, name in enumerate(classes):
            own = values[:, index]
            look = style.line(index)
            axes.plot(times, np.nanmean(own, 0), label=name, **look)
            if len(own) > 1:
                low, high = np.nanquantile(own, [0.25, 0.75], axis=0)
                axes.fill_between(times, low, high, color=look["color"], alpha=0.15, linewidth=0)
        axes.set(title=title, xlabel=TIME, ylabel=RELATIVE, xlim=(times[0], times[-1]))
        axes.axhline(0, color=style.GREY, linewidth=0.6)
    style.legend_below(figure, grid[0])
    return figure


def erd_courses(erd: Erd, channels: Sequence[str], classes: Sequence[str]) -> Figure:
    keys = [channel_key(name) for name in channels]
    rows = [keys.index(key) for key in _MOTOR if key in keys] or list(range(len(keys)))[:4]
    figure, grid = style.panels(len(erd.change) * len(rows), (2.2, 1.9), len(rows), sharey=True)
    shown = [(band, row) for band in erd.change for row in rows]
    for axes, (band, row) in zip(grid, shown, strict=True):
        axes.axvspan(*erd.baseline, color="#e8e8e8", linewidth=0)
        axes.axhline(0, color=style.GREY, linewidth=0.6)
        for index, name in enumerate(classes):
            mean = np.nanmean(erd.change[band][:, index, row], 0)
            axes.plot(erd.times, mean, label=name, **style.line(index))
        axes.set(title=f"{channels[row]}: {band}", xlabel=TIME, xlim=erd.times[[0, -1]])
        axes.set_ylabel("Change in power (%)" * (row == rows[0]))
    style.legend_below(figure, grid[0])
    return figure


def embeddings(folds: list[Explained]) -> Figure:
    """A panel for each fold, since each decoder has a feature space of its own."""
    figure, grid = style.panels(len(folds), (2.15, 2.1))
    for axes, fold in zip(grid, folds, strict=True):
        perplexity = min(30, (len(fold.y) - 1) / 3)
        method = "exact" if len(fold.y) <= 150 else "barnes_hut"  # whichever is quicker
        tsne = TSNE(perplexity=perplexity, init="random", method=method, random_state=0)
        points = tsne.fit_transform(np.pad(fold.features, [(0, 0), (0, 1)]))
        for index, name in enumerate(fold.decoder.classes):
            look = style.marker(index, linestyle="", markersize=3, alpha=0.8)
            axes.plot(*points[fold.y == index].T, label=name, **look)
        title = f"{style.wrapped(fold.fold, 30)}\nsilhouette {number(fold.separation, '.2f')}"
        axes.set(title=title, xlabel="t-SNE 1", ylabel="t-SNE 2", xticks=[], yticks=[])
    style.legend_below(figure, grid[0])
    return figure
