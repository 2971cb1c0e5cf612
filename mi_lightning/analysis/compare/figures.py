"""Draws the figures that compare the scores of several training runs on one data set."""

from collections.abc import Mapping
from math import ceil

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis import style
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.style import Plot


def boxes(comparison: Comparison) -> Plot:
    """Plot each run's accuracies as a box, with a line through each subject's points."""
    scores, places = 100 * comparison.accuracy, np.arange(len(comparison.results))
    figure, axes = style.single(max(4, min(1.2 * len(places) + 1, 14)), 3.6)
    axes.plot(places, scores.T, color=style.GREY, alpha=0.4, linewidth=0.6)
    black = {"color": "black"}
    axes.boxplot(scores, positions=places, widths=0.45, whis=(0, 100), medianprops=black)
    for index, column in enumerate(scores.T):
        axes.plot([index] * len(column), column, ls="", ms=4, alpha=0.8, **style.marker(index))
    labels = [style.wrapped(result.label, 16) for result in comparison.ranked]
    axes.set_xticks(places, labels, rotation=90 if len(places) > 11 else 0, fontsize=8)
    axes.set(xlabel="Run", ylabel="Test accuracy (%)")
    caption = (
        "The boxes show the median, quartiles and range. Each point is a subject, and a grey line "
        "connects one subject's points."
    )
    return Plot("boxes", "Spread across subjects", caption, figure)


def plot_differences_from_reference(comparison: Comparison) -> Plot:
    """Plot each run's paired difference in accuracy from the first run that was given."""
    reference = comparison.results[0]
    others = [result for result in comparison.ranked if result is not reference]
    figure, axes = style.single(height=1.1 + 0.6 * len(others))
    axes.axvline(0, color="black", linewidth=0.6)
    for row, result in enumerate(others):
        differences = 100 * comparison.accuracy_differences(result, reference)
        run_marker = style.marker(comparison.ranked.index(result))
        axes.plot(
            differences, row + np.linspace(0.15, 0.4, len(differences)), ".", ms=3, color=style.GREY
        )
        axes.plot(
            st.t_interval(differences, low=-100, high=100),
            [row, row],
            color=run_marker["color"],
            linewidth=2,
        )
        axes.plot(differences.mean(), row, **run_marker)
    # Each run's label says whether Wilcoxon's rank test puts it above or below the reference.
    word_by_direction = {1: "above", 0: "tied", -1: "below"}
    labels = []
    for result in others:
        word = word_by_direction[comparison.direction(result, reference)]
        labels.append(f"{style.wrapped(result.label)}\n(by ranks: {word})")
    axes.set_yticks(range(len(others)), labels)
    axes.set_ylim(len(others) - 0.4, -0.4)
    axes.set_xlabel(style.wrapped(f"Accuracy minus that of {reference.label} (points)", 70))
    caption = (
        "Each run is compared with the first run in the command. Grey dots are subjects. Bars are "
        "95% t intervals of the mean difference, not corrected for the number of runs. 'By ranks' "
        "says whether Wilcoxon's test puts the run above or below the first run. That test ranks "
        "the subjects' differences, so it may disagree with the mean about which run is better."
    )
    return Plot("differences", "Differences from the reference", caption, figure)


def rank_cliques(ranks: np.ndarray, gap: float) -> list[tuple[int, int]]:
    """Find the groups (cliques) of runs whose mean ranks do not differ significantly.

    Args:
        ranks: The runs' mean ranks, in ascending order.
        gap: The critical difference, which is the smallest significant difference in mean rank.

    Returns:
        The first and last index of each group whose ranks differ by less than `gap`. A group is
        omitted if it has only one run, or is part of a larger group.
    """
    # `ends[i]` is the last run whose rank is less than `gap` above the rank of run `i`.
    ends = np.searchsorted(ranks, ranks + gap, side="left") - 1
    # A group that ends where the previous group ends is only a part of that group.
    return [(i, end) for i, end in enumerate(ends) if end > i and (i == 0 or end > ends[i - 1])]


def critical_difference(comparison: Comparison) -> Plot:
    """Draw the critical difference diagram of the runs' mean ranks (Demšar 2006).

    The axis of ranks is at the top, and y grows downwards. Below the axis, a black bar joins each
    group of runs that do not differ significantly. Below the bars, a line leads from each run's
    rank to its label. The better half of the runs is labelled on the left, the rest on the right.
    """
    n_subjects, n_runs = comparison.accuracy.shape
    ranks, gap = st.mean_ranks(comparison.accuracy), st.critical_difference(n_subjects, n_runs)
    order = np.argsort(ranks, kind="stable")
    ranks, n_on_left = ranks[order], ceil(n_runs / 2)
    groups = rank_cliques(ranks, gap)
    # Each bar is 0.35 high and each label is 1 high. One unit of y gets 0.33 inches.
    first_label_y = 0.6 + 0.35 * len(groups)
    figure, axes = style.single(height=0.7 + 0.33 * (first_label_y + n_on_left + 1))
    for place, (rank, index) in enumerate(zip(ranks, order, strict=True)):
        is_on_left = place < n_on_left
        if is_on_left:
            label_y, label_x = first_label_y + place, 1
        else:
            label_y, label_x = first_label_y + (n_runs - 1 - place), n_runs
        colour = style.marker(index)["color"]
        axes.plot([rank, rank, label_x], [0, label_y, label_y], color=colour, clip_on=False)
        axes.annotate(
            style.wrapped(f"{comparison.ranked[index].label} ({rank:.2f})", 30),
            (label_x, label_y),
            (-4 if is_on_left else 4, 0),
            textcoords="offset points",
            ha="right" if is_on_left else "left",
            va="center",
        )
    for row, (first, last) in enumerate(groups):
        span = [ranks[first] - 0.02, ranks[last] + 0.02]
        axes.plot(span, [0.4 + 0.35 * row] * 2, color="black", linewidth=3, clip_on=False)
    scale_y = first_label_y + n_on_left
    axes.plot([1, 1 + gap], [scale_y] * 2, "|-", color="black", linewidth=1, clip_on=False)
    axes.text(1, scale_y + 0.25, f"Critical difference: {gap:.2f}", va="top", fontsize=8)
    axes.set(
        xlim=(1, max(n_runs, 1 + gap)),
        ylim=(scale_y + 0.8, 0),
        xticks=range(1, n_runs + 1),
        yticks=[],
    )
    axes.set_xlabel("Mean rank (1 is best)")
    axes.xaxis.set(ticks_position="top", label_position="top")
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set(visible=True, bounds=(1, n_runs))
    caption = (
        "A black bar connects runs that do not differ significantly (Nemenyi's test, at the level "
        "0.05)."
    )
    return Plot("critical_difference", "Critical difference", caption, figure)


def cost(comparison: Comparison, measured: Mapping[Result, dict[str, float]]) -> Plot:
    """Plot mean accuracy against the number of parameters, the training time and the latency.

    Args:
        comparison: The runs to show.
        measured: Each run's costs. Its `seconds` and `latency` are both in seconds.
    """
    labels_and_scales = {
        "parameters": ("Parameters", 1),
        "seconds": ("Training time per fit (s)", 1),
        "latency": ("Latency per trial (ms)", 1e3),
    }
    shown = [
        key
        for key in labels_and_scales
        if any(key in measured[result] for result in comparison.results)
    ]
    figure, grid = style.panels(len(shown), (2.15, 2.3), sharey=True)
    for axes, key in zip(grid, shown, strict=True):
        axis_label, scale = labels_and_scales[key]
        values = [scale * measured[result].get(key, np.nan) for result in comparison.ranked]
        for index, (result, value) in enumerate(zip(comparison.ranked, values, strict=True)):
            plot_style = style.marker(index, linestyle="", fillstyle="none", label=result.label)
            axes.vlines(
                value,
                *st.t_interval(100 * result.accuracy, low=0, high=100),
                plot_style["color"],
                alpha=0.4,
            )
            axes.plot(value, 100 * result.accuracy.mean(), **plot_style)
        if np.nanmax(values) > 20 * np.nanmin(values) > 0:
            axes.set_xscale("log")
            axes.xaxis.set(major_locator=LogLocator(numticks=4), minor_formatter=NullFormatter())
        else:
            axes.set_xlim(0, 1.15 * np.nanmax(values))
            axes.locator_params("x", nbins=3)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        axes.set_xlabel(axis_label)
        axes.margins(0.12)
    grid[0].set_ylabel("Mean test accuracy (%)")
    style.legend_below(figure, grid[0])
    caption = "Up and to the left is better. Bars are 95% t intervals across subjects."
    return Plot("cost", "Accuracy against cost", caption, figure)
