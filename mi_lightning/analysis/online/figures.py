"""Draws the two figures of the `online` report, which estimates how a decoder would do live."""

from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis import style
from mi_lightning.analysis.style import Plot
from mi_lightning.decoding.commands import Policy
from mi_lightning.decoding.cue_scores import Trace

_TIMELINE_SECONDS = 90


def trade_off(curve: pd.DataFrame, chance: pd.DataFrame, results: dict[str, Any]) -> Plot:
    """Plot the rates of hits and wrong commands against the rate of false activations.

    A hit is a cue that gets the right command. A false activation is a command during rest.

    Args:
        curve: The scores on the test signal, with one row for each threshold.
        chance: The same table, with the scores that are expected by chance.
        results: The contents of online.json. Its overall scores are marked with a circle.
    """
    figure, axes = style.single(height=3)
    lines = [
        ("Hits", curve, "hit_rate", style.line(0)),
        ("Wrong commands", curve, "wrong_rate", style.line(1)),
        ("Hits by chance", chance, "hit_rate", {"color": style.GREY, "linestyle": ":"}),
    ]
    for label, table, key, line_style in lines:
        rates = table[["false_per_minute", key]].astype(float)
        axes.plot(
            rates["false_per_minute"], 100 * rates[key], label=label, marker=".", **line_style
        )
    if None not in (results["false_per_minute"], results["hit_rate"]):
        point = results["false_per_minute"], 100 * results["hit_rate"]
        axes.plot(*point, "ko", label="Reported score", markersize=9, fillstyle="none")
    axes.set(xlabel="False activations in a minute of rest", ylabel="Share of cues (%)")
    axes.set(xlim=(0, None), ylim=(0, 102))
    style.legend_below(figure, axes)
    caption = (
        "Each point is the result at one probability threshold. A hit is a cue that gets the "
        "right command, and a false activation is a command during rest. The curve is measured on "
        "the test recordings, so a threshold that you choose from the curve will do less well on "
        "new recordings."
    )
    return Plot("trade_off", "Hits against false activations", caption, figure)


def timeline(origin: str, trace: Trace, policy: Policy) -> Plot:
    """Plot the class probabilities, the cues and the commands at the start of one recording.

    Args:
        origin: The recording's name, for the caption.
        trace: The decisions and the cues of the recording.
        policy: How probabilities become commands.
    """
    figure, axes = style.single(height=2.6)
    is_shown = trace.times <= _TIMELINE_SECONDS
    steps, commands = trace.find_commands(policy)
    for index, name in enumerate(trace.classes):
        line_style = style.line(index)
        if index == trace.rest:
            line_style["color"] = style.GREY
        probabilities = trace.probabilities[is_shown, index]
        axes.plot(trace.times[is_shown], probabilities, label=name, linewidth=1, **line_style)
        for start, end, label in trace.cue_periods:
            if label == name and index != trace.rest and start < _TIMELINE_SECONDS:
                axes.axvspan(start, end, color=line_style["color"], alpha=0.15, linewidth=0)
        times = trace.times[steps[commands == index]]
        axes.scatter(times, np.full(len(times), 1.06), s=25, color=line_style["color"], marker="v")
    axes.axhline(policy.threshold, color="black", linewidth=0.6)
    end = min(trace.times.max(initial=1), _TIMELINE_SECONDS)
    axes.set(xlabel="Seconds", ylabel="Probability", xlim=(0, end), ylim=(0, 1.12))
    style.legend_below(figure, axes)
    caption = (
        f"The figure shows the start of the first test recording, {origin}. Shaded areas are the "
        "periods of cued imagery. Triangles mark the commands that were sent, and the horizontal "
        "line is the probability threshold."
    )
    return Plot("timeline", "Probabilities, cues and commands", caption, figure)
