"""This module turns the samples of a trigger channel into markers, and corrects common faults."""

from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import MAX_PULSE_SECONDS, Content, Marker, column_markers
from mi_lightning.errors import format_list

_N_8_BIT_CODES = 256  # Most triggers come through a port with eight lines.
_GDF_TRIAL_START = 768  # GDF's cue codes are this plus 1 to 4.
_MAX_GLITCH_SAMPLES = 2


def trigger_markers(codes: np.ndarray, name: str, content: Content, config: Files) -> list[Marker]:
    """Make markers from a trigger channel, after correcting two common faults.

    Some channels rest at a value other than 0 between their pulses. The bits of that resting level
    are removed from the codes, so 256, 257, 256 becomes 0, 1, 0. A glitch, which is a wrong code
    for a sample or two at the edge of a pulse, is ignored.

    Args:
        codes: The channel's samples, as integers. They may be changed in place.
        name: The channel's name.
        content: The channel's recording. A note is added to it for each correction.
        config: The data settings. If `data.events` lists a code as it is stored (257 in the
            example), the resting level is not removed.

    Returns:
        The markers. Those with the code 0 are left out, unless the user chose this channel in
        `data.label_column`, where 0 may be a class.
    """
    sfreq = content.sfreq or 1.0
    # Split the channel into spans of equal samples. `span_levels` has the resting level to remove
    # from each span, because that level may change during the recording.
    _, span_codes, span_lengths = _run_length_encode(codes)
    span_levels = _resting_level_per_span(span_codes, span_lengths, sfreq)
    has_level = span_levels != 0
    codes_that_would_change = map(str, np.unique(span_codes[has_level]))
    codes_in_config = config.markers  # These are the codes in `data.events`. They may be patterns.
    is_requested_as_stored = any(
        fnmatchcase(code, entry) for code in codes_that_would_change for entry in codes_in_config
    )
    if has_level.any() and not is_requested_as_stored:
        corrected_span_codes = span_codes & ~span_levels  # This clears the bits of the level.
        codes = np.repeat(corrected_span_codes, span_lengths)
        levels = format_list(np.unique(span_levels[has_level]), 5)
        content.notes.append(
            f"the trigger channel {name} rests at {levels} between its pulses, instead of at 0. "
            "That value is subtracted from the code of each pulse. In data.events, write the codes "
            "as they are after this subtraction."
        )
    n_glitches = _clear_glitches(codes)
    if n_glitches:
        content.notes.append(
            f"the channel {name} briefly shows a wrong code at the start or end of a pulse. This "
            f"happens {n_glitches} time(s). The wrong codes are ignored, so nothing needs to be "
            "done."
        )
    markers = column_markers(codes, sfreq)
    if config.variable_for("labels"):  # This is `data.label_column` or `data.variables.labels`.
        return markers
    return [marker for marker in markers if marker.text != "0"]


def _run_length_encode(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split `codes` into spans of equal values, and return their starts, values and lengths.

    For example, [0, 0, 5, 0] returns the starts [0, 2, 3], the values [0, 5, 0] and the lengths [2,
    1, 1].
    """
    starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1]
    return starts, codes[starts], np.diff(np.r_[starts, len(codes)])


def _resting_level_per_span(values: np.ndarray, lengths: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the resting level to subtract from each span of a trigger channel, or 0 for none.

    The resting level is the channel's value while no trigger is sent. A span is a series of samples
    with the same code. `values` and `lengths` are the spans' codes and their lengths in samples.
    For example, the values [256, 257, 256] return [256, 256, 256].
    """
    is_at_rest = np.isin(values, list(_resting_levels(values, lengths, sfreq)))
    if not is_at_rest.any():
        return np.zeros_like(values)
    # Each span takes the level of the latest span at rest, or else of the first span at rest. For
    # example, if the spans 1 and 3 of five are at rest, the indices are [1, 1, 1, 3, 3].
    first_rest_index = is_at_rest.argmax()
    rest_indices = np.where(is_at_rest, np.arange(len(values)), first_rest_index)
    latest_rest_indices = np.maximum.accumulate(rest_indices)
    levels = values[latest_rest_indices]
    # Subtract the level only from a code that has all of the level's bits set. For example, 257
    # (binary 1 0000 0001) has the bit of 256 (1 0000 0000), but 3 (0 0000 0011) does not.
    contains_level = _has_all_bits(values, levels)
    return np.where(contains_level, levels, 0)


def _has_all_bits(codes: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return, element by element, whether every bit that is set in `bits` is set in `codes`."""
    return (codes & bits) == bits


def _resting_levels(values: np.ndarray, lengths: np.ndarray, sfreq: float) -> set[int]:
    """Return the idle values ("resting levels") of a trigger channel. They always include 0.

    A trigger channel stays at an idle value, jumps to a code, and comes back: 256, 257, 256. But a
    channel of class labels can look the same: 1, 3, 1. So the value around such a jump counts as
    idle only in two cases:

    - It is a multiple of 256. Event codes are usually below 256, so it is not a code.
    - The channel stays at it for long, and makes short jumps from it to at least two other values.

    Args:
        values: The channel's samples without repeats. The samples 0, 0, 5, 0 give [0, 5, 0].
        lengths: How many samples each of `values` lasts. In the example, this is [2, 1, 1].
        sfreq: The sampling rate in Hz.
    """
    before, current, after = values[:-2], values[1:-1], values[2:]
    short_pulse_codes_by_level = defaultdict(set)
    levels = {0}
    # A pulse switches on more bits, and then the channel returns to its earlier value.
    is_pulse = (before == after) & _has_all_bits(current, before)
    for index in np.flatnonzero(is_pulse):
        level = int(before[index])
        level_length, pulse_length = lengths[index], lengths[index + 1]
        if pulse_length < MAX_PULSE_SECONDS * sfreq < level_length:
            short_pulse_codes_by_level[level].add(current[index])
        # 768 is a multiple of 256, but in GDF's codes it is a real event: the start of a trial.
        cannot_be_code = level % _N_8_BIT_CODES == 0 and level != _GDF_TRIAL_START
        if cannot_be_code or len(short_pulse_codes_by_level[level]) > 1:
            levels.add(level)
    return levels


def _clear_glitches(codes: np.ndarray) -> int:
    """Set the wrong codes at the edges of pulses to 0 in place, and return how many there were.

    The bits of a trigger port do not all switch at the same moment. So a pulse with the code 3 can
    be recorded as 0, 1, 3, 3, 3, 0, where the 1 is wrong.
    """
    starts, values, lengths = _run_length_encode(codes)
    # Compare each span of equal samples with the span before it and the span after it.
    before, current, after = values[:-2], values[1:-1], values[2:]
    length_before, current_length, length_after = lengths[:-2], lengths[1:-1], lengths[2:]
    # At an edge one neighbour is 0, and the other is the pulse.
    is_at_edge = (before == 0) | (after == 0)
    pulse_is_before = before != 0
    pulse_code = np.where(pulse_is_before, before, after)
    pulse_length = np.where(pulse_is_before, length_before, length_after)
    is_partial_code = (current != 0) & _has_all_bits(pulse_code, current)
    is_brief = (current_length <= _MAX_GLITCH_SAMPLES) & (pulse_length > _MAX_GLITCH_SAMPLES)
    glitches = 1 + np.flatnonzero(is_at_edge & is_partial_code & is_brief)  # `current` starts at 1.
    for glitch in glitches:
        codes[starts[glitch] : starts[glitch + 1]] = 0
    return len(glitches)
