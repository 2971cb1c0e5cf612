"""This module turns the samples of a trigger channel into markers, and corrects common faults."""

from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import PULSE_SECONDS, Content, Marker, column_markers
from mi_lightning.errors import format_list

_PORT_CODES = 256  # Most triggers come through a port with eight lines.
_GDF_TRIAL_START = 768  # GDF's cue codes are this plus 1 to 4.
_MAX_GLITCH_SAMPLES = 2


def trigger_markers(codes: np.ndarray, name: str, content: Content, config: Files) -> list[Marker]:
    """Make markers from a trigger channel, without its resting level and its glitches.

    Args:
        codes: The channel's samples, as integers. They may be changed in place.
        name: The channel's name.
        content: The recording that has the channel. It gets a note for each correction.
        config: The data settings. If `events` names a code as it is stored, the resting level is
            not removed.

    Returns:
        The markers. Code 0 is left out unless the user named the channel of labels.
    """
    sfreq = content.sfreq or 1.0
    _, values, lengths = _run_length_encode(codes)
    resting = _resting_bits(values, lengths, sfreq)
    affected_codes = map(str, np.unique(values[resting != 0]))
    is_requested_as_stored = any(
        fnmatchcase(code, entry) for code in affected_codes for entry in config.markers
    )
    if resting.any() and not is_requested_as_stored:
        codes = np.repeat(values & ~resting, lengths)
        levels = format_list(np.unique(resting[resting != 0]), 5)
        content.notes.append(
            f"the channel {name} rests at {levels} between its pulses. That level is subtracted "
            "from their codes."
        )
    n_glitches = _clear_glitches(codes)
    if n_glitches:
        content.notes.append(
            f"the channel {name} briefly shows another code while a pulse rises or falls. This "
            f"happens {n_glitches} time(s), and those codes are ignored."
        )
    markers = column_markers(codes, sfreq)
    if config.variable_for("labels"):
        return markers
    return [marker for marker in markers if marker.text != "0"]


def _run_length_encode(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first sample, the code and the length of each span in which the code is fixed."""
    starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1]
    return starts, codes[starts], np.diff(np.r_[starts, len(codes)])


def _resting_bits(values: np.ndarray, lengths: np.ndarray, sfreq: float) -> np.ndarray:
    """Return, for each span of one code, the bits that are set even while no trigger is sent.

    `values` and `lengths` are the spans' codes and their lengths in samples.
    """
    is_at_rest = np.isin(values, list(_resting_levels(values, lengths, sfreq)))
    # Each span takes the latest resting level. Spans before the first one take that first one.
    rest_indices = np.where(is_at_rest, np.arange(len(values)), is_at_rest.argmax())
    latest_rest = np.maximum.accumulate(rest_indices)
    resting = np.where(is_at_rest[latest_rest], values[latest_rest], 0)
    return np.where((values & resting) == resting, resting, 0)


def _resting_levels(values: np.ndarray, lengths: np.ndarray, sfreq: float) -> set[int]:
    """Return the codes, including 0, at which the channel rests between pulses.

    A pulse adds its bits to a resting level, and then returns to it. A label that lasts for a
    trial can look the same. So the level must also use only bits above the port's eight lines, or
    carry short pulses of several codes.
    """
    before, current, after = values[:-2], values[1:-1], values[2:]
    pulse_codes = defaultdict(set)
    levels = {0}
    for index in np.flatnonzero((before == after) & ((current & before) == before)):
        level = int(before[index])
        if lengths[index + 1] < PULSE_SECONDS * sfreq < lengths[index]:
            pulse_codes[level].add(current[index])
        is_above_port = level % _PORT_CODES == 0 and level != _GDF_TRIAL_START
        if is_above_port or len(pulse_codes[level]) > 1:
            levels.add(level)
    return levels


def _clear_glitches(codes: np.ndarray) -> int:
    """Set the partial codes at the edges of pulses to 0 in place, and return their number.

    A port's lines do not switch together, so code 3 can show as 1 on its way to or from 0.
    """
    starts, values, lengths = _run_length_encode(codes)
    before, current, after = values[:-2], values[1:-1], values[2:]
    # At an edge one neighbour is 0, and the other is the pulse.
    is_at_edge = (before == 0) | (after == 0)
    pulse_code = before | after
    pulse_length = np.where(before, lengths[:-2], lengths[2:])
    is_partial_code = (current != 0) & ((current & pulse_code) == current)
    is_brief = (lengths[1:-1] <= _MAX_GLITCH_SAMPLES) & (pulse_length > _MAX_GLITCH_SAMPLES)
    glitches = 1 + np.flatnonzero(is_at_edge & is_partial_code & is_brief)
    for glitch in glitches:
        codes[starts[glitch] : starts[glitch + 1]] = 0
    return len(glitches)
