"""Draws the figures of the `explain` command, which shows what a decoder has learned.

The scalp maps are drawn in `scalp.py` instead.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d
from sklearn.manifold import TSNE

from mi_lightning.analysis import style
from mi_lightning.analysis.explain.erd import Erd
from mi_lightning.analysis.explain.folds import FoldExplanation
from mi_lightning.analysis.table_formats import format_number
from mi_lightning.data.names import channel_key

TIME_LABEL = "Time from the cue (s)"
STRENGTH_LABEL = "Relative strength"
_MOTOR_CHANNELS = ("c3", "cz", "c4")
_MAX_ROW_LABELS = 64
_MAX_TRIALS_FOR_EXACT_TSNE = 150  # With more trials, the Barnes-Hut method is quicker.


def heat_maps(
    maps: dict[str, np.ndarray],
    rows: Sequence[str],
    span: tuple[float, float],
    axis_labels: tuple[str, str],
) -> Figure:
    """Draw heat maps side by side, with one colour scale.

    Args:
        maps: The values for each panel's title, of shape (row, column).
        rows: The label of each row.
        span: The x values at the left and right edges.
        axis_labels: The labels of the x and y axes.
    """
    width = 4.8 if len(maps) == 1 else 3.2
    height = min(max(1.5, 0.7 + 0.13 * len(rows)), 7)
    figure, grid = style.panels(len(maps), (width, height), 2, sharey=True)
    largest = np.nanmax(np.abs(list(maps.values())))
    if np.nanmin(list(maps.values())) < 0:
        colours, lowest, highest = "RdBu_r", -largest, largest
    else:
        # The values are relative, so a map in which nothing stands out is 1 everywhere. The scale
        # reaches at least 2, so that such a map does not look strong.
        colours, lowest, highest = "viridis", 0, max(largest, 2)
    labelled = range(0, len(rows), ceil(len(rows) / _MAX_ROW_LABELS))
    x_label, y_label = axis_labels
    for axes, (title, values) in zip(grid, maps.items(), strict=True):
        image = axes.imshow(
            values,
            aspect="auto",
            extent=(*span, len(rows) - 0.5, -0.5),
            cmap=colours,
            vmin=lowest,
            vmax=highest,
            interpolation="nearest",
        )
        axes.set_yticks(labelled, [rows[i] for i in labelled], fontsize=8 if len(rows) < 33 else 6)
        axes.set(xlabel=x_label, title=style.wrapped(title, 40))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(y_label)
    figure.colorbar(
        image, ax=grid, label=STRENGTH_LABEL, shrink=min(1, 3.5 / figure.get_figheight())
    )
    return figure


def smoothed(values: np.ndarray, sfreq: float) -> np.ndarray:
    """Smooth the last axis over 0.25 s, which is a few cycles of the mu rhythm.

    Args:
        values: An array whose last axis is time.
        sfreq: Its sampling rate in Hz.
    """
    return uniform_filter1d(values, max(round(sfreq / 4), 1))


def time_courses(
    courses: dict[str, np.ndarray], times: np.ndarray, classes: Sequence[str]
) -> Figure:
    """Draw how much each time in the trial matters to the decoder, with a line for each class.

    A line is the mean over the folds. The range between the quartiles is shaded.

    Args:
        courses: The values for each panel's title, of shape (fold, class, time).
        times: The time of each sample, in seconds from the cue.
        classes: The names of the classes.
    """
    figure, grid = style.panels(len(courses), (3.2, 2.1), 2)
    for axes, (title, values) in zip(grid, courses.items(), strict=True):
        for index, name in enumerate(classes):
            class_values = values[:, index]
            line_style = style.line(index)
            axes.plot(times, np.nanmean(class_values, 0), label=name, **line_style)
            if len(class_values) > 1:
                low, high = np.nanquantile(class_values, [0.25, 0.75], axis=0)
                axes.fill_between(
                    times, low, high, color=line_style["color"], alpha=0.15, linewidth=0
                )
        axes.set(title=title, xlabel=TIME_LABEL, ylabel=STRENGTH_LABEL, xlim=(times[0], times[-1]))
        axes.axhline(0, color=style.GREY, linewidth=0.6)
    style.legend_below(figure, grid[0])
    return figure


def erd_courses(erd: Erd, channels: Sequence[str], classes: Sequence[str]) -> Figure:
    """Draw ERD/ERS over time at C3, Cz and C4.

    If the data has none of these three channels, the first four channels are drawn.

    Args:
        erd: The measured changes. They are averaged over the subjects.
        channels: The names of the channels in `erd`.
        classes: The names of the classes in `erd`.
    """
    keys = [channel_key(name) for name in channels]
    rows = [keys.index(key) for key in _MOTOR_CHANNELS if key in keys]
    if not rows:
        rows = list(range(len(keys)))[:4]
    figure, grid = style.panels(len(erd.change) * len(rows), (2.2, 1.9), len(rows), sharey=True)
    shown = [(band, row) for band in erd.change for row in rows]
    for axes, (band, row) in zip(grid, shown, strict=True):
        axes.axvspan(*erd.baseline, color="#e8e8e8", linewidth=0)
        axes.axhline(0, color=style.GREY, linewidth=0.6)
        for index, name in enumerate(classes):
            mean = np.nanmean(erd.change[band][:, index, row], 0)
            axes.plot(erd.times, mean, label=name, **style.line(index))
        axes.set(title=f"{channels[row]}: {band}", xlabel=TIME_LABEL, xlim=erd.times[[0, -1]])
        if row == rows[0]:
            axes.set_ylabel("Change in power (%)")
    style.legend_below(figure, grid[0])
    return figure


def embeddings(folds: list[FoldExplanation]) -> Figure:
    """Draw a t-SNE of the features of each fold's test trials.

    Each fold gets its own panel, because each decoder has its own feature space. The title gives
    the silhouette score, which is higher if the classes are better separated.
    """
    figure, grid = style.panels(len(folds), (2.15, 2.1))
    for axes, fold in zip(grid, folds, strict=True):
        perplexity = min(30, (len(fold.y) - 1) / 3)
        method = "exact" if len(fold.y) <= _MAX_TRIALS_FOR_EXACT_TSNE else "barnes_hut"
        tsne = TSNE(perplexity=perplexity, init="random", method=method, random_state=0)
        # The column of zeros lets t-SNE work even if there is only one feature.
        points = tsne.fit_transform(np.pad(fold.features, [(0, 0), (0, 1)]))
        for index, name in enumerate(fold.decoder.classes):
            marker = style.marker(index, linestyle="", markersize=3, alpha=0.8)
            axes.plot(*points[fold.y == index].T, label=name, **marker)
        title = (
            f"{style.wrapped(fold.fold, 30)}\nsilhouette {format_number(fold.separation, '.2f')}"
        )
        axes.set(title=title, xlabel="t-SNE 1", ylabel="t-SNE 2", xticks=[], yticks=[])
    style.legend_below(figure, grid[0])
    return figure
