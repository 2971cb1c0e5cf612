"""This module finds the sampling rate, and any missing samples, from a column of time stamps."""

import re
import warnings

import numpy as np
import pandas as pd

GAP_SECONDS = 0.25  # A trial that spans a longer gap is dropped.
_COMMON_RATES = np.array([100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048])
_SECONDS_PER_UNIT = {
    "s|secs?|seconds?": 1.0,
    "ms|msec|millis(econds?)?": 1e-3,
    "[u\u03bc]s": 1e-6,
    "ns": 1e-9,
}


def is_unix_time(seconds: float) -> bool:
    """Return whether `seconds`, counted from 1970, is a date between 2001 and 2096."""
    return 1e9 < seconds < 4e9


def timestamps(column: pd.Series) -> np.ndarray:
    """Convert a time column to floats, and interpolate its missing values.

    Args:
        column: Numbers, which keep their unit, or dates and times of day, which become seconds.

    Returns:
        A time stamp for each row.
    """
    is_numeric = column.dtype.kind in "fiu"  # These are floats, integers and unsigned integers.
    if not is_numeric:
        decimal_comma = r"(?<=\d),(?=\d+$)"  # This matches the comma in `12:30:05,25`.
        text = column.astype(str).str.strip().str.replace(decimal_comma, ".", regex=True)
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(text, errors="coerce", utc=True, format="ISO8601")
            elapsed = dates - pd.Timestamp(0, tz="UTC")
            if dates.isna().mean() > 0.5:  # The dates are not ISO, so use only the time of day.
                time_of_day = text.str.extract(r"(\d+:\d+:[\d.]+)")[0]
                elapsed = pd.to_timedelta(time_of_day, errors="coerce")
        column = elapsed.dt.total_seconds()
    column = column.where(np.isfinite(column))
    return column.interpolate(limit_direction="both").to_numpy(float)


def trial_start_in_samples(times: np.ndarray) -> float:
    """Return the position of a trial's first sample, counted in samples from the cue.

    For example, times that start at -0.5 s with 100 samples per second return -50.

    Args:
        times: The time of each of the trial's samples, in any unit.

    Returns:
        A negative number if the trial starts before its cue, or 0 if the times do not show where
        the cue is.
    """
    time_span = np.ptp(times) or np.inf  # Constant times give a start of 0.
    n_steps = len(times) - 1
    # This is the first time, divided by the mean step from one sample to the next.
    start = round(float(times[0] * n_steps / time_span))
    are_sample_numbers = start == 1  # The times are 1, 2, 3 and so on.
    are_clock_times = start >= 1e6  # The times count from a distant moment, such as 1970.
    return 0 if are_sample_numbers or are_clock_times else start


def elapsed_seconds(column: pd.Series) -> np.ndarray | None:
    """Convert a time column to seconds from its first row.

    Args:
        column: The time stamps. Their unit comes from the column's name, or else from the values.

    Returns:
        The seconds, or None for a row counter and for anything else that is not clearly a time.
    """
    times = timestamps(column)
    if len(times) < 2 or not np.isfinite(times).all() or not (np.diff(times) > 0).any():
        return None
    if column.dtype.kind in "fiu":
        unit = _unit_from_name(str(column.name)) or _unit_from_values(times)
    else:
        unit = 1.0  # Dates were converted to seconds.
    return (times - times[0]) * unit if unit else None


def _unit_from_name(name: str) -> float | None:
    """Return the seconds in one unit, if the column's name ends with a unit of time, or else None.

    For example, `time (ms)` returns 0.001.
    """
    for pattern, seconds in _SECONDS_PER_UNIT.items():
        if re.search(rf"(?<![a-z])({pattern})\W*$", name.lower()):
            return seconds
    return None


def _unit_from_values(times: np.ndarray) -> float | None:
    """Guess the unit of `times`, and return it in seconds: 0.001 means milliseconds.

    The result is None if no unit is plausible. For example, values that rise by about 1 in each row
    are probably row numbers.
    """
    for seconds in _SECONDS_PER_UNIT.values():
        if is_unix_time(times[0] * seconds):
            return seconds
    steps = np.diff(times)
    # The longest steps are clipped, so that pauses do not raise the mean.
    mean_step = np.minimum(steps[steps >= 0], np.percentile(steps[steps > 0], 95)).mean()
    if mean_step < 0.05:  # In seconds, this is more than 20 Hz.
        return 1.0
    if 1.5 < mean_step < 20:  # In milliseconds, this is 50 to 667 Hz.
        return 1e-3
    return None


def estimate_rate(times: np.ndarray) -> float | None:
    """Estimate the sampling rate from time stamps.

    Clocks drift and round, so an estimate within 0.5% of a common rate is replaced by that rate.

    Args:
        times: Each sample's time in seconds.

    Returns:
        The rate in Hz, or None if the time stamps jump too often or hardly advance.
    """
    steps = np.diff(times)  # A step is the time from one time stamp to the next.
    steps_without_gaps = steps[abs(steps) <= GAP_SECONDS]
    has_too_many_gaps = len(steps_without_gaps) < 0.9 * len(steps)
    if has_too_many_gaps or steps_without_gaps.sum() <= 0:
        return None
    hardly_advances = np.mean(steps != 0) < 0.02
    if hardly_advances:
        return None
    median = np.median(steps_without_gaps)
    steps_near_median = steps_without_gaps[abs(steps_without_gaps - median) < 0.5 * median]
    # If nearly all steps are alike, the few others are faults, such as one lost row. They are left
    # out. But a wireless headset sends samples in bursts, so all of its uneven steps are averaged.
    are_steps_alike = len(steps_near_median) > 0.9 * len(steps_without_gaps)
    steps_to_average = steps_near_median if are_steps_alike else steps_without_gaps
    measured = 1 / steps_to_average.mean()
    # If this is no common rate, try timing whole bursts (packets). Otherwise keep 4 digits.
    return _common_rate(measured) or _common_rate(_packet_rate(times)) or float(f"{measured:.4g}")


def _common_rate(measured: float) -> float | None:
    """Return the common sampling rate within 0.5% of `measured`, if there is one."""
    nearest = _COMMON_RATES[abs(_COMMON_RATES - measured).argmin()]
    return float(nearest) if abs(measured / nearest - 1) < 0.005 else None


def _packet_rate(times: np.ndarray) -> float:
    """Estimate the sampling rate in Hz from packets of samples, or return 0 if there are none.

    A wireless headset sends several samples at once, so their time stamps are almost equal. The
    rate is measured in a sliding window of whole packets, which moves by one packet at a time. The
    median of those rates is returned, so that one late packet does not change the result.
    """
    steps = np.diff(times)
    packet_starts = np.flatnonzero(steps > 1.5 * steps.mean()) + 1
    packets_per_window = len(packet_starts) // 8  # The window is an eighth of the recording.
    if packets_per_window == 0:
        return 0.0
    # Inside a packet the steps are almost 0. So at least 40% of all steps must be very short.
    if np.percentile(steps, 40) > 0.25 * steps.mean():
        return 0.0
    starts, ends = packet_starts[:-packets_per_window], packet_starts[packets_per_window:]
    return float(np.median((ends - starts) / (times[ends] - times[starts])))


def find_dropouts(times: np.ndarray, sfreq: float) -> list[int]:
    """Find the places where samples were lost.

    A long step between time stamps means that samples were either delayed or lost. After a delay,
    the time stamps soon return to the times that `sfreq` predicts. After a loss, they stay later
    than those times.

    Args:
        times: Each sample's time stamp in seconds, as it was recorded.
        sfreq: The sampling rate in Hz, according to the file.

    Returns:
        The index of the first sample after each loss.
    """
    delays = times - np.arange(len(times)) / sfreq
    steps = np.diff(times)
    # Compare the smallest delay in the 2 s before a long step with the smallest one after it.
    window_samples = max(round(2 * sfreq), 1)
    dropouts: list[int] = []
    for row in (np.flatnonzero(steps > GAP_SECONDS) + 1).tolist():
        previous = dropouts[-1] if dropouts else 0
        before = delays[max(row - window_samples, previous) : row]
        # Delayed samples arrive in a burst, so look past as many samples as fit in the long step.
        n_possibly_delayed = round(steps[row - 1] * sfreq)
        after = delays[row : row + window_samples + n_possibly_delayed]
        if len(after) >= window_samples and after.min() - before.min() > GAP_SECONDS:
            dropouts.append(row)
    return dropouts


def find_jumps(values: np.ndarray) -> np.ndarray:
    """Find where an otherwise regular clock or counter skips ahead or goes back.

    Args:
        values: The clock's or the counter's value in each row.

    Returns:
        The index of the first row after each jump. It is empty if the values are not regular.
    """
    steps = np.diff(values)
    typical = np.median(steps) if len(steps) else 0
    is_jump = abs(steps - typical) > 0.6 * typical
    if typical > 0 and is_jump.mean() < 0.1:
        return np.flatnonzero(is_jump) + 1
    return np.empty(0, int)
