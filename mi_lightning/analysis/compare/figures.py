"""The figures that set runs against each other."""

from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis import style
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.style import Plot


def boxes(group: Comparison) -> Plot:
    scores, places = 100 * group.accuracy, np.arange(len(group.results))
    figure, axes = style.single(max(4, min(1.2 * len(places) + 1, 14)), 3.6)
    axes.plot(places, scores.T, color=style.GREY, alpha=0.4, linewidth=0.6)
    black = {"color": "black"}
    axes.boxplot(scores, positions=places, widths=0.45, whis=(0, 100), medianprops=black)
    for index, column in enumerate(scores.T):
        axes.plot([index] * len(column), column, ls="", ms=4, alpha=0.8, **style.marker(index))
    labels = [style.wrapped(result.label, 16) for result in group.ranked]
    axes.set_xticks(places, labels, rotation=90 * (len(places) > 11), fontsize=8)
    axes.set(xlabel="Run", ylabel="Test accuracy (%)")
    caption = "Median, quartiles and range. Each point is a subject, joined across runs."
    return Plot("boxes", "Spread across subjects", caption, figure)


def ablation(group: Comparison) -> Plot:
    reference = group.results[0]
    others = [result for result in group.ranked if result is not reference]
    figure, axes = style.single(height=1.1 + 0.6 * len(others))
    axes.axvline(0, color="black", linewidth=0.6)
    for row, result in enumerate(others):
        gap = 100 * group.gap(result, reference)
        look = style.marker(group.ranked.index(result))
        axes.plot(gap, row + np.linspace(0.15, 0.4, len(gap)), ".", ms=3, color=style.GREY)
        axes.plot(st.t_interval(gap, -100, 100), [row, row], color=look["color"], linewidth=2)
        axes.plot(gap.mean(), row, **look)
    sides = {1: "above", 0: "level", -1: "below"}
    labels = [
        f"{style.wrapped(r.label)}\n(by ranks: {sides[group.direction(r, reference)]})"
        for r in others
    ]
    axes.set_yticks(range(len(others)), labels)
    axes.set_ylim(len(others) - 0.4, -0.4)
    axes.set_xlabel(style.wrapped(f"Accuracy minus that of {reference.label} (points)", 70))
    caption = (
        "Against the first run given: the mean with its 95% t interval, not corrected for the "
        "number of runs. Grey dots are subjects. Wilcoxon's test goes by their ranks, and may "
        "favour the other side than the mean."
    )
    return Plot("differences", "Differences from the reference", caption, figure)


def rank_cliques(ranks: np.ndarray, gap: float) -> list[tuple[int, int]]:
    """The first and last of each longest stretch of sorted ranks that lie within `gap`."""
    ends = np.searchsorted(ranks, ranks + gap, side="left") - 1
    return [(i, end) for i, end in enumerate(ends) if end > i and (i == 0 or end > ends[i - 1])]


def critical_difference(group: Comparison) -> Plot:
    n, k = group.accuracy.shape
    ranks, gap = st.mean_ranks(group.accuracy), st.critical_difference(n, k)
    order = np.argsort(ranks, kind="stable")
    ranks, half = ranks[order], -(-k // 2)
    cliques = rank_cliques(ranks, gap)
    top = 0.6 + 0.35 * len(cliques)
    figure, axes = style.single(height=0.7 + 0.33 * (top + half + 1))
    for place, (rank, index) in enumerate(zip(ranks, order, strict=True)):
        left = place < half
        depth, edge = top + (place if left else k - 1 - place), 1 if left else k
        colour = style.marker(index)["color"]
        axes.plot([rank, rank, edge], [0, depth, depth], color=colour, clip_on=False)
        axes.annotate(
            style.wrapped(f"{group.ranked[index].label} ({rank:.2f})", 30),
            (edge, depth),
            (-4 if left else 4, 0),
            textcoords="offset points",
            ha="right" if left else "left",
            va="center",
        )
    for row, (first, last) in enumerate(cliques):
        span = [ranks[first] - 0.02, ranks[last] + 0.02]
        axes.plot(span, [0.4 + 0.35 * row] * 2, color="black", linewidth=3, clip_on=False)
    bottom = top + half
    axes.plot([1, 1 + gap], [bottom] * 2, "|-", color="black", linewidth=1, clip_on=False)
    axes.text(1, bottom + 0.25, f"Critical difference: {gap:.2f}", va="top", fontsize=8)
    axes.set(xlim=(1, max(k, 1 + gap)), ylim=(bottom + 0.8, 0), xticks=range(1, k + 1), yticks=[])
    axes.set_xlabel("Mean rank (1 is best)")
    axes.xaxis.set(ticks_position="top", label_position="top")
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set(visible=True, bounds=(1, k))
    caption = "Nemenyi's test at 0.05 cannot tell apart the runs that a black bar joins."
    return Plot("critical_difference", "Critical difference", caption, figure)


def cost(group: Comparison, measured: Mapping[Result, dict[str, float]]) -> Plot:
    names = {
        "parameters": ("Parameters", 1),
        "seconds": ("Training time per fit (s)", 1),
        "latency": ("Latency per trial (ms)", 1e3),
    }
    shown = [key for key in names if any(key in measured[result] for result in group.results)]
    figure, grid = style.panels(len(shown), (2.15, 2.3), sharey=True)
    for axes, key in zip(grid, shown, strict=True):
        values = [names[key][1] * measured[result].get(key, np.nan) for result in group.ranked]
        for index, (result, value) in enumerate(zip(group.ranked, values, strict=True)):
            look = style.marker(index, linestyle="", fillstyle="none", label=result.label)
            axes.vlines(
                value, *st.t_interval(100 * result.accuracy, 0, 100), look["color"], alpha=0.4
            )
            axes.plot(value, 100 * result.accuracy.mean(), **look)
        if np.nanmax(values) > 20 * np.nanmin(values) > 0:
            axes.set_xscale("log")
            axes.xaxis.set(major_locator=LogLocator(numticks=4), minor_formatter=NullFormatter())
        else:
            axes.set_xlim(0, 1.15 * np.nanmax(values))
            axes.locator_params("x", nbins=3)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        axes.set_xlabel(names[key][0])
        axes.margins(0.12)
    grid[0].set_ylabel("Mean test accuracy (%)")
    style.legend_below(figure, grid[0])
    caption = "Up and to the left is better. Bars are 95% t intervals across subjects."
    return Plot("cost", "Accuracy against cost", caption, figure)
