"""From the samples of a trigger channel to its markers."""

from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, Marker, column_markers
from mi_lightning.errors import listing

_PORT = 256  # most triggers come through a port of eight lines
_GDF_TRIAL_START = 768  # GDF's cues are this plus 1 to 4


def trigger_markers(codes: np.ndarray, name: str, content: Content, config: Files) -> list[Marker]:
    """The markers of a trigger channel. What is mended goes into the content's notes.

    Args:
        codes: The channel's samples, as integers.
        name: The channel's name.
        content: The recording that has the channel.
        config: Its `events` may ask for codes as they are stored.
    """
    sfreq = content.sfreq or 1.0
    _, values, lengths = _runs(codes)
    resting = _resting_bits(values, lengths, sfreq)
    changed = map(str, np.unique(values[resting != 0]))
    asked_as_stored = any(fnmatchcase(code, entry) for code in changed for entry in config.markers)
    if resting.any() and not asked_as_stored:
        codes = np.repeat(values & ~resting, lengths)
        levels = listing(np.unique(resting[resting != 0]), 5)
        content.notes.append(
            f"{name} rests at {levels} between its pulses, so that is taken off their codes."
        )
    n_edges = _clear_edges(codes)
    if n_edges:
        content.notes.append(
            f"{name} passes through another code as it rises or falls, {n_edges} time(s). "
            "Those are no markers."
        )
    return [m for m in column_markers(codes, sfreq) if m.text != "0" or config.named("labels")]


def _runs(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first sample, the code and the length of each unbroken run of one code."""
    starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1]
    return starts, codes[starts], np.diff(np.r_[starts, len(codes)])


def _resting_bits(values: np.ndarray, lengths: np.ndarray, sfreq: float) -> np.ndarray:
    """For each run, the bits of lines that are high even while no trigger is sent.

    A resting level is one that pulses add their bits to, and then return to. To tell it from a
    held label, it must lie above the port's lines, or carry short pulses of several codes.
    """
    before, own, after = values[:-2], values[1:-1], values[2:]
    short_codes = defaultdict(set)
    levels = {0}
    for run in np.flatnonzero((before == after) & (own & before == before)):
        level = int(before[run])
        if lengths[run + 1] < 0.25 * sfreq < lengths[run]:
            short_codes[level].add(own[run])
        if (level % _PORT == 0 and level != _GDF_TRIAL_START) or len(short_codes[level]) > 1:
            levels.add(level)
    at_rest = np.isin(values, list(levels))
    latest = np.maximum.accumulate(np.where(at_rest, np.arange(len(values)), at_rest.argmax()))
    resting = np.where(at_rest[latest], values[latest], 0)
    return np.where(values & resting == resting, resting, 0)


def _clear_edges(codes: np.ndarray) -> int:
    """A port's lines do not switch at once, so 3 can be 1 for a sample on its way to or from 0."""
    starts, values, lengths = _runs(codes)
    before, own, after = values[:-2], values[1:-1], values[2:]
    pulse, held = before | after, np.where(before, lengths[:-2], lengths[2:])
    is_part = (own != 0) & (own & pulse == own) & ((before == 0) | (after == 0))
    edges = 1 + np.flatnonzero(is_part & (lengths[1:-1] <= 2) & (held > 2))
    for edge in edges:
        codes[starts[edge] : starts[edge + 1]] = 0
    return len(edges)
