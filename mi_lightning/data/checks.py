"""What can be wrong with a signal from any source."""

from collections.abc import Sequence

import numpy as np

from mi_lightning.config.preprocess import StepSettings
from mi_lightning.errors import listing

PLAUSIBLE_MICROVOLTS = (0.2, 2000.0)
_LARGE_OFFSET_MICROVOLTS = 200.0


def amplitude_and_offset(signal: np.ndarray, rows: list[int] | None = None) -> tuple[float, float]:
    """The typical amplitude (standard deviation) and offset, unmoved by drift and artefacts."""
    length = min(signal.shape[-1], 256)
    if signal.ndim == 3:
        pieces = signal[:: max(len(signal) // 64, 1), :, :length]
    else:
        n_pieces = np.clip(
            1024 // max(len(rows) if rows else signal.shape[0], 1), 16, 64
        )  # of each channel
        starts = np.linspace(0, signal.shape[-1] - length, n_pieces).astype(int)
        pieces = np.stack([signal[:, start : start + length] for start in starts])
    pieces = pieces if rows is None else pieces[:, rows]
    with np.errstate(invalid="ignore", over="ignore"):
        alive = np.isfinite(pieces).all(axis=-1) & (np.ptp(pieces, axis=-1) > 0)
        if not alive.any():
            return 0.0, 0.0
        # An amplifier's first sample can be wild, so each piece's extremes are left out.
        extremes = min(max(length // 100, 1), (length - 2) // 2)
        kept = np.sort(pieces[alive].astype(np.float64))[:, extremes : length - extremes]
        return float(np.median(kept.std(axis=-1))), float(np.median(abs(kept.mean(axis=-1))))


def is_plausible(microvolts: float) -> bool:
    return PLAUSIBLE_MICROVOLTS[0] <= microvolts <= PLAUSIBLE_MICROVOLTS[1]


def level_notes(signal: np.ndarray, steps: Sequence[StepSettings]) -> list[str]:
    amplitude, offset = amplitude_and_offset(signal)
    if amplitude and not is_plausible(amplitude):
        thousands = max(round(abs(np.log10(amplitude / 20)) / 3), 1)
        return [
            f"the amplitude is about {amplitude:.1g} µV, some {1000**thousands:,} times too "
            f"{'large' if amplitude > 20 else 'small'} for EEG. Check its unit (data.unit)."
        ]
    filtered = any(step["name"] in ("bandpass", "highpass") for step in steps)
    if offset > max(_LARGE_OFFSET_MICROVOLTS, 5 * amplitude) and not filtered:
        return [
            "the signal has a large offset, and no high-pass step removes it. A model may learn "
            "its drift: start preprocess with highpass or bandpass."
        ]
    return []


def flat_notes(flat: np.ndarray, channels: Sequence[str], places: Sequence[str]) -> list[str]:
    """`flat` is (trial, channel), and `places` says where each trial is."""
    always, names = flat.all(axis=0), np.array(channels)
    notes = []
    if always.any():
        notes.append(f"flat in every trial: {listing(names[always])}. See data.channels.")
    sometimes = flat & ~always
    if len(trials := np.flatnonzero(sometimes.any(axis=1))):
        notes.append(
            f"flat in {len(trials)} trial(s): {listing(names[sometimes.any(axis=0)])}, "
            f"at {listing((places[trial] for trial in trials.tolist()), 5)}."
        )
    return notes


def describe_missing(missing: np.ndarray, channels: Sequence[str], sfreq: float) -> str:
    *trial, row, sample = np.unravel_index(missing.argmax(), missing.shape)
    affected = np.array(channels)[missing.any(axis=-1).reshape(-1, len(channels)).any(axis=0)]
    where = f"{sample / sfreq:g} s" + (f" of trial {trial[0] + 1}" if trial else "")
    return (
        f"{missing.sum()} sample(s) of {listing(affected, 8)} are NaN or infinite, "
        f"such as {channels[int(row)]} at {where}"
    )


def jumps(signal: np.ndarray, gaps: Sequence[float], sfreq: float) -> list[int]:
    """The first samples after those gaps at which a filter would ring.

    There some channel moves further in one sample than it does in the second on either side.

    Args:
        signal: (channel, time).
        gaps: The seconds at which stretches of signal were put end to end.
        sfreq: The rate in Hz.
    """
    found, second = set(), max(round(sfreq), 1)
    for gap in gaps:
        # Formats differ by a sample in where they mark a join.
        first = max(round(gap * sfreq) - 2, 0)
        steps = np.nan_to_num(abs(np.diff(signal[:, first : first + 4].astype(float))))
        if not steps.size:
            continue
        offset = int(steps.max(axis=0).argmax())
        join = first + offset + 1
        before, after = signal[:, max(join - second, 0) : join], signal[:, join : join + second]
        if (steps[:, offset] > np.fmax(np.ptp(before, axis=1), np.ptp(after, axis=1))).any():
            found.add(join)
    return sorted(found)


def bridged(signal: np.ndarray) -> np.ndarray:
    """Missing samples replaced by straight lines, so that a filter does not spread them."""
    if np.isfinite(signal).all():
        return signal
    rows = signal.reshape(-1, signal.shape[-1]).copy()
    for row in rows:
        known = np.flatnonzero(np.isfinite(row))
        if len(known) < len(row):
            row[:] = np.interp(np.arange(len(row)), known, row[known]) if len(known) else 0
    return rows.reshape(signal.shape)
