"""Find faults in an EEG signal, such as flat channels, whichever file or data set it came from.

They are a wrong unit, a large offset, flat channels, missing samples, and jumps where two pieces
of a recording were joined. A note from this module starts in lower case, because the caller puts
the recording's name before it.
"""

from collections.abc import Sequence

import numpy as np

from mi_lightning.config.preprocess import StepSettings
from mi_lightning.errors import format_list

PLAUSIBLE_MICROVOLTS = (0.2, 2000.0)
_TYPICAL_MICROVOLTS = 20
# An offset is large if it exceeds both this voltage and this multiple of the amplitude.
_LARGE_OFFSET_MICROVOLTS = 200.0
_LARGE_OFFSET_RATIO = 5
# The amplitude is measured on short excerpts of the signal.
_EXCERPT_SAMPLES = 256
_MIN_EXCERPTS, _MAX_EXCERPTS = 16, 64  # for each channel
_TOTAL_EXCERPTS = 1024  # over all channels, as far as those limits allow


def amplitude_and_offset(signal: np.ndarray, rows: list[int] | None = None) -> tuple[float, float]:
    """Estimate a signal's typical amplitude and offset.

    Both are medians over short excerpts of each channel, so drift and artefacts hardly affect them.

    Args:
        signal: A continuous signal (channel, time), or trials (trial, channel, time).
        rows: The channels to measure. By default, all are measured.

    Returns:
        The standard deviation and the absolute mean, in the signal's unit. Both are zero if every
        excerpt is flat or has missing samples.
    """
    excerpts = _take_excerpts(signal, rows)
    length = excerpts.shape[-1]
    with np.errstate(invalid="ignore", over="ignore"):
        is_usable = np.isfinite(excerpts).all(axis=-1) & (np.ptp(excerpts, axis=-1) > 0)
        if not is_usable.any():
            return 0.0, 0.0
        # An amplifier's first sample can be far off, so the highest and lowest 1% are left out.
        n_trimmed = min(max(length // 100, 1), (length - 2) // 2)
        trimmed = np.sort(excerpts[is_usable].astype(np.float64))[:, n_trimmed : length - n_trimmed]
        return float(np.median(trimmed.std(axis=-1))), float(np.median(abs(trimmed.mean(axis=-1))))


def _take_excerpts(signal: np.ndarray, rows: list[int] | None) -> np.ndarray:
    """Return short excerpts that are spread evenly over the signal, as (excerpt, channel, time).

    `rows` has the indices of the channels to keep. None keeps all channels.
    """
    length = min(signal.shape[-1], _EXCERPT_SAMPLES)
    if signal.ndim == 3:
        trial_step = max(len(signal) // _MAX_EXCERPTS, 1)
        excerpts = signal[::trial_step, :, :length]
    else:
        n_channels = len(rows) if rows else signal.shape[0]
        n_excerpts = np.clip(_TOTAL_EXCERPTS // max(n_channels, 1), _MIN_EXCERPTS, _MAX_EXCERPTS)
        starts = np.linspace(0, signal.shape[-1] - length, n_excerpts).astype(int)
        excerpts = np.stack([signal[:, start : start + length] for start in starts])
    return excerpts if rows is None else excerpts[:, rows]


def is_plausible(microvolts: float) -> bool:
    """Return whether EEG could have this amplitude, which is a standard deviation in microvolts."""
    lowest, highest = PLAUSIBLE_MICROVOLTS
    return lowest <= microvolts <= highest


def amplitude_notes(signal: np.ndarray, steps: Sequence[StepSettings]) -> list[str]:
    """Return a note if the signal's unit seems wrong, or if no filter removes its large offset.

    Args:
        signal: The unfiltered signal in microvolts, (channel, time) or (trial, channel, time).
        steps: The preprocessing steps that will run on the continuous signal.

    Returns:
        One note, or an empty list if the signal looks right.
    """
    amplitude, offset = amplitude_and_offset(signal)
    if amplitude and not is_plausible(amplitude):
        # Units differ by powers of 1,000, so the nearest such power is the likely mistake.
        exponent = max(round(abs(np.log10(amplitude / _TYPICAL_MICROVOLTS)) / 3), 1)
        direction = "large" if amplitude > _TYPICAL_MICROVOLTS else "small"
        return [
            f"the amplitude is about {amplitude:.1g} µV, which is roughly {1000**exponent:,} times "
            f"too {direction} for EEG. Check that data.unit is the unit in which the signal is "
            "stored."
        ]
    has_highpass = any(step["name"] in ("bandpass", "highpass") for step in steps)
    if offset > max(_LARGE_OFFSET_MICROVOLTS, _LARGE_OFFSET_RATIO * amplitude) and not has_highpass:
        return [
            "the signal has a large offset, and no high-pass step removes it. A model may then "
            "learn the offset's drift instead of the imagery. Put highpass or bandpass at the "
            "start of the preprocess list."
        ]
    return []


def flat_channel_notes(
    is_flat: np.ndarray, channels: Sequence[str], locations: Sequence[str]
) -> list[str]:
    """Return up to two notes: on channels that are flat in all trials, and in only some trials.

    Args:
        is_flat: Whether each channel is constant in each trial, (trial, channel).
        channels: The channels' names.
        locations: Where each trial is in its recording, such as "12 s" or "trial 3".
    """
    names = np.array(channels)
    notes = []
    always_flat = is_flat.all(axis=0)
    if always_flat.any():
        notes.append(
            f"these channels are flat in every trial: {format_list(names[always_flat])}. To "
            "exclude them, list only the other channels in data.channels."
        )
    sometimes_flat = is_flat & ~always_flat
    affected_trials = np.flatnonzero(sometimes_flat.any(axis=1)).tolist()
    affected = [locations[trial] for trial in affected_trials]
    if affected:
        notes.append(
            f"these channels are flat in {len(affected)} trial(s): "
            f"{format_list(names[sometimes_flat.any(axis=0)])}. This happens at "
            f"{format_list(affected, 5)}. No trial is dropped for this reason."
        )
    return notes


def missing_samples_note(is_missing: np.ndarray, channels: Sequence[str], sfreq: float) -> str:
    """Return a note with the number of missing samples, their channels, and one example.

    Args:
        is_missing: Whether each sample is NaN or infinite, (channel, time) or
            (trial, channel, time). At least one sample must be missing.
        channels: The channels' names.
        sfreq: The sampling rate in Hz.
    """
    first = np.unravel_index(is_missing.argmax(), is_missing.shape)
    location = f"{channels[int(first[-2])]} at {first[-1] / sfreq:g} s"
    if is_missing.ndim == 3:
        location += f" of trial {first[0] + 1}"
    is_affected = is_missing.any(axis=-1).reshape(-1, len(channels)).any(axis=0)
    affected = np.array(channels)[is_affected]
    n_missing = is_missing.sum()
    if n_missing == 1:
        return f"1 sample is NaN or infinite. It is in {location}."
    return (
        f"{n_missing} samples of {format_list(affected, 8)} are NaN or infinite. One of them is in "
        f"{location}."
    )


def find_jumps(signal: np.ndarray, gaps: Sequence[float], sfreq: float) -> list[int]:
    """Find the gaps at which the signal jumps so far that a filter's output would oscillate.

    A gap is a jump if, in some channel, the change between two neighbouring samples is larger than
    both the channel's range in the second before the gap and its range in the second after.

    Args:
        signal: The continuous signal, (channel, time).
        gaps: The times in seconds at which two pieces of signal were joined.
        sfreq: The sampling rate in Hz.

    Returns:
        The index of the first sample after each jump, in ascending order.
    """
    one_second = max(round(sfreq), 1)
    jumps = set()
    for gap in gaps:
        # Formats differ by a sample in where they mark a join, so four samples are searched.
        first = max(round(gap * sfreq) - 2, 0)
        changes = np.nan_to_num(abs(np.diff(signal[:, first : first + 4].astype(float))))
        if not changes.size:
            continue
        steepest = int(changes.max(axis=0).argmax())
        join = first + steepest + 1
        range_before = np.ptp(signal[:, max(join - one_second, 0) : join], axis=1)
        range_after = np.ptp(signal[:, join : join + one_second], axis=1)
        if (changes[:, steepest] > np.fmax(range_before, range_after)).any():
            jumps.add(join)
    return sorted(jumps)


def interpolate_missing(signal: np.ndarray) -> np.ndarray:
    """Replace NaN and infinite samples by straight lines, so that a filter does not spread them.

    Args:
        signal: An array (..., time), which is not changed.

    Returns:
        An array of the same shape. A channel with no finite sample becomes zero.
    """
    if np.isfinite(signal).all():
        return signal
    rows = signal.reshape(-1, signal.shape[-1]).copy()
    for row in rows:
        known = np.flatnonzero(np.isfinite(row))
        if len(known) == 0:
            row[:] = 0
        elif len(known) < len(row):
            row[:] = np.interp(np.arange(len(row)), known, row[known])
    return rows.reshape(signal.shape)
