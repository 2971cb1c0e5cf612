"""Where the class can be read: over time, by band and over the scalp."""

import numpy as np
from matplotlib.axes import Axes

from mi_lightning.analysis import style
from mi_lightning.analysis.audit.checks import Audit
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.features import FAST, SLOW, Features
from mi_lightning.analysis.audit.probes import accuracy
from mi_lightning.analysis.audit.reliance import Drop
from mi_lightning.analysis.explain.scalp import scalp_maps
from mi_lightning.analysis.style import Plot

SCORE = "Balanced accuracy (%)"
RHYTHMS = "Power at 8-30 Hz"
_MOST_SESSIONS = 20


def labels_over_time(design: Design) -> Plot:
    units = design.units[design.units["sitting"] < _MOST_SESSIONS]
    names = units.groupby("sitting")[["subject", "session"]].first().agg(", ".join, axis=1)
    figure, axes = style.single(height=1 + 0.22 * len(names))
    for index, name in enumerate(design.trials.classes):
        own = units[units["y"] == index]
        size = float(np.clip(380 / (units["place"].max() + 1), 1.5, 6))
        look = style.marker(index, linestyle="", markersize=size, markeredgewidth=0)
        axes.plot(own["place"] + 1, own["sitting"], label=name, **look)
    starts = units.groupby("take")[["place", "sitting"]].min().query("place > 0")
    axes.vlines(
        starts["place"] + 0.5, starts["sitting"] - 0.5, starts["sitting"] + 0.5, "k", lw=0.6
    )
    axes.set_yticks(names.index, [style.wrapped(name) for name in names])
    axes.set(xlabel="Trial", ylabel="Subject, session", ylim=(len(names) - 0.5, -0.5))
    style.legend_below(figure, axes)
    some = f" The first {_MOST_SESSIONS} sessions are shown." * (len(units) < len(design.units))
    return Plot("order", "The classes in order", f"Lines divide the runs.{some}", figure)


def over_time(audit: Audit) -> Plot:
    design, features, baseline = audit.design, audit.features, audit.baseline
    figure, axes = style.single(height=2.8)
    spans: list[tuple[float, Features, np.ndarray | None]] = [(design.trials.tmin, features, None)]
    if baseline and design.trials.tmin > baseline.start:
        spans.append((baseline.start, baseline.features, baseline.kept))
    for number, (start, own, kept) in enumerate(spans):
        for index, (name, values) in enumerate(
            {"Slow waves": own.waves, RHYTHMS: own.rhythm}.items()
        ):
            scores = [100 * accuracy(design, v, kept).mean() for v in np.moveaxis(values, 2, 0)]
            look = style.line(index) | style.marker(index, markersize=4)
            axes.plot(start + own.steps, scores, **look, label=None if number else name)
    origin = "the start of a window" if design.config.data.window else "the cue"
    axes.axvline(0, color=style.GREY, linewidth=0.6)
    axes.set(xlabel=f"Time from {origin} (s)", ylabel=SCORE)
    _chance(axes, design)
    style.legend_below(figure, axes)
    caption = (
        "A probe for each step of time, on all channels. Imagery weakens the rhythms from about "
        "half a second after the cue. Slow waves that score at once follow the cue or the eyes."
    )
    return Plot("time", "Over time", caption, figure)


def by_band(audit: Audit) -> Plot:
    design = audit.design
    bands = audit.features.power | {SLOW: audit.features.slow}
    scores = 100 * np.array([accuracy(design, values) for values in bands.values()])
    figure, axes = style.single(height=2.6)
    axes.bar(range(len(bands)), scores.mean(1), 0.6, color=style.COLOURS[5])
    spread = np.linspace(-0.2, 0.2, scores.shape[1] + 2)[1:-1]
    axes.plot(np.arange(len(bands))[:, None] + spread, scores, "k.", markersize=3)
    axes.set_xticks(range(len(bands)), list(bands))
    axes.set(ylabel=SCORE, ylim=(0, 100))
    _chance(axes, design)
    caption = "A probe for each band, on all channels. Dots are subjects."
    return Plot("bands", "By band", caption, figure)


def over_scalp(audit: Audit) -> list[Plot]:
    design, features = audit.design, audit.features
    kinds = {"Slow waves": features.slow, RHYTHMS: features.rhythm}
    kinds |= {"Power above 35 Hz": features.power[FAST]} if FAST in features.power else {}
    chance = 1 / len(design.trials.classes)
    maps = {
        name: 100 * (np.array([accuracy(design, v).mean() for v in values.swapaxes(0, 1)]) - chance)
        for name, values in kinds.items()
    }
    figure = scalp_maps(maps, design.trials.channels, "Points above chance", 3, signed=True)
    caption = "A probe for each electrode. Imagery shows in the rhythms, around C3, Cz and C4."
    return [Plot("scalp", "Over the scalp", caption, figure)] if figure else []


def losses(drops: dict[str, Drop]) -> Plot:
    figure, axes = style.single(height=0.8 + 0.22 * len(drops))
    for row, drop in enumerate(drops.values()):
        colour = style.COLOURS[1] if drop.is_clear else style.GREY
        axes.plot(100 * (drop.intact - drop.without), row, "o", color=colour)
        if drop.interval:
            axes.plot(100 * np.array(drop.interval), [row, row], color=colour)
    axes.axvline(0, color=style.GREY, linewidth=0.6)
    axes.set_yticks(range(len(drops)), list(drops))
    axes.set(xlabel="Points of accuracy lost without it", ylim=(len(drops) - 0.5, -0.5))
    return Plot("losses", "What the decoders need", "Lines are 95% intervals.", figure)


def _chance(axes: Axes, design: Design) -> None:
    level = 100 / len(design.trials.classes)
    axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":", label="Chance")
