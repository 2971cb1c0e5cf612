"""Plays recordings back as a stream would deliver them."""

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

PAUSE_SECONDS = 1.0  # the timestamps jump by this between files and cut trials, and at a break
_BLOCK_SECONDS = 60  # of a long file, this much is in memory at a time


def replay(
    decoder: Decoder,
    path: Path,
    keys: Keys,
    step: float,
    speed: float,
    cues: list[Period] | None = None,
) -> Iterator[Chunk]:
    """Play a file or a folder.

    Args:
        decoder: Says which channels to deliver, and how to read the files.
        path: The recordings.
        keys: Those of `data` in which they differ from the training data.
        step: The seconds in a chunk.
        speed: In times real time. Infinite speed waits for the reader, and skips no step.
        cues: Gets each recording's cues as that recording begins.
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
    """One recording's chunks, with timestamps from `clock` on. See `replay`."""
    sfreq, session = recording.sfreq, (recording.subject, recording.session)
    rows = decoder_rows(decoder, recording.channels, recording.origin)
    if recording.signal.ndim == 3:
        pieces = [(trial, 0, trial.shape[-1]) for trial in recording.signal]
    else:
        pieces = [(recording.signal, *edges) for edges in pairwise(_edges(recording))]
    for signal, start, stop in pieces:
        block, block_start, block_stop = np.empty(0), 0, 0
        for first, last in _paced(stop - start, max(round(step * sfreq), 1), speed * sfreq):
            if last > block_stop:
                block_start, block_stop = first, last + round(_BLOCK_SECONDS * sfreq)
                block = signal[rows, start + block_start : min(start + block_stop, stop)]
            samples = block[:, first - block_start : last - block_start]
            yield Chunk(samples, clock + np.arange(first, last) / sfreq, sfreq, session)
        clock += (stop - start) / sfreq + PAUSE_SECONDS


def cue_periods(decoder: Decoder, recording: Recording, clock: float = 0.0) -> list[Period]:
    """A continuous recording's cues, on the clock of `play`. Cut trials have none."""
    if recording.signal.ndim == 3:
        return []
    data = decoder.about["data"]
    breaks, found = np.array(_edges(recording)[1:-1]) / recording.sfreq, []
    for cue in recording.cues:
        start = clock + cue.onset + PAUSE_SECONDS * int((breaks <= cue.onset).sum())
        seconds = imagery_seconds(cue, data.get("imagery_end") or data.get("tmax"), recording)
        found.append(Period(start, start + seconds, cue.label))
    return found


def _edges(recording: Recording) -> list[int]:
    """The first sample of each unbroken stretch, and the end of the last."""
    breaks = (round(gap * recording.sfreq) for gap in recording.gaps)
    return sorted({0, *breaks, recording.signal.shape[-1]})


def _paced(n_samples: int, hop: int, rate: float) -> Iterator[tuple[int, int]]:
    started, first = time.monotonic(), 0
    while first < n_samples:
        last = min(first + hop, n_samples)
        if np.isfinite(rate):
            time.sleep(max(started + last / rate - time.monotonic(), 0))
            last = max(last, int(min((time.monotonic() - started) * rate, n_samples)))
        yield first, last
        first = last
