"""What a table's time column says about its sampling rate, and about rows that are missing."""

import re
import warnings

import numpy as np
import pandas as pd

GAP_SECONDS = 0.25  # a trial across a longer gap is dropped
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048])
_SECONDS_IN = {
    "s|secs?|seconds?": 1.0,
    "ms|msec|millis(econds?)?": 1e-3,
    "[u\u03bc]s": 1e-6,
    "ns": 1e-9,
}


def stamps(column: pd.Series) -> np.ndarray:
    """Numbers as they are, and dates as seconds. Holes are filled."""
    if column.dtype.kind not in "fiu":
        text = column.astype(str).str.strip().str.replace(r"(?<=\d),(?=\d+$)", ".", regex=True)
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(text, errors="coerce", utc=True, format="ISO8601")
            since = dates - pd.Timestamp(0, tz="UTC")
            if dates.isna().mean() > 0.5:  # only the time of day matters, however dates are spelt
                since = pd.to_timedelta(text.str.extract(r"(\d+:\d+:[\d.]+)")[0], errors="coerce")
        column = since.dt.total_seconds()
    column = column.where(np.isfinite(column))
    return column.interpolate(limit_direction="both").to_numpy(float)


def first_sample(times: np.ndarray) -> float:
    """Of a trial: samples from its cue, in whichever unit. Counting from 1 is no delay."""
    first = round(float(times[0] * (len(times) - 1) / (np.ptp(times) or np.inf)))
    return first if first != 1 and first < 1e6 else 0


def seconds(column: pd.Series) -> np.ndarray | None:
    """None for a row counter, or for anything else that is not clearly a time."""
    name = str(column.name).lower()
    stated = (v for k, v in _SECONDS_IN.items() if re.search(rf"(?<![a-z])({k})\W*$", name))
    unit = next(stated, 0.0) if column.dtype.kind in "fiu" else 1.0
    times = stamps(column)
    steps = np.diff(times)
    if len(times) < 2 or not np.isfinite(times).all() or not (steps > 0).any():
        return None
    if not unit:
        step = np.minimum(steps[steps >= 0], np.percentile(steps[steps > 0], 95)).mean()
        since_1970 = (u for u in _SECONDS_IN.values() if 1e9 < times[0] * u < 4e9)
        unit = next(since_1970, 1.0 if step < 0.05 else 1e-3 if 1.5 < step < 20 else 0.0)
    return (times - times[0]) * unit if unit else None


def rate(times: np.ndarray) -> float | None:
    """Clocks drift and round, so a rate within 0.5 % of a usual one is that one."""
    steps = np.diff(times)
    regular = steps[abs(steps) <= GAP_SECONDS]
    if len(regular) < 0.9 * len(steps) or regular.sum() <= 0 or np.mean(steps != 0) < 0.02:
        return None
    typical = np.median(regular)
    even = regular[abs(regular - typical) < 0.5 * typical]
    # Rows that arrive in packets have no typical step; otherwise a long step is a lost row.
    measured = 1 / (even if len(even) > 0.9 * len(regular) else regular).mean()
    return _usual(measured) or _usual(_rate_of_packets(times)) or float(f"{measured:.4g}")


def _usual(measured: float) -> float | None:
    nearest = _USUAL_RATES[abs(_USUAL_RATES - measured).argmin()]
    return float(nearest) if abs(measured / nearest - 1) < 0.005 else None


def _rate_of_packets(times: np.ndarray) -> float:
    """The rate of rows that were stamped as they arrived in packets, or else 0.

    It is the median over many spans of whole packets, so that a late packet does not count.
    """
    steps = np.diff(times)
    firsts = np.flatnonzero(steps > 1.5 * steps.mean()) + 1
    if len(firsts) < 8 or np.percentile(steps, 40) > 0.25 * steps.mean():
        return 0.0
    span = len(firsts) // 8
    starts, ends = firsts[:-span], firsts[span:]
    return float(np.median((ends - starts) / (times[ends] - times[starts])))


def dropouts(times: np.ndarray, sfreq: float) -> list[int]:
    """The samples before which others were lost.

    After a stall, the late samples catch up with the clock. After a loss they never do.

    Args:
        times: Each sample's time stamp in seconds, as it was recorded.
        sfreq: The stated rate in Hz.
    """
    delays, steps = times - np.arange(len(times)) / sfreq, np.diff(times)
    found, margin = [0], max(round(2 * sfreq), 1)
    for row in (np.flatnonzero(steps > GAP_SECONDS) + 1).tolist():
        before = delays[max(row - margin, found[-1]) : row]
        after = delays[row : row + margin + round(steps[row - 1] * sfreq)]
        if len(after) >= margin and after.min() - before.min() > GAP_SECONDS:
            found.append(row)
    return found[1:]


def skips(values: np.ndarray) -> np.ndarray:
    """The rows before which an otherwise even clock or counter skips or goes back."""
    steps = np.diff(values)
    typical = np.median(steps) if len(steps) else 0
    uneven = abs(steps - typical) > 0.6 * typical
    return np.flatnonzero(uneven) + 1 if typical > 0 and uneven.mean() < 0.1 else np.empty(0, int)
