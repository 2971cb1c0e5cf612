"""Draws the forest plot of paired differences between methods, per data set and over all."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis import style
from mi_lightning.analysis.compare.overall import OverallComparison
from mi_lightning.analysis.style import Plot

_MAX_PANELS = 6
_MAX_ROWS = 20  # With one data set, each pair takes only a row, so more pairs fit.


def plot_paired_differences(overall: OverallComparison) -> Plot:
    """Plot the paired differences between methods, with their 95% intervals.

    With several data sets, each pair of methods has a panel with a row per data set. With one data
    set, each pair of methods has one row.
    """
    has_one_dataset = len(overall.datasets) == 1
    pairs = [
        (a, b)
        for a, b in combinations(overall.ranked, 2)
        if np.isfinite(overall.accuracy_differences(a, b)).any()
    ]
    shown = pairs[: _MAX_ROWS if has_one_dataset else _MAX_PANELS]
    titles = [f"{overall.label(a)} − {overall.label(b)}" for a, b in shown]
    if has_one_dataset:
        names = [style.wrapped(title, 50) for title in titles]
        figure, axes = style.single(height=0.8 + _height_inches(names))
        _draw_differences(axes, [overall.difference_per_subject(*pair) for pair in shown], names)
    else:
        names = [style.wrapped(dataset.name, 28) for dataset in overall.datasets] + [
            "All data sets"
        ]
        size = 6.4 / min(len(shown), 3), 0.5 + _height_inches(names)
        figure, grid = style.panels(len(shown), size, sharex=True, sharey=True)
        for axes, pair, title in zip(grid, shown, titles, strict=True):
            rows = [row[np.isfinite(row)] for row in overall.accuracy_differences(*pair)]
            rows.append(overall.difference_per_subject(*pair))  # The row "All data sets".
            _draw_differences(axes, rows, names, ends_with_total=True)
            axes.set_title(style.wrapped(title, 80 // min(len(shown), 3)))
    figure.supxlabel("Difference in accuracy (percentage points)", fontsize=9)
    caption = (
        "Means with 95% confidence intervals from the t distribution, not corrected for the "
        "number of pairs of methods. Dots are subjects."
    )
    if len(pairs) > len(shown):
        caption += (
            f" Only {len(shown)} of {len(pairs)} pairs of methods are drawn, starting with the "
            "best method."
        )
    return Plot("forest", "Paired differences", caption, figure)


def _height_inches(names: list[str]) -> float:
    """Return the height in inches of a plot that has one row for each name.

    Every row is as high as the name with the most lines of text.
    """
    return len(names) * (0.1 + 0.15 * max(len(name.splitlines()) for name in names))


def _draw_differences(
    axes: Axes, rows: list[np.ndarray], names: list[str], ends_with_total: bool = False
) -> None:
    """Draw each row's differences as dots, with their mean and its 95% interval.

    The differences are fractions, and are drawn as percentage points. Set `ends_with_total` if the
    last row combines all the other rows. Its mean is then drawn as a black diamond.
    """
    axes.axvline(0, color="black", linewidth=0.6)
    for place, differences in enumerate(rows):
        if not len(differences):
            continue
        is_total = ends_with_total and place == len(rows) - 1
        colour, shape = ("black", "D") if is_total else (style.COLOURS[0], "s")
        axes.plot(
            100 * differences,
            place + np.linspace(0.2, 0.35, len(differences)),
            ".",
            ms=2,
            color=style.GREY,
        )
        axes.plot(
            st.t_interval(100 * differences, low=-100, high=100),
            [place, place],
            color=colour,
            linewidth=1.5,
        )
        axes.plot(100 * differences.mean(), place, shape, color=colour, markersize=5)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.5)
