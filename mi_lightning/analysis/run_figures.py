"""Draws the figures saved with every training run. The `compare` command draws them for several."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mi_lightning.analysis import style
from mi_lightning.analysis.results import FALSE_POSITIVE_RATES, Result
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.subject_confusion import subject_confusion
from mi_lightning.runs.folder import Run

_MAX_AUC_LABELS = 7  # They are told apart by colour, and there are seven colours.
_MAX_SINGLE_FITS = 30  # This many fits get a thin learning curve of their own.
# Each panel of learning curves has an axis label, a scale and three history keys: those for the
# training batches, for training trials scored like validation trials, and for validation.
_LEARNING_CURVE_PANELS = [
    ("Cross-entropy", 1, ("train/cross_entropy", "train/plain_loss", "val/loss")),
    ("Accuracy (%)", 100, ("train/accuracy", "train/plain_accuracy", "val/accuracy")),
]


def write_run_figures(run: Run) -> None:
    """Save a finished run's figures as PNG files in its `figures/` folder."""
    results = [Result(run, run.name)]
    with style.styled():
        plots = [learning_curves(results)]
        if run.metrics:
            plots += [subjects(results), confusion(results), roc(results)]
        if run.metrics and len(run.scores) > 1:
            plots.append(subject_confusion(results[0]))
        for plot in filter(None, plots):
            (run.run_dir / "figures").mkdir(exist_ok=True)
            style.save_png(plot.figure, run.run_dir / "figures" / f"{plot.name}.png")


def subjects(results: list[Result]) -> Plot:
    """Plot each subject's test accuracy in each result, with the chance threshold."""
    chance = results[0].chance
    figure, axes = style.single(max(style.WIDTH, min(0.15 * len(chance), 16)))
    places = np.arange(len(chance))
    for index, result in enumerate(results):
        shift = 0.7 * ((index + 0.5) / len(results) - 0.5)
        plot_style = style.marker(index, linestyle="", markersize=5, clip_on=False)
        axes.plot(places + shift, 100 * result.accuracy, label=result.label, **plot_style)
    edges = np.repeat(places, 2) + np.tile([-0.5, 0.5], len(places))
    threshold = np.repeat(100 * chance["chance_threshold"], 2)
    axes.plot(edges, threshold, "--", color=style.GREY, linewidth=1, label="Chance threshold")
    for place in places[1::2]:
        axes.axvspan(place - 0.5, place + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
    style.name_ticks(axes, list(chance.index))
    lowest = min(chance["chance"].min(), *(result.accuracy.min() for result in results))
    axes.set(xlabel="Subject", ylabel="Test accuracy (%)", xlim=(-0.5, len(places) - 0.5))
    axes.set_ylim(max(100 * lowest - 5, 0), 100)
    style.legend_below(figure, axes)
    caption = (
        "The dashed line is the chance threshold. A decoder that only guesses exceeds this line "
        "with a probability of at most 5%."
    )
    return Plot("subjects", "Accuracy by subject", caption, figure)


def confusion(results: list[Result]) -> Plot:
    """Plot a confusion matrix for each result, averaged over its subjects."""
    classes = results[0].classes
    side = 1.5 + 0.3 * len(classes)
    if len(results) == 1:
        side += 0.7
    width, height, rotation = side + 0.1, side, 0
    if len(results) == 1:
        width += 0.5
    if len(classes) > 2:  # The names are slanted to fit, which needs more height.
        height, rotation = height + 0.3, 45
    figure, grid = style.panels(len(results), (width, height), 3 if len(classes) < 4 else 2)
    names, places = [style.wrapped(name, 14) for name in classes], np.arange(len(classes))
    for axes, result in zip(grid, results, strict=True):
        shares = 100 * pd.DataFrame(result.confusion, result.classes, result.classes)
        shares = shares.loc[classes, classes].to_numpy()
        mesh = axes.pcolormesh(places, places, shares, cmap="Blues", vmin=0, vmax=100)
        for row, column in product(range(len(classes)), repeat=2):
            share = shares[row, column]
            if np.isfinite(share):
                colour = "white" if share > 60 else "black"
                axes.text(column, row, f"{share:.1f}", ha="center", va="center", color=colour)
        axes.set_xticks(places, names, rotation=rotation, fontsize=8)
        axes.set_yticks(places, names, fontsize=8)
        axes.set(xlabel="Predicted class", ylabel="True class", title=style.wrapped(result.label))
        axes.set(ylim=(len(classes) - 0.5, -0.5))
        if not axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set(ylabel="", yticklabels=[])
    bar = figure.colorbar(mesh, ax=grid, label="Share of the true class (%)", shrink=0.7)
    bar.solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]
    caption = (
        "Each row adds up to 100%. Each matrix is a mean over subjects, with equal weight for "
        "every subject."
    )
    return Plot("confusion", "Confusion matrices", caption, figure)


def roc(results: list[Result]) -> Plot:
    """Plot the ROC curves of the results, with a panel for each class and for their averages."""
    classes = results[0].classes
    if len(classes) == 2:  # The two classes' curves mirror each other, and have the same area.
        shown = {f"{classes[1]} against {classes[0]}": [r.roc(classes[1]) for r in results]}
    else:
        shown = {f"{name} against the others": [r.roc(name) for r in results] for name in classes}
        shown["All classes pooled (micro-average)"] = [r.roc(*classes) for r in results]
    shown["Mean of the classes (macro-average)"] = [r.macro_roc() for r in results]
    figure, grid = style.panels(len(shown), (2.9, 2.9), 3 if len(shown) > 4 else 2)
    for axes, (title, curves) in zip(grid, shown.items(), strict=True):
        axes.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.6)
        for index, (result, curve) in enumerate(zip(results, curves, strict=True)):
            rates, area = curve or (FALSE_POSITIVE_RATES * np.nan, np.nan)
            plot_style = style.line(index)
            label = f"{result.label} (macro AUC {area:.3f})"  # The legend uses the last panel.
            axes.plot([0, *FALSE_POSITIVE_RATES], [0, *rates], label=label, **plot_style)
            if len(results) <= _MAX_AUC_LABELS:
                height = 0.03 + 0.07 * (len(results) - 1 - index)
                axes.text(
                    0.98, height, f"AUC {area:.3f}", ha="right", size=8, color=plot_style["color"]
                )
        axes.set(xlabel="False positive rate", ylabel="True positive rate", aspect="equal")
        axes.set(title=style.wrapped(title, 40), xlim=(0, 1), ylim=(0, 1.01))
        # Ticks and their labels are most of what a figure costs to draw.
        axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        axes.label_outer()
    style.legend_below(figure, grid[-1])
    caption = "Each curve is the mean of the subjects' curves. The tables report the macro AUC."
    return Plot("roc", "ROC curves", caption, figure)


def learning_curves(results: list[Result]) -> Plot | None:
    """Plot loss and accuracy by epoch, with a row of panels for each network.

    Return None if none of the results has a training history, as with classical models.
    """
    histories = {}
    for result in results:
        for member, fits in _histories(result.run).items():
            title = f"{result.label}: {member}" if member else result.label
            histories[title] = fits
    if not histories:
        return None
    figure, grid = style.panels(2 * len(histories), (3.1, 2.3), 2)
    for row, (title, fits) in enumerate(histories.items()):
        for axes, (label, scale, keys) in zip(
            grid[2 * row :], _LEARNING_CURVE_PANELS, strict=False
        ):
            _draw_learning_curves(axes, fits, keys, scale)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
            axes.set(xlabel="Epoch", ylabel=label, title=style.wrapped(title, 40))
            if axes.lines:
                axes.legend()
    caption = (
        "Each thin line is one fit: one training, on one fold and with one seed. At most "
        f"{_MAX_SINGLE_FITS} fits are shown. A thick line is the mean over all fits, and ends "
        "where the shortest fit ends. 'Training' is a sample of the training trials, scored in "
        "the same way as validation. 'Training batches' are scored during training, with dropout "
        "and augmentation."
    )
    return Plot("learning_curves", "Learning curves", caption, figure)


def _draw_learning_curves(
    axes: Axes, fits: list[pd.DataFrame], keys: tuple[str, str, str], scale: float
) -> None:
    """Draw one metric's training and validation curves, from the history of each fit.

    A fit is one training, on one fold and with one seed. Its history has a row for each epoch.
    `keys` are the metric's three columns in a history: for the training batches, for training
    trials scored without dropout or augmentation, and for validation. The values are multiplied by
    `scale`, which is 100 for percentages.
    """
    batch_key, plain_key, validation_key = keys
    # Prefer the scores without dropout and augmentation, because validation has neither.
    if all(plain_key in fit and fit[plain_key].notna().all() for fit in fits):
        key_by_label = {"Training": plain_key, "Validation": validation_key}
    else:
        key_by_label = {"Training batches": batch_key, "Validation": validation_key}
    for index, (label, key) in enumerate(key_by_label.items()):
        if not all(key in fit for fit in fits):
            continue
        curves = scale * pd.concat([fit[key] for fit in fits], axis=1).sort_index()
        axes.plot(curves.iloc[:, :_MAX_SINGLE_FITS], color=style.COLOURS[index], alpha=0.2, lw=0.5)
        # The mean ends when the first fit stops, because the mean of the others would jump.
        mean = curves.mean(axis=1, skipna=False)
        marker = "." if len(mean) < 3 else ""
        axes.plot(mean, label=label, marker=marker, **style.line(index))


def _histories(run: Run) -> dict[str, list[pd.DataFrame]]:
    """Read the scores by epoch of each network that a run trained, in every fold and seed.

    The tables are grouped by the ensemble member's name, which is "" if there is no ensemble.
    """
    histories: dict[str, list[pd.DataFrame]] = {}
    for fit in run.fits:
        for member, rows in fit.histories().items():
            if rows:
                histories.setdefault(member, []).append(pd.DataFrame(rows).set_index("epoch"))
    return histories
