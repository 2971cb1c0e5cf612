"""What `inspect --out` draws: what people check by eye before they train."""

from pathlib import Path

import numpy as np
from scipy import signal as dsp

from mi_lightning.analysis import style
from mi_lightning.analysis.page import Section, write_page
from mi_lightning.analysis.style import Plot
from mi_lightning.data.trials import Trials

PAGE = "inspection.html"
BANDS = {"Mu": (8.0, 13.0), "Beta": (13.0, 30.0)}
MOST_TRIALS = 300  # of each class, spread evenly over the data
MOST_ROWS = 32  # channels of traces, or runs of cues


def write_inspection(trials: Trials, out: Path) -> None:
    frequencies, spectra = class_spectra(trials)
    with style.styled():
        signal = [_traces(trials), _spectra(trials, frequencies, spectra)]
        labels = [_cues(trials), *_band_power(trials, frequencies, spectra)]
        sections = [Section("The signal", parts=[*signal]), Section("The labels", parts=[*labels])]
        write_page(out / PAGE, "The data, before preprocessing", list(trials.notes), sections)


def class_spectra(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the mean over trials of decibels from 1 µV²/Hz, as (class, channel, Hz)."""
    spectra, length = [], min(trials.x.shape[-1], round(trials.sfreq))
    for label in range(len(trials.classes)):
        rows = _spread(np.flatnonzero(trials.y == label), MOST_TRIALS)
        frequencies, power = dsp.welch(trials.x[rows], trials.sfreq, nperseg=max(length, 1))
        spectra.append(10 * np.log10(np.maximum(power, 1e-6)).mean(axis=0))
    return frequencies, np.array(spectra)


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).astype(int)]


def _traces(trials: Trials) -> Plot:
    rows = _spread(np.arange(len(trials.channels)), MOST_ROWS)
    firsts = [int(np.argmax(trials.y == label)) for label in range(len(trials.classes))]
    x = trials.x[firsts][:, rows]
    x = x - x.mean(axis=-1, keepdims=True)
    gap = float(f"{6 * np.median(x.std(axis=-1)) or 1:.1g}")
    times, levels = trials.tmin + np.arange(x.shape[-1]) / trials.sfreq, -gap * np.arange(len(rows))
    figure, panels = style.panels(len(x), (3.2, 1 + 0.2 * len(rows)), sharey=True)
    for index, axes in enumerate(panels):
        axes.plot(times, x[index].T + levels, color=style.line(index)["color"], linewidth=0.5)
        axes.set(title=style.wrapped(trials.classes[index]), xlabel="Seconds from the cue")
        axes.set_yticks(levels, [trials.channels[row] for row in rows])
    caption = (
        f"The first trial of each class, in {len(rows)} of {len(trials.channels)} channels, less "
        f"their means. Neighbouring traces are {gap:g} µV apart."
    )
    return Plot("traces", "Traces", caption, figure)


def _spectra(trials: Trials, frequencies: np.ndarray, spectra: np.ndarray) -> Plot:
    figure, axes = style.single()
    each = spectra.mean(axis=0)[:, 1:]
    median = np.median(each, axis=0)
    axes.plot(frequencies[1:], each.T, color=style.GREY, linewidth=0.4)
    axes.plot(frequencies[1:], median, color="black", label="Median")
    for index, row in enumerate(np.argsort(-abs(each - median).sum(axis=1))[:3]):
        axes.plot(frequencies[1:], each[row], label=trials.channels[row], **style.line(index))
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB from 1 µV²/Hz)")
    style.legend_below(figure, axes)
    caption = (
        "Each channel's spectrum; those furthest from the median are named. Mains hum at another "
        "frequency than 50 or 60 Hz means that the sampling rate is wrong."
    )
    return Plot("spectra", "Spectra", caption, figure)


def _cues(trials: Trials) -> Plot:
    table = trials.table.assign(y=trials.y)
    is_timed = table["onset"].notna().all() and (table.groupby("run").size() > 1).any()
    keys = ["subject", "session", "run"] if is_timed else ["subject", "session"]
    groups = list(table.groupby(keys, sort=False))
    shown = [groups[index] for index in _spread(np.arange(len(groups)), MOST_ROWS)]
    figure, axes = style.single(height=1.2 + 0.22 * len(shown))
    for row, (_, cues) in enumerate(shown):
        for label, name in enumerate(trials.classes):
            places = cues.loc[cues["y"] == label, "onset" if is_timed else "trial"]
            look = style.marker(label, markersize=3, linestyle="", label=None if row else name)
            axes.plot(places, np.full(len(places), row), **look)
    axes.set_yticks(range(len(shown)), [" / ".join(key) for key, _ in shown])
    axes.set(xlabel="Seconds into the recording" if is_timed else "Trial, in the order read")
    axes.set(ylim=(len(shown) - 0.5, -0.5))
    style.legend_below(figure, axes)
    caption = (
        f"The cues in {len(shown)} of {len(groups)} {keys[-1]}s, by {' / '.join(keys)}. Where the "
        "classes come in blocks, anything that drifts tells them apart."
    )
    return Plot("cues", "Cues over time", caption, figure)


def _band_power(trials: Trials, frequencies: np.ndarray, spectra: np.ndarray) -> list[Plot]:
    plots = []
    for band, (low, high) in BANDS.items():
        if not (inside := (low <= frequencies) & (frequencies < high)).any():
            continue
        power = spectra[..., inside].mean(axis=-1)
        figure, axes = style.single(height=2.4)
        axes.axhline(0, color=style.GREY, linewidth=0.5)
        for label, name in enumerate(trials.classes):
            look = style.marker(label, linestyle="", markersize=4, label=name)
            axes.plot(power[label] - power.mean(axis=0), **look)
        style.name_ticks(axes, list(trials.channels))
        axes.set(ylabel="dB from the classes' mean")
        style.legend_below(figure, axes)
        caption = (
            f"Each class's power from {low:g} to {high:g} Hz, over up to {MOST_TRIALS} of its "
            f"trials from {trials.table['subject'].nunique()} subject(s). Imagining a hand "
            "lowers it on the other side: at C4 for the left hand, and at C3 for the right. Test "
            "trials are among these, so choose no channels by it."
        )
        plots.append(Plot(f"{band.lower()}-power", f"{band} power", caption, figure))
    return plots
