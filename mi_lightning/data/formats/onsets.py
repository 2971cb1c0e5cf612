"""Events' onsets in seconds, from samples, milliseconds or a clock's time stamps."""

import re

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.errors import UserError

_SAYS = {
    "ms": re.compile(r"(?i)(^|[\W_])(ms|msec|millis\w*)\W*$|^mrk\.time$"),
    "s": re.compile(r"(?i)(^|[\W_])(s|secs?|seconds)\W*$"),
    "samples": re.compile(r"(?i)sampl|index|idx|pos|frame"),
}


def in_seconds(
    onsets: np.ndarray, name: str, first: int, content: Content, config: Files, origin: object
) -> np.ndarray:
    """`first` is the number of the first sample. What is inferred goes into the notes."""
    sfreq = config.sfreq or content.sfreq
    if not sfreq or not len(onsets):  # with no rate, the file is refused later
        return onsets
    readings = {"s": onsets, "samples": (onsets - first) / sfreq, "ms": onsets / 1000}
    if config.onset_unit:
        content.used.add("onset_unit")
        return readings[config.onset_unit]
    stamps, length = content.clock, content.signal.shape[-1] / sfreq
    unit = next((unit for unit, form in _SAYS.items() if form.search(name)), None)
    if stamps is not None and unit != "samples":
        for factor in (1, 1e3, 1e-3) if stamps[0] > 1e9 else (1,):  # since 1970, in s or ms
            if _are_stamps(factor * onsets, name, stamps, length):
                content.notes.append(f"the onsets in '{name}' are matched to the signal's clock.")
                return _on_clock(factor * onsets, stamps, sfreq)
    timely = re.search("(?i)time", name) or (np.any(onsets % 1) and "latency" not in name.lower())
    units = [unit] if unit else ["s", *(["ms", "samples"] if timely else ["samples", "ms"])]
    fitting = (
        each
        for share in (0.9, 0.5)  # a recording may be cut short
        for each in units
        if np.mean(readings[each] <= length) >= share
        if each != "ms" or unit or _spread(readings[each], length)
    )
    if not (unit := next(fitting, None)):
        raise UserError(
            f"{origin}: the onsets in '{name}' run from {onsets.min():.13g} to "
            f"{onsets.max():.13g}, but the signal lasts {length:g} s. Give them from its start, "
            "and set data.onset_unit to s, ms or samples."
        )
    if (name, unit) not in (("onset", "s"), ("events", "samples")):
        said = {"s": "seconds", "ms": "milliseconds", "samples": f"samples from {first}"}[unit]
        content.notes.append(f"the onsets in '{name}' are read as {said} (data.onset_unit).")
    return readings[unit]


def _are_stamps(onsets: np.ndarray, name: str, stamps: np.ndarray, length: float) -> bool:
    """A clock that starts near zero holds any small number, so the name and span must fit too."""
    if np.mean((stamps[0] <= onsets) & (onsets <= stamps[-1])) <= 0.5:
        return False
    is_absolute = stamps[0] > max(np.ptp(stamps), length)
    is_timely = "time" in name.lower() and np.ptp(onsets) > 0.55 * np.ptp(stamps)
    return bool(is_absolute or is_timely)


def _spread(seconds: np.ndarray, length: float) -> bool:
    """Samples that are mistaken for milliseconds crowd into the start."""
    return len(seconds) < 4 or seconds.max() > 0.55 * length


def _on_clock(onsets: np.ndarray, stamps: np.ndarray, sfreq: float) -> np.ndarray:
    """The nearest sample. An event outside the recording, or in a pause, is put before it."""
    stamps = np.maximum.accumulate(stamps)
    after = np.searchsorted(stamps, onsets).clip(1, len(stamps) - 1)
    nearest = after - (onsets - stamps[after - 1] < stamps[after] - onsets)
    second = np.median(np.diff(stamps[:: max(round(sfreq), 1)])) if len(stamps) > sfreq else np.inf
    return np.where(abs(stamps[nearest] - onsets) > second / 4, -1e3, nearest / sfreq)
