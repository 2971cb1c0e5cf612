"""This module converts event onsets to seconds, from samples, milliseconds or time stamps."""

import re

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.errors import UserError

_UNIT_IN_NAME = {
    "ms": re.compile(r"(?i)(^|[\W_])(ms|msec|millis\w*)\W*$|^mrk\.time$"),
    "s": re.compile(r"(?i)(^|[\W_])(s|secs?|seconds)\W*$"),
    "samples": re.compile(r"(?i)sampl|index|idx|pos|frame"),
}
_STANDARD_NAMES = (("onset", "s"), ("events", "samples"))  # BIDS and MNE define these units.
_MIN_COVERAGE = 0.55  # Real events spread over more than this share of a recording.
_BEFORE_RECORDING = -1e3  # An event with this onset in seconds gives no trial.


def onsets_in_seconds(
    onsets: np.ndarray,
    name: str,
    first_sample: int,
    content: Content,
    config: Files,
    origin: object,
) -> np.ndarray:
    """Convert event onsets to seconds from the start of the signal.

    Args:
        onsets: The onsets as the file stores them.
        name: The name of their column or variable, which may include the unit.
        first_sample: 0 or 1, depending on where the file starts to count samples.
        content: The recording. A note is added to it if the unit is inferred.
        config: The data settings. If `onset_unit` is set, nothing is inferred.
        origin: The file's name, for messages.

    Returns:
        The seconds. If the sampling rate is unknown, the onsets are returned as they are, and the
        file is refused later.

    Raises:
        UserError: If no unit puts most of the onsets inside the signal.
    """
    sfreq = config.sfreq or content.sfreq
    if not sfreq or not len(onsets):
        return onsets
    seconds_by_unit = {"s": onsets, "samples": (onsets - first_sample) / sfreq, "ms": onsets / 1000}
    if config.onset_unit:
        content.used_settings.add("onset_unit")
        return seconds_by_unit[config.onset_unit]

    duration = content.signal.shape[-1] / sfreq
    stated_unit = next((unit for unit, form in _UNIT_IN_NAME.items() if form.search(name)), None)
    timestamps = content.timestamps
    if timestamps is not None and stated_unit != "samples":
        # Times since 1970 may be in seconds in the onsets but in milliseconds in the time stamps,
        # or the reverse.
        factors = (1, 1e3, 1e-3) if timestamps[0] > 1e9 else (1,)
        for factor in factors:
            if _are_timestamps(factor * onsets, name, timestamps, duration):
                content.notes.append(
                    f"the onsets in '{name}' seem to be clock times, so they are matched to the "
                    "signal's time stamps. If they count from the start of the signal instead, set "
                    "data.onset_unit to s, ms or samples. That setting turns off the matching."
                )
                return _match_to_timestamps(factor * onsets, timestamps, sfreq)

    candidates = [stated_unit] if stated_unit else _likely_units(onsets, name)
    unit = _first_unit_that_fits({unit: seconds_by_unit[unit] for unit in candidates}, duration)
    if not unit:
        raise UserError(
            f"{origin}: the onsets in '{name}' range from {onsets.min():.13g} to "
            f"{onsets.max():.13g}, which does not fit a signal of {duration:g} s. Save the onsets "
            "so that they count from the start of the signal, and set data.onset_unit to s, ms or "
            "samples."
        )
    # No note is needed where a standard defines the unit, as BIDS does for `onset` in seconds.
    if (name, unit) not in _STANDARD_NAMES:
        in_words = {
            "s": "seconds",
            "ms": "milliseconds",
            "samples": f"sample numbers, counted from {first_sample}",
        }
        content.notes.append(
            f"the onsets in '{name}' are read as {in_words[unit]}. If that is wrong, set "
            "data.onset_unit to s, ms or samples."
        )
    return seconds_by_unit[unit]


def _likely_units(onsets: np.ndarray, name: str) -> list[str]:
    """Return the possible units of `onsets`, the likeliest first, when `name` includes no unit."""
    # Seconds are always tried first. Milliseconds come before samples if the values seem to be
    # times: the name says so, or they have fractions. EEGLAB's "latency" is an exception, because
    # it counts samples and can still have fractions.
    fractions_suggest_times = np.any(onsets % 1) and "latency" not in name.lower()
    if re.search("(?i)time", name) or fractions_suggest_times:
        return ["s", "ms", "samples"]
    return ["s", "samples", "ms"]


def _first_unit_that_fits(seconds_by_unit: dict[str, np.ndarray], duration: float) -> str | None:
    """Return the first unit that puts most onsets inside a signal of `duration` seconds, or None.

    `seconds_by_unit` maps each possible unit to the onsets, converted from that unit to seconds.
    """
    is_guess = len(seconds_by_unit) > 1
    for required_share in (0.9, 0.5):  # The lower share allows for a recording that was cut short.
        for unit, seconds in seconds_by_unit.items():
            # Dividing by 1000 makes almost any numbers small enough to fit. So milliseconds are
            # guessed only if the onsets then also reach into the later part of the signal.
            if unit == "ms" and is_guess and not _covers_recording(seconds, duration):
                continue
            if np.mean(seconds <= duration) >= required_share:
                return unit
    return None


def _covers_recording(seconds: np.ndarray, duration: float) -> bool:
    """Return whether the last onset is late enough in a signal that lasts `duration` seconds.

    Sample numbers that are wrongly read as milliseconds put all onsets near the start. Fewer than
    four onsets are too few to judge, so the result is then True.
    """
    return len(seconds) < 4 or seconds.max() > _MIN_COVERAGE * duration


def _are_timestamps(
    onsets: np.ndarray, variable_name: str, timestamps: np.ndarray, duration: float
) -> bool:
    """Return whether the onsets are times on the same clock as the signal's `timestamps`.

    Most onsets must be between the first and the last time stamp. If the clock starts near zero,
    that can happen by chance. In that case the name of the onsets' variable or column must also
    contain "time", and the onsets must spread over most of the recording.
    """
    if np.mean((timestamps[0] <= onsets) & (onsets <= timestamps[-1])) <= 0.5:
        return False
    clock_is_absolute = timestamps[0] > max(np.ptp(timestamps), duration)
    covers_clock = np.ptp(onsets) > _MIN_COVERAGE * np.ptp(timestamps)
    return bool(clock_is_absolute or ("time" in variable_name.lower() and covers_clock))


def _match_to_timestamps(onsets: np.ndarray, timestamps: np.ndarray, sfreq: float) -> np.ndarray:
    """Find the sample nearest in time to each onset, and return its seconds from the first sample.

    An onset outside the recording, or in a pause, gets the large negative time `_BEFORE_RECORDING`,
    so that no trial is cut for it.
    """
    timestamps = np.maximum.accumulate(timestamps)
    after = np.searchsorted(timestamps, onsets).clip(1, len(timestamps) - 1)
    previous_is_nearer = onsets - timestamps[after - 1] < timestamps[after] - onsets
    nearest = np.where(previous_is_nearer, after - 1, after)
    # The unit of the time stamps is unknown, so measure how far they advance in one second. In a
    # signal shorter than a second that is impossible, and every onset is accepted.
    max_distance = np.inf
    if len(timestamps) > sfreq:
        one_per_second = timestamps[:: max(round(sfreq), 1)]
        units_per_second = np.median(np.diff(one_per_second))
        max_distance = units_per_second / 4  # This is a quarter of a second.
    has_no_sample = abs(timestamps[nearest] - onsets) > max_distance
    return np.where(has_no_sample, _BEFORE_RECORDING, nearest / sfreq)
