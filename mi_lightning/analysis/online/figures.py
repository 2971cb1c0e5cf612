"""The two figures of the report of `online`."""

from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis import style
from mi_lightning.analysis.style import Plot
from mi_lightning.decoding.commands import Policy
from mi_lightning.decoding.cue_scores import Trace

_TIMELINE_SECONDS = 90


def trade_off(curve: pd.DataFrame, chance: pd.DataFrame, results: dict[str, Any]) -> Plot:
    """`curve` and `chance` have a row for each threshold."""
    figure, axes = style.single(height=3)
    lines = [
        ("Hits", curve, "hit_rate", style.line(0)),
        ("Wrong commands", curve, "wrong_rate", style.line(1)),
        ("Hits by chance", chance, "hit_rate", {"color": style.GREY, "linestyle": ":"}),
    ]
    for label, table, key, look in lines:
        rates = table[["false_per_minute", key]].astype(float)
        axes.plot(rates["false_per_minute"], 100 * rates[key], label=label, marker=".", **look)
    if None not in (results["false_per_minute"], results["hit_rate"]):
        point = results["false_per_minute"], 100 * results["hit_rate"]
        axes.plot(*point, "ko", label="Headline", markersize=9, fillstyle="none")
    axes.set(xlabel="False activations in a minute of rest", ylabel="Share of cues (%)")
    axes.set(xlim=(0, None), ylim=(0, 102))
    style.legend_below(figure, axes)
    caption = (
        "Each point is a threshold. The curve is of the test signal, so a threshold that is read "
        "off it will do less well on new signal."
    )
    return Plot("trade_off", "Hits against false activations", caption, figure)


def timeline(origin: str, trace: Trace, policy: Policy) -> Plot:
    """The start of one recording, with the commands that `policy` gives."""
    figure, axes = style.single(height=2.6)
    is_shown, (steps, commands) = trace.times <= _TIMELINE_SECONDS, trace.activations(policy)
    for index, name in enumerate(trace.classes):
        look = style.line(index)
        if index == trace.rest:
            look["color"] = style.GREY
        own = trace.probabilities[is_shown, index]
        axes.plot(trace.times[is_shown], own, label=name, linewidth=1, **look)
        for start, end, label in trace.periods:
            if label == name and index != trace.rest and start < _TIMELINE_SECONDS:
                axes.axvspan(start, end, color=look["color"], alpha=0.15, linewidth=0)
        times = trace.times[steps[commands == index]]
        axes.scatter(times, np.full(len(times), 1.06), s=25, color=look["color"], marker="v")
    axes.axhline(policy.threshold, color="black", linewidth=0.6)
    end = min(trace.times.max(initial=1), _TIMELINE_SECONDS)
    axes.set(xlabel="Seconds", ylabel="Probability", xlim=(0, end), ylim=(0, 1.12))
    style.legend_below(figure, axes)
    caption = (
        f"The start of the first test recording, {origin}. Bands are the cued imagery, triangles "
        "are activations, and the level line is the threshold."
    )
    return Plot("timeline", "Probabilities, cues and commands", caption, figure)
