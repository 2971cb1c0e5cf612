"""Turn one recording into trials: pick its channels, filter, resample, cut, and check the result.

`load.py` calls `cut` for each recording of a data set. A decoder calls it for a new recording too,
so that new trials are prepared exactly as the training trials were.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mi_lightning.config.data import Selection
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.data import checks, memory
from mi_lightning.data.fingerprints import central_rows, trial_fingerprints
from mi_lightning.data.names import channel_rows
from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.pipeline import apply_fixed, build_steps
from mi_lightning.data.preprocessing.step import Step
from mi_lightning.data.resampling import resample
from mi_lightning.data.trials import Recording
from mi_lightning.errors import UserError, format_list

MAX_RATE_CHANGE = 1000  # the largest factor by which resampling may raise or lower the rate
FINGERPRINT_SECONDS = 3  # Fingerprints cover this long from the cue, wherever the trial is cut.
SLACK_SECONDS = 0.05  # The times of markers jitter by about this much.
_VALUES_PER_CHUNK = 500_000  # About this many values are filtered at a time.
_LONG_BLOCK_RATIO = 3  # A label that lasts this many times as long as its trial is a long block.


@dataclass(frozen=True)
class CutRecording:
    """The trials that were cut from one EEG recording.

    If `data.window` cuts trials into shorter windows, every window counts as a trial.

    Attributes:
        x: The filtered EEG in microvolts, as float32 (trial, channel, time).
        eog: The filtered EOG in the same layout, if the recording has any.
        cues: For each trial, the index of its cue in `Recording.cues`.
        sfreq: The sampling rate in Hz, after resampling.
        notes: Warnings for the user. Each starts with the recording's name.
        starts: For each trial, the index of its first sample in the resampled signal.
        fingerprints: For each trial, the fingerprints of its cue. See `fingerprints.py`.
    """

    x: np.ndarray
    eog: np.ndarray | None
    cues: list[int]
    sfreq: float
    notes: list[str]
    starts: list[int]
    fingerprints: list[list[int]]


class _Span(NamedTuple):
    """The position of one trial: the index of its cue, and its samples in the resampled signal."""

    cue_index: int
    samples: slice


def _is_already_cut(recording: Recording) -> bool:
    """Return whether the signal is (trial, channel, time), and not continuous (channel, time)."""
    return recording.signal.ndim == 3


def cut(
    recording: Recording, channels: Sequence[str], steps: Sequence[StepSettings], config: Selection
) -> CutRecording:
    """Filter and resample a recording, and cut out a trial at each of its cues.

    A trial is dropped, with a note, if it does not fit in the recording, has missing samples, or
    crosses a gap.

    Args:
        recording: The signal and its cues. It must have at least one cue.
        channels: The names of the channels to keep, in the order that the trials will have.
        steps: The preprocessing steps that learn nothing. They run before the trials are cut.
        config: The `data` settings, which give the trials' start, end, windows and sampling rate.

    Returns:
        The trials, in the order of their cues.

    Raises:
        UserError: If a channel is missing, the settings leave no trial, or there is not enough
            memory.
    """
    sfreq = config.resample or recording.sfreq
    _check_rate_and_stride(recording, sfreq, config)
    raw = _pick_channels(recording, channels, sfreq)
    built_steps = build_steps(steps, recording.sfreq, channels)
    signal = _filter_and_resample(raw, built_steps, recording, sfreq)

    spans, notes = _locate_trials(recording, signal.shape[-1], sfreq, config, len(channels))
    spans, damage_notes = _drop_damaged_trials(recording, raw, channels, spans, sfreq)
    notes += damage_notes + checks.amplitude_notes(raw, steps) + _timing_notes(recording, config)

    eog = None
    if recording.eog is not None:
        # The other steps are built for the EEG channels, so the EOG gets only the filters.
        filters = [step for step in built_steps if isinstance(step, Filter)]
        eog = _stack_trials(_filter_and_resample(recording.eog, filters, recording, sfreq), spans)
    cue_indices = [span.cue_index for span in spans]
    return CutRecording(
        x=_stack_trials(signal, spans),
        eog=eog,
        cues=cue_indices,
        sfreq=sfreq,
        notes=[f"{recording.origin}: {note}" for note in notes],
        starts=[span.samples.start for span in spans],
        fingerprints=_cue_fingerprints(recording, raw, channels, cue_indices),
    )


def _check_rate_and_stride(recording: Recording, sfreq: float, config: Selection) -> None:
    """Refuse a new rate `sfreq` that is far from the recording's, or a stride below one sample."""
    if not 1 / MAX_RATE_CHANGE <= sfreq / recording.sfreq <= MAX_RATE_CHANGE:
        raise UserError(
            f"Resampling {recording.origin} from {recording.sfreq:g} to {sfreq:g} Hz would change "
            f"the sampling rate by a factor of more than {MAX_RATE_CHANGE:,}, which is not "
            "allowed. Check data.resample and data.sfreq, which are in Hz."
        )
    if config.stride and round(config.stride * sfreq) < 1:
        raise UserError(
            f"data.stride={config.stride:g} is less than one sample, which lasts {1 / sfreq:g} s. "
            "Increase data.stride, which is the time in seconds from one window to the next."
        )


def _pick_channels(recording: Recording, channels: Sequence[str], sfreq: float) -> np.ndarray:
    """Return the signal of these channels as an array.

    Raise a UserError if there is not enough memory to filter them and resample them to `sfreq` Hz.
    """
    rows = channel_rows(channels, recording.channels, recording.origin)
    is_in_memory = isinstance(recording.signal, np.ndarray)
    n_values = math.prod(recording.signal.shape) // len(recording.channels) * len(rows)
    n_more_copies = memory.WORKING_COPIES - 1 if is_in_memory else memory.WORKING_COPIES
    upsampling = max(sfreq / recording.sfreq, 1)
    memory.require(
        n_more_copies * memory.FLOAT64_BYTES * n_values * upsampling,
        f"Filtering {recording.origin} at {sfreq:g} Hz",
        "Lower data.resample." if upsampling > 1 else memory.FEWER_CHANNELS,
    )
    if is_in_memory and rows == list(range(len(recording.channels))):
        return recording.signal  # Indexing would make a needless copy.
    return recording.signal[..., rows, :]


def _filter_and_resample(
    x: np.ndarray, steps: Sequence[Step], recording: Recording, sfreq: float
) -> np.ndarray:
    """Preprocess the EEG or EOG `x` with `steps`, and return it as float32 at `sfreq` Hz.

    Where the recording was paused (a gap), the signal's level may jump. The parts before and after
    such a jump are filtered separately, because a filter would oscillate (ring) there.
    """
    if any(step.mixes_channels for step in steps):
        n_chunks = 1
    else:  # Filtering a few channels at a time needs less memory, and is therefore faster too.
        n_chunks = min(x.size // _VALUES_PER_CHUNK + 1, x.shape[-2])
    jumps = checks.find_jumps(x, recording.gaps, recording.sfreq) if x.ndim == 2 else []
    chunks = []
    for chunk in np.array_split(x, n_chunks, axis=-2):
        segments = [
            apply_fixed(checks.interpolate_missing(segment), steps)
            for segment in np.split(chunk, jumps, axis=-1)
        ]
        filtered = np.concatenate(segments, axis=-1) if jumps else segments[0]
        chunks.append(resample(filtered, recording.sfreq, sfreq).astype(np.float32))
    return np.concatenate(chunks, axis=-2)


def _stack_trials(signal: np.ndarray, spans: list[_Span]) -> np.ndarray:
    """Copy the samples of each span from `signal` into an array (trial, channel, time).

    A span gives one trial's cue and its range of samples. `signal` is either continuous, (channel,
    time), or already cut, (cue, channel, time).
    """
    if signal.ndim == 3:
        trials = [signal[span.cue_index, :, span.samples] for span in spans]
    else:
        trials = [signal[:, span.samples] for span in spans]
    return np.ascontiguousarray(np.stack(trials))


def _cue_fingerprints(
    recording: Recording, raw: np.ndarray, channels: Sequence[str], cue_indices: list[int]
) -> list[list[int]]:
    """Hash the unfiltered signal `raw` after each cue, so that copies of a trial can be recognised.

    These hashes are called fingerprints. C3 and C4 get fingerprints of their own, which also match
    a copy that has a different set of channels.
    """
    c3_c4_rows = central_rows(channels)
    is_already_cut = raw.ndim == 3  # (trial, channel, time)
    by_cue = {}
    for index in set(cue_indices):  # The windows of one trial share a cue, which is hashed once.
        if is_already_cut:
            excerpt = raw[index]
        else:
            first = max(round(recording.cues[index].onset * recording.sfreq), 0)
            excerpt = raw[:, first : first + round(FINGERPRINT_SECONDS * recording.sfreq)]
        by_cue[index] = trial_fingerprints(excerpt, recording.sfreq, c3_c4_rows)
    return [by_cue[index] for index in cue_indices]


def _trial_end(recording: Recording, cue_index: int, config: Selection) -> float:
    """Return how many seconds after its cue a trial ends."""
    if cue_index in recording.own_tmax:  # This trial has an end of its own, as a rest trial does.
        return recording.own_tmax[cue_index]
    if config.tmax is not None:
        return config.tmax
    if _is_already_cut(recording):
        stored_trial_seconds = recording.signal.shape[-1] / recording.sfreq
        return recording.start + stored_trial_seconds  # `start` counts from the cue.
    duration = recording.cues[cue_index].duration
    # A model needs inputs of one length. So a trial can last for its own marked duration only if it
    # is then cut into windows of a fixed length.
    if config.window and duration:
        return duration
    return recording.seconds  # the data set's usual trial end, counted from the cue


def _trial_location(recording: Recording, cue_index: int) -> str:
    """Say where a trial is, for a message: "12 s", or "trial 3" in a file of cut trials."""
    if _is_already_cut(recording):
        return f"trial {cue_index + 1}"
    return f"{recording.cues[cue_index].onset:g} s"


def _locate_trials(
    recording: Recording, n_samples: int, sfreq: float, config: Selection, n_channels: int
) -> tuple[list[_Span], list[str]]:
    """Compute which samples each trial, or each window of a trial, covers.

    Args:
        recording: The recording, for its cues.
        n_samples: The length of the resampled signal.
        sfreq: The sampling rate of the resampled signal, in Hz.
        config: The `data` settings.
        n_channels: The number of channels, to estimate the memory that the trials will need.

    Returns:
        The spans of the trials that fit in the signal, and a note if others do not fit.
    """
    window_starts: dict[int, range] = {}
    dropped = []
    for index, cue in enumerate(recording.cues):
        # A stored trial that starts at -0.5 s from its cue has the cue 0.5 s into its signal.
        onset = -recording.start if _is_already_cut(recording) else cue.onset
        first = round(onset * sfreq) + round(config.tmin * sfreq)
        trial_length = round((_trial_end(recording, index, config) - config.tmin) * sfreq)
        window_length = round(config.window * sfreq) if config.window else trial_length
        end = first + trial_length
        if first < 0 or end > n_samples or not 0 < window_length <= trial_length:
            dropped.append(_trial_location(recording, index))
            continue
        stride = round(config.stride * sfreq) if config.stride else window_length
        window_starts[index] = range(first, end - window_length + 1, stride)
    if not window_starts:
        raise UserError(
            _trials_outside_signal_message(recording, n_samples / sfreq, config, dropped)
        )

    # A tiny stride gives very many windows, so the memory is checked before they are listed.
    n_windows = sum(len(starts) for starts in window_starts.values())
    n_bytes = memory.FLOAT32_BYTES * n_windows * n_channels * window_length
    memory.require(n_bytes, f"The trials of {recording.origin}", memory.LESS_DATA)
    spans = []
    for index, starts in window_starts.items():
        spans += [_Span(index, slice(start, start + window_length)) for start in starts]
    notes = []
    if dropped:
        notes.append(_dropped_trials_note("that do not fit in the recording", dropped))
    return spans, notes


def _trials_outside_signal_message(
    recording: Recording, seconds: float, config: Selection, locations: list[str]
) -> str:
    """Return the error message for a recording from whose signal no whole trial can be cut.

    `seconds` is the signal's duration, and `locations` says where the cues are, such as "12 s".
    """
    if _is_already_cut(recording):
        contents = f"trials from {recording.start:g} to {recording.start + seconds:g} s"
    else:
        contents = f"{seconds:g} s of signal, with cues at {format_list(locations, 3)}"
    first_trial_end = _trial_end(recording, cue_index=0, config=config)
    return (
        f"Cannot cut any trial from {config.tmin:g} to {first_trial_end:g} s after the cue. The "
        f"recording ({recording.origin}) contains {contents}. Check data.tmin, data.tmax and "
        "data.window, which are in seconds."
    )


def _dropped_trials_note(reason: str, locations: list[str]) -> str:
    """Return a note such as "dropped 2 trial(s) with NaN, cued at 4 s, 12 s"."""
    return f"dropped {len(locations)} trial(s) {reason}, cued at {format_list(locations, 8)}."


def _drop_damaged_trials(
    recording: Recording,
    raw: np.ndarray,
    channels: Sequence[str],
    spans: list[_Span],
    sfreq: float,
) -> tuple[list[_Span], list[str]]:
    """Drop the trials that have missing samples or cross a gap in the recording.

    Args:
        recording: The recording, for its gaps and its original sampling rate.
        raw: The signal before filtering and resampling, (channel, time) or (trial, channel, time).
        channels: The names of its channels.
        spans: The trials to check, each given by its cue's index and its range of samples.
        sfreq: The rate in Hz after resampling, at which `spans` counts its samples. `raw` still has
            the rate `recording.sfreq`, so each span is converted to seconds first.

    Returns:
        The remaining spans, and notes on missing samples, dropped trials and flat channels.
    """
    kept, is_flat = [], []
    dropped_by_reason = defaultdict(list)
    for span in spans:
        start, stop = span.samples.start / sfreq, span.samples.stop / sfreq
        # The small subtraction keeps round-off from adding a sample.
        raw_stop = int(np.ceil(stop * recording.sfreq - 1e-6))
        signal = raw[span.cue_index] if _is_already_cut(recording) else raw
        trial = signal[:, int(start * recording.sfreq) : raw_stop]
        reason = _reason_to_drop(trial, start, stop, recording)
        if reason:
            dropped_by_reason[reason].append(_trial_location(recording, span.cue_index))
        else:
            kept.append(span)
            is_flat.append(np.ptp(trial, axis=-1) == 0)

    notes = []
    is_missing = ~np.isfinite(raw)
    if is_missing.any():
        notes.append(checks.missing_samples_note(is_missing, channels, recording.sfreq))
    for reason, dropped in dropped_by_reason.items():
        notes.append(_dropped_trials_note(reason, dropped))
    if not kept:
        raise UserError(
            f"Every trial in {recording.origin} is damaged: {notes[0]} If one channel is faulty, "
            "list only the other channels in data.channels. Otherwise cut the trials into windows, "
            "for example with data.window=1, so that the good windows are kept."
        )
    locations = [_trial_location(recording, span.cue_index) for span in kept]
    return kept, notes + checks.flat_channel_notes(np.array(is_flat), channels, locations)


def _reason_to_drop(
    trial: np.ndarray, start: float, stop: float, recording: Recording
) -> str | None:
    """Say why the trial from `start` to `stop` seconds is unusable, or return None if usable.

    The reason is a phrase such as "with NaN", which follows "dropped 2 trial(s)" in a note.
    """
    if not np.isfinite(trial).all():
        return "with NaN"
    # A skip is a period in which nothing was recorded. A gap is one moment at which the signal is
    # interrupted.
    half_sample = 0.5 / recording.sfreq  # A smaller overlap is only round-off.
    for skip_start, skip_stop in recording.skips:
        if start < skip_stop - half_sample and skip_start + half_sample < stop:
            return "where nothing was recorded"
    if any(start < gap < stop for gap in recording.gaps):
        return "across a gap in the recording"
    return None


def _timing_notes(recording: Recording, config: Selection) -> list[str]:
    """Return warnings about trials whose length does not suit the recording.

    A trial may end after the period that its label marks, overlap the next trial, or cover only the
    start of a much longer labelled period.
    """
    if _is_already_cut(recording):
        return []
    cues = recording.cues
    ends = [_trial_end(recording, index, config) - SLACK_SECONDS for index in range(len(cues))]
    overrun_onsets, overrun_durations, is_long_block = [], [], []
    for cue, end in zip(cues, ends, strict=True):
        if cue.duration:
            is_long_block.append(end > 0 and cue.duration > _LONG_BLOCK_RATIO * end)
            if end > cue.duration:
                overrun_onsets.append(f"{cue.onset:g} s")
                overrun_durations.append(cue.duration)

    notes = []
    short_intervals = _overlapping_intervals(recording, ends, config.tmin)
    if overrun_onsets:
        notes.append(
            f"{len(overrun_onsets)} trial(s) last longer than the event that the file marks. "
            f"Their cues are at {format_list(overrun_onsets, 3)}, and the shortest event lasts "
            f"{min(overrun_durations):.3g} s. If the imagery ends with the event, lower data.tmax "
            "to that duration. If the events only mark the start of the imagery, no action is "
            "needed."
        )
    elif short_intervals:
        notes.append(
            f"{len(short_intervals)} trial(s) overlap the next trial, because their cues are too "
            f"close together. The shortest interval is {min(short_intervals):.3g} s. Test trials "
            "may then share signal with training trials. Lower data.tmax to avoid that."
        )
    if is_long_block and all(is_long_block) and not config.window:
        notes.append(
            "each label marks a block of signal that is much longer than a trial, so only the "
            "start of each long block is used. To use the whole blocks, cut them into windows, "
            "for example with data.window=2 for windows of 2 s."
        )
    return notes


def _overlapping_intervals(recording: Recording, ends: list[float], tmin: float) -> list[float]:
    """Return the seconds to the next cue, for each trial that overlaps the next trial.

    Each trial lasts from `tmin` to its entry in `ends`, in seconds from its cue. Trials with the
    same `Cue.group` always stay together, either in training or in testing. So an overlap between
    them is harmless, and is ignored.
    """
    intervals = []
    for (cue, next_cue), end in zip(pairwise(recording.cues), ends, strict=False):
        interval = next_cue.onset - cue.onset
        is_same_group = cue.group is not None and cue.group == next_cue.group
        if 0 <= interval < end - tmin and not is_same_group:
            intervals.append(interval)
    return intervals
