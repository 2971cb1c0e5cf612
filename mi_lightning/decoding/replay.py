"""This module plays recordings back in chunks, as a live stream would deliver them."""

import time
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mi_lightning.data.rest import imagery_seconds
from mi_lightning.data.trials import Recording
from mi_lightning.decoding.cue_scores import CuePeriod
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.live import Chunk
from mi_lightning.decoding.reading import (
    FILE_KEYS,
    DataSettings,
    check_keys,
    find_decoder_channels,
    recordings,
)

# The timestamps jump by this much between files, between cut trials, and at a recording's gaps.
PAUSE_SECONDS = 1.0
_BLOCK_SECONDS = 60  # Only this much of a long file is in memory at a time.


class _Segment(NamedTuple):
    """A part of a recording that has no gap: the samples `signal[:, start:stop]`."""

    signal: np.ndarray
    start: int
    stop: int


def replay(
    decoder: Decoder,
    path: Path,
    overrides: DataSettings,
    step: float,
    speed: float,
    cues: list[CuePeriod] | None = None,
) -> Iterator[Chunk]:
    """Play a file, or all recordings in a folder, as one stream.

    Args:
        decoder: The decoder, which determines the channels and how the files are read.
        path: The file or folder.
        overrides: The `data` settings, such as `sfreq`, that differ from the training data's.
        step: The seconds in a chunk.
        speed: The speed as a multiple of real time. As in a live stream, a caller that is too slow
            gets longer chunks. With an infinite speed, there is no waiting, and no chunk is longer
            than `step`.
        cues: A list to which each recording's cues are added when that recording begins.

    Yields:
        The chunks, on one clock that starts at 0.
    """
    check_keys(overrides, FILE_KEYS, "a replayed recording")
    clock = 0.0
    for recording in recordings(decoder, path, overrides):
        if cues is not None:
            cues += cue_periods(decoder, recording, clock)
        for chunk in play(decoder, recording, step, speed, clock):
            clock = chunk.times[-1] + 1 / chunk.sfreq + PAUSE_SECONDS
            yield chunk


def play(
    decoder: Decoder, recording: Recording, step: float, speed: float, clock: float = 0.0
) -> Iterator[Chunk]:
    """Play one recording as a stream.

    Args:
        decoder: The decoder whose channels are delivered.
        recording: A continuous recording, or cut trials.
        step: The seconds in a chunk.
        speed: The speed as a multiple of real time. With an infinite speed, there is no waiting.
        clock: The timestamp of the first sample, in seconds.

    Yields:
        The chunks. Their timestamps jump at each gap and between cut trials.
    """
    sfreq, session = recording.sfreq, (recording.subject, recording.session)
    rows = find_decoder_channels(decoder, recording.channels, recording.origin)
    samples_per_chunk = max(round(step * sfreq), 1)
    for segment in _segments_without_gaps(recording):
        n_samples = segment.stop - segment.start
        spans = _spans_in_real_time(n_samples, samples_per_chunk, rate=speed * sfreq)
        for sample_indices, samples in _read_spans(segment, rows, spans, sfreq):
            yield Chunk(samples, clock + sample_indices / sfreq, sfreq, session)
        clock += n_samples / sfreq + PAUSE_SECONDS


def _segments_without_gaps(recording: Recording) -> list[_Segment]:
    """Split a recording at its gaps. If it is already cut, each trial is one segment."""
    if recording.signal.ndim == 3:
        return [_Segment(trial, 0, trial.shape[-1]) for trial in recording.signal]
    boundaries = _segment_boundaries(recording)
    return [_Segment(recording.signal, start, stop) for start, stop in pairwise(boundaries)]


def _read_spans(
    segment: _Segment, rows: list[int], spans: Iterable[tuple[int, int]], sfreq: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the sample indices and the signal (channel, time) for each (start, stop) in `spans`.

    Indices count from the segment's start, and `rows` selects the channels. The signal may be on
    disk, so it is read ahead into a buffer, `_BLOCK_SECONDS` at a time.
    """
    buffer, buffer_start, buffer_stop = np.empty(0), 0, 0
    for start, stop in spans:
        if stop > buffer_stop:
            buffer_start, buffer_stop = start, stop + round(_BLOCK_SECONDS * sfreq)
            read_from = segment.start + buffer_start
            read_until = min(segment.start + buffer_stop, segment.stop)
            buffer = segment.signal[rows, read_from:read_until]
        yield np.arange(start, stop), buffer[:, start - buffer_start : stop - buffer_start]


def cue_periods(decoder: Decoder, recording: Recording, clock: float = 0.0) -> list[CuePeriod]:
    """Return the start, end and label of the imagery after each of a recording's cues.

    The times match the timestamps that the samples get when `play` streams the recording.

    Args:
        decoder: The decoder. Its `data` config says how long the imagery lasts.
        recording: The recording. If it holds cut trials, the result is empty.
        clock: The timestamp of the first sample, in seconds.
    """
    if recording.signal.ndim == 3:
        return []
    data = decoder.about["data"]
    gap_times = np.array(_segment_boundaries(recording)[1:-1]) / recording.sfreq
    periods = []
    for cue in recording.cues:
        # `play` moves its clock forward by `PAUSE_SECONDS` at each gap in the recording.
        n_earlier_gaps = int((gap_times <= cue.onset).sum())
        start = clock + cue.onset + PAUSE_SECONDS * n_earlier_gaps
        seconds = imagery_seconds(cue, data.get("imagery_end") or data.get("tmax"), recording)
        periods.append(CuePeriod(start, start + seconds, cue.label))
    return periods


def _segment_boundaries(recording: Recording) -> list[int]:
    """Return the sample indices of a recording's start, of each of its gaps, and of its end."""
    gap_samples = (round(gap * recording.sfreq) for gap in recording.gaps)
    return sorted({0, *gap_samples, recording.signal.shape[-1]})


def _spans_in_real_time(n_samples: int, hop: int, rate: float) -> Iterator[tuple[int, int]]:
    """Yield the (start, stop) of each chunk, at the moment when its last sample is due.

    `rate` is in samples per second of real time. A chunk has `hop` samples, or more if the caller
    was too slow to take the previous chunk in time.
    """
    started, first = time.monotonic(), 0
    while first < n_samples:
        last = min(first + hop, n_samples)
        if np.isfinite(rate):
            time.sleep(max(started + last / rate - time.monotonic(), 0))
            last = max(last, int(min((time.monotonic() - started) * rate, n_samples)))
        yield first, last
        first = last
