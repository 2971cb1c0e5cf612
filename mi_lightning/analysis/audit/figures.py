"""Draws at which times, frequency bands and electrodes the EEG predicts a trial's class.

These are the figures of the `audit` command.
"""

import numpy as np
from matplotlib.axes import Axes

from mi_lightning.analysis import style
from mi_lightning.analysis.audit.checks import Audit
from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.features import FAST, SLOW, ProbeFeatures
from mi_lightning.analysis.audit.probes import probe_accuracy
from mi_lightning.analysis.audit.reliance import AccuracyDrop
from mi_lightning.analysis.explain.scalp import scalp_maps
from mi_lightning.analysis.style import Plot

SCORE_LABEL = "Balanced accuracy (%)"
RHYTHM_LABEL = "Power at 8-30 Hz"
_MAX_SESSIONS = 20


def plot_label_sequence(dataset: TrialsAndFolds) -> Plot:
    """Plot the sequence of classes, with a row for each session."""
    trials = dataset.one_row_per_trial[dataset.one_row_per_trial["session_index"] < _MAX_SESSIONS]
    names = trials.groupby("session_index")[["subject", "session"]].first().agg(", ".join, axis=1)
    figure, axes = style.single(height=1 + 0.22 * len(names))
    for index, name in enumerate(dataset.trials.classes):
        selected = trials[trials["y"] == index]
        size = float(np.clip(380 / (trials["order_in_session"].max() + 1), 1.5, 6))
        plot_style = style.marker(index, linestyle="", markersize=size, markeredgewidth=0)
        axes.plot(
            selected["order_in_session"] + 1, selected["session_index"], label=name, **plot_style
        )
    run_starts = (
        trials.groupby("run_index")[["order_in_session", "session_index"]]
        .min()
        .query("order_in_session > 0")
    )
    axes.vlines(
        run_starts["order_in_session"] + 0.5,
        run_starts["session_index"] - 0.5,
        run_starts["session_index"] + 0.5,
        "k",
        lw=0.6,
    )
    axes.set_yticks(names.index, [style.wrapped(name) for name in names])
    axes.set(xlabel="Trial", ylabel="Subject, session", ylim=(len(names) - 0.5, -0.5))
    style.legend_below(figure, axes)
    caption = "Each marker is one trial. Vertical lines separate the EEG runs."
    if len(trials) < dataset.n_trials:
        caption += f" The first {_MAX_SESSIONS} sessions are shown."
    return Plot("order", "The classes in order", caption, figure)


def plot_accuracy_over_time(audit: Audit) -> Plot:
    """Plot how well slow waves, and power at 8-30 Hz, predict the class at each time step."""
    dataset, baseline = audit.dataset, audit.baseline
    figure, axes = style.single(height=2.8)

    def draw(
        features: ProbeFeatures,
        start_seconds: float,
        is_usable: np.ndarray | None,
        in_legend: bool,
    ) -> None:
        """Draw both lines for one span of time, using the trials in `is_usable` (None for all)."""
        kinds = {"Slow waves": features.wave_shape, RHYTHM_LABEL: features.mu_beta_power}
        times = start_seconds + features.segment_seconds
        for index, (name, values) in enumerate(kinds.items()):
            segments = np.moveaxis(values, 2, 0)
            scores = [100 * probe_accuracy(dataset, part, is_usable).mean() for part in segments]
            plot_style = style.line(index) | style.marker(index, markersize=4)
            axes.plot(times, scores, **plot_style, label=name if in_legend else None)

    draw(audit.features, dataset.trials.tmin, is_usable=None, in_legend=True)
    if baseline and dataset.trials.tmin > baseline.start:  # Add the signal before the cue.
        draw(baseline.features, baseline.start, baseline.is_usable, in_legend=False)
    origin = "the start of a window" if dataset.config.data.window else "the cue"
    axes.axvline(0, color=style.GREY, linewidth=0.6)
    axes.set(xlabel=f"Time from {origin} (s)", ylabel=SCORE_LABEL)
    _draw_chance_line(axes, dataset)
    style.legend_below(figure, axes)
    caption = (
        "Each point is the score of a small linear decoder that reads all channels during one "
        "time step. One line is for the power at 8-30 Hz, which imagery lowers from about half a "
        "second after the cue. The other line is for slow waves. If those predict the class just "
        "after the cue, they come from the brain's response to the cue or from eye movements."
    )
    return Plot("time", "Over time", caption, figure)


def plot_accuracy_by_band(audit: Audit) -> Plot:
    """Plot how well each frequency band predicts the class."""
    dataset = audit.dataset
    bands = audit.features.power | {SLOW: audit.features.slow}
    scores = 100 * np.array([probe_accuracy(dataset, values) for values in bands.values()])
    figure, axes = style.single(height=2.6)
    axes.bar(range(len(bands)), scores.mean(1), 0.6, color=style.COLOURS[5])
    spread = np.linspace(-0.2, 0.2, scores.shape[1] + 2)[1:-1]
    axes.plot(np.arange(len(bands))[:, None] + spread, scores, "k.", markersize=3)
    axes.set_xticks(range(len(bands)), list(bands))
    axes.set(ylabel=SCORE_LABEL, ylim=(0, 100))
    _draw_chance_line(axes, dataset)
    caption = (
        "Each bar is the mean score of a small linear decoder that reads one frequency band on "
        "all channels. Each dot is one subject."
    )
    return Plot("bands", "By band", caption, figure)


def plot_accuracy_over_scalp(audit: Audit) -> list[Plot]:
    """Draw scalp maps of how well each single electrode predicts the class.

    The list contains one plot, or no plot if no channel has a known position.
    """
    dataset, features = audit.dataset, audit.features
    kinds = {"Slow waves": features.slow, RHYTHM_LABEL: features.mu_beta_power}
    if FAST in features.power:
        kinds["Power above 35 Hz"] = features.power[FAST]
    chance = 1 / len(dataset.trials.classes)
    maps = {}
    for name, values in kinds.items():
        scores = [probe_accuracy(dataset, channel).mean() for channel in values.swapaxes(0, 1)]
        maps[name] = 100 * (np.array(scores) - chance)
    figure = scalp_maps(maps, dataset.trials.channels, "Points above chance", 3, signed=True)
    caption = (
        "The colour is the score of a small linear decoder that reads only that electrode, in "
        "percentage points above chance. Imagery should appear in the power at 8-30 Hz, near C3, "
        "Cz and C4."
    )
    return [Plot("scalp", "Over the scalp", caption, figure)] if figure else []


def plot_accuracy_drops(drops: dict[str, AccuracyDrop]) -> Plot:
    """Plot how much accuracy the decoders lose when one part of the signal is replaced.

    `drops` has an entry for each part: a frequency band, a group of channels or a time span.
    """
    figure, axes = style.single(height=0.8 + 0.22 * len(drops))
    for row, drop in enumerate(drops.values()):
        colour = style.COLOURS[1] if drop.is_significant else style.GREY
        axes.plot(100 * (drop.intact - drop.without), row, "o", color=colour)
        if drop.interval:
            axes.plot(100 * np.array(drop.interval), [row, row], color=colour)
    axes.axvline(0, color=style.GREY, linewidth=0.6)
    axes.set_yticks(range(len(drops)), list(drops))
    axes.set(
        xlabel="Accuracy lost without this part (percentage points)", ylim=(len(drops) - 0.5, -0.5)
    )
    return Plot(
        "losses",
        "What the decoders need",
        "Each dot is the accuracy that the decoders lose when one frequency band, group of "
        "channels or time span is replaced by that of another trial. Lines are 95% confidence "
        "intervals.",
        figure,
    )


def _draw_chance_line(axes: Axes, dataset: TrialsAndFolds) -> None:
    """Draw the chance level of balanced accuracy as a dotted line."""
    level = 100 / len(dataset.trials.classes)
    axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":", label="Chance")
