"""This module plays recordings back in chunks, as a live stream would deliver them."""

import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from mi_lightning.data.rest import imagery_seconds
from mi_lightning.data.trials import Recording
from mi_lightning.decoding.cue_scores import Period
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.live import Chunk
from mi_lightning.decoding.reading import FILE_KEYS, Keys, check_keys, decoder_rows, recordings

# The timestamps jump by this much between files, between cut trials, and at a recording's gaps.
PAUSE_SECONDS = 1.0
_BLOCK_SECONDS = 60  # Only this much of a long file is in memory at a time.


def replay(
    decoder: Decoder,
    path: Path,
    keys: Keys,
    step: float,
    speed: float,
    cues: list[Period] | None = None,
) -> Iterator[Chunk]:
    """Play a file, or all recordings in a folder, as one stream.

    Args:
        decoder: The decoder, which determines the channels and how the files are read.
        path: The file or folder.
        keys: The `data` settings, such as `sfreq`, that differ from those of the training data.
        step: The seconds in a chunk.
        speed: The speed as a multiple of real time. With an infinite speed, each chunk is delivered
            as soon as the caller asks for it. Chunks then never grow longer because the caller is
            slow.
        cues: A list to which each recording's cues are added when that recording begins.

    Yields:
        The chunks, on one clock that starts at 0.
    """
    check_keys(keys, FILE_KEYS, "a replay")
    clock = 0.0
    for recording in recordings(decoder, path, keys):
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
    rows = decoder_rows(decoder, recording.channels, recording.origin)
    if recording.signal.ndim == 3:
        pieces = [(trial, 0, trial.shape[-1]) for trial in recording.signal]
    else:
        pieces = [(recording.signal, *edges) for edges in pairwise(_stretch_boundaries(recording))]
    for signal, start, stop in pieces:
        block, block_start, block_stop = np.empty(0), 0, 0
        for first, last in _paced_spans(stop - start, max(round(step * sfreq), 1), speed * sfreq):
            if last > block_stop:
                block_start, block_stop = first, last + round(_BLOCK_SECONDS * sfreq)
                block = signal[rows, start + block_start : min(start + block_stop, stop)]
            samples = block[:, first - block_start : last - block_start]
            yield Chunk(samples, clock + np.arange(first, last) / sfreq, sfreq, session)
        clock += (stop - start) / sfreq + PAUSE_SECONDS


def cue_periods(decoder: Decoder, recording: Recording, clock: float = 0.0) -> list[Period]:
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
    breaks, periods = np.array(_stretch_boundaries(recording)[1:-1]) / recording.sfreq, []
    for cue in recording.cues:
        start = clock + cue.onset + PAUSE_SECONDS * int((breaks <= cue.onset).sum())
        seconds = imagery_seconds(cue, data.get("imagery_end") or data.get("tmax"), recording)
        periods.append(Period(start, start + seconds, cue.label))
    return periods


def _stretch_boundaries(recording: Recording) -> list[int]:
    """Return the first sample of each unbroken stretch of signal, and then the recording's end."""
    breaks = (round(gap * recording.sfreq) for gap in recording.gaps)
    return sorted({0, *breaks, recording.signal.shape[-1]})


def _paced_spans(n_samples: int, hop: int, rate: float) -> Iterator[tuple[int, int]]:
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
