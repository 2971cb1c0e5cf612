"""Draws the figures for checking EEG data before training, as the HTML page of `inspect --out`."""

from pathlib import Path

import numpy as np
from scipy import signal as dsp

from mi_lightning.analysis import style
from mi_lightning.analysis.page import ReportSection, write_page
from mi_lightning.analysis.style import Plot
from mi_lightning.data.trials import Trials

PAGE = "inspection.html"
BANDS = {"Mu": (8.0, 13.0), "Beta": (13.0, 30.0)}
MAX_TRIALS = 300  # The spectra average this many trials per class, spread evenly over the data.
MAX_ROWS = 32  # A figure shows at most this many channels, or this many runs.


def write_inspection(trials: Trials, out: Path) -> None:
    """Write `inspection.html` into `out`, with figures of the trials' signal and labels."""
    frequencies, spectra = class_spectra(trials)
    with style.styled():
        signal = [_plot_traces(trials), _plot_spectra(trials, frequencies, spectra)]
        labels = [_plot_cues(trials), *_plot_band_power(trials, frequencies, spectra)]
        sections = [
            ReportSection("The signal", parts=[*signal]),
            ReportSection("The labels", parts=[*labels]),
        ]
        write_page(out / PAGE, "The data, before preprocessing", list(trials.notes), sections)


def class_spectra(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Compute each class's mean power spectrum with Welch's method.

    Returns:
        The frequencies in Hz, and the spectra as (class, channel, frequency). They are means over
        trials, in decibels relative to 1 µV²/Hz.
    """
    spectra, length = [], min(trials.x.shape[-1], round(trials.sfreq))
    for label in range(len(trials.classes)):
        rows = _evenly_spaced(np.flatnonzero(trials.y == label), MAX_TRIALS)
        frequencies, power = dsp.welch(trials.x[rows], trials.sfreq, nperseg=max(length, 1))
        spectra.append(10 * np.log10(np.maximum(power, 1e-6)).mean(axis=0))
    return frequencies, np.array(spectra)


def _evenly_spaced(items: np.ndarray, limit: int) -> np.ndarray:
    """Return at most `limit` items, evenly spaced from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), limit)).astype(int)]


def _plot_traces(trials: Trials) -> Plot:
    """Plot the signal of the first trial of each class."""
    rows = _evenly_spaced(np.arange(len(trials.channels)), MAX_ROWS)
    first_trials = [int(np.argmax(trials.y == label)) for label in range(len(trials.classes))]
    x = trials.x[first_trials][:, rows]
    x = x - x.mean(axis=-1, keepdims=True)
    # Traces are about six standard deviations apart, rounded to one significant digit.
    typical_std = np.median(x.std(axis=-1))
    exact_gap = 6 * typical_std if typical_std else 1  # A flat signal still needs a gap.
    gap = float(f"{exact_gap:.1g}")
    times, levels = trials.tmin + np.arange(x.shape[-1]) / trials.sfreq, -gap * np.arange(len(rows))
    figure, panels = style.panels(len(x), (3.2, 1 + 0.2 * len(rows)), sharey=True)
    for index, axes in enumerate(panels):
        axes.plot(times, x[index].T + levels, color=style.line(index)["color"], linewidth=0.5)
        axes.set(title=style.wrapped(trials.classes[index]), xlabel="Seconds from the cue")
        axes.set_yticks(levels, [trials.channels[row] for row in rows])
    caption = (
        f"The first trial of each class, in {len(rows)} of {len(trials.channels)} channels. "
        f"Each channel's mean is subtracted. Neighbouring traces are {gap:g} µV apart."
    )
    return Plot("traces", "Traces", caption, figure)


def _plot_spectra(trials: Trials, frequencies: np.ndarray, spectra: np.ndarray) -> Plot:
    """Plot each channel's spectrum, and label the three channels furthest from the median."""
    figure, axes = style.single()
    by_channel = spectra.mean(axis=0)[:, 1:]
    median = np.median(by_channel, axis=0)
    axes.plot(frequencies[1:], by_channel.T, color=style.GREY, linewidth=0.4)
    axes.plot(frequencies[1:], median, color="black", label="Median")
    for index, row in enumerate(np.argsort(-abs(by_channel - median).sum(axis=1))[:3]):
        axes.plot(frequencies[1:], by_channel[row], label=trials.channels[row], **style.line(index))
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB from 1 µV²/Hz)")
    style.legend_below(figure, axes)
    caption = (
        "Each line is one channel's spectrum. The legend lists the channels that are furthest "
        "from the median. A peak from power-line noise should be at 50 or 60 Hz. If that peak is "
        "elsewhere, the sampling rate is wrong."
    )
    return Plot("spectra", "Spectra", caption, figure)


def _plot_cues(trials: Trials) -> Plot:
    """Plot the time of each cue, marked by its class, with a row for each EEG run.

    Times cannot be shown if the trials have no onsets, or if each EEG run has only one trial. Each
    row is then a session, with its trials in the order in which they were read.
    """
    table = trials.table.assign(y=trials.y)
    is_timed = table["onset"].notna().all() and (table.groupby("run").size() > 1).any()
    keys = ["subject", "session", "run"] if is_timed else ["subject", "session"]
    groups = list(table.groupby(keys, sort=False))
    shown = [groups[index] for index in _evenly_spaced(np.arange(len(groups)), MAX_ROWS)]
    figure, axes = style.single(height=1.2 + 0.22 * len(shown))
    for row, (_, cues) in enumerate(shown):
        for label, name in enumerate(trials.classes):
            places = cues.loc[cues["y"] == label, "onset" if is_timed else "trial"]
            plot_style = style.marker(
                label, markersize=3, linestyle="", label=None if row else name
            )
            axes.plot(places, np.full(len(places), row), **plot_style)
    axes.set_yticks(range(len(shown)), [" / ".join(key) for key, _ in shown])
    axes.set(xlabel="Seconds into the recording" if is_timed else "Trial, in the order read")
    axes.set(ylim=(len(shown) - 0.5, -0.5))
    style.legend_below(figure, axes)
    caption = f"Each marker is a cue. Each row is labelled {' / '.join(keys)}. "
    if len(shown) < len(groups):
        caption += f"Only {len(shown)} of the {len(groups)} {keys[-1]}s are shown. "
    caption += (
        "The classes should be mixed in time. If many trials of one class follow each other, a "
        "decoder can recognise the class from slow drift in the signal."
    )
    return Plot("cues", "Cues over time", caption, figure)


def _plot_band_power(trials: Trials, frequencies: np.ndarray, spectra: np.ndarray) -> list[Plot]:
    """Plot each class's mu and beta power per channel, relative to the mean of the classes."""
    plots = []
    for band, (low, high) in BANDS.items():
        inside = (low <= frequencies) & (frequencies < high)
        if not inside.any():
            continue
        power = spectra[..., inside].mean(axis=-1)
        figure, axes = style.single(height=2.4)
        axes.axhline(0, color=style.GREY, linewidth=0.5)
        for label, name in enumerate(trials.classes):
            plot_style = style.marker(label, linestyle="", markersize=4, label=name)
            axes.plot(power[label] - power.mean(axis=0), **plot_style)
        style.name_ticks(axes, list(trials.channels))
        axes.set(ylabel="dB from the classes' mean")
        style.legend_below(figure, axes)
        caption = (
            f"Each class's power from {low:g} to {high:g} Hz, averaged over up to {MAX_TRIALS} "
            f"trials per class from {trials.table['subject'].nunique()} subject(s). Imagining a "
            "hand movement lowers the power on the opposite side of the head: at C4 for the left "
            "hand, and at C3 for the right hand. This figure includes test trials, so do not use "
            "it to choose channels."
        )
        plots.append(Plot(f"{band.lower()}-power", f"{band} power", caption, figure))
    return plots
