"""Plays recordings back as a stream would deliver them."""

import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.live import Chunk
from mi_lightning.decoding.reading import FILE_KEYS, Keys, check_keys, decoder_rows, recordings

PAUSE_SECONDS = 1.0  # the timestamps jump by this between files and cut trials, and at a break


def replay(decoder: Decoder, path: Path, keys: Keys, step: float, speed: float) -> Iterator[Chunk]:
    """`speed` is in times real time. Infinite speed waits for the reader, and skips no step."""
    check_keys(keys, tuple(key for key in FILE_KEYS if key != "events"), "a replay")
    clock = 0.0
    for recording in recordings(decoder, path, keys):
        sfreq, signal = recording.sfreq, recording.signal
        signal = signal[..., decoder_rows(decoder, recording.channels, recording.origin), :]
        edges = sorted({0, *(round(gap * sfreq) for gap in recording.gaps), signal.shape[-1]})
        for piece in signal if signal.ndim == 3 else (signal[:, a:b] for a, b in pairwise(edges)):
            for first, last in _paced(piece.shape[-1], max(round(step * sfreq), 1), speed * sfreq):
                times = clock + np.arange(first, last) / sfreq
                yield Chunk(
                    piece[:, first:last], times, sfreq, (recording.subject, recording.session)
                )
            clock += piece.shape[-1] / sfreq + PAUSE_SECONDS


def _paced(n_samples: int, hop: int, rate: float) -> Iterator[tuple[int, int]]:
    started, first = time.monotonic(), 0
    while first < n_samples:
        last = min(first + hop, n_samples)
        if np.isfinite(rate):
            time.sleep(max(started + last / rate - time.monotonic(), 0))
            last = max(last, int(min((time.monotonic() - started) * rate, n_samples)))
        yield first, last
        first = last
