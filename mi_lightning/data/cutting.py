"""From one recording to its trials: pick channels, filter, resample, cut."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mi_lightning.config.data import Selection
from mi_lightning.config.preprocess import FixedStep, Reference
from mi_lightning.data.filters import apply_steps, resample
from mi_lightning.data.names import channel_rows
from mi_lightning.data.trials import Recording
from mi_lightning.errors import UserError

DEFAULT_SECONDS = 4.0


@dataclass(frozen=True)
class Cut:
    x: np.ndarray
    eog: np.ndarray | None
    cues: list[int]  # for each trial, the index of its cue
    sfreq: float
    notes: list[str]


def cut(
    recording: Recording, channels: Sequence[str], steps: Sequence[FixedStep], config: Selection
) -> Cut:
    sfreq = config.resample or recording.sfreq
    signal = recording.signal[..., channel_rows(channels, recording.channels, recording.origin), :]
    if not np.isfinite(signal).all():
        raise UserError(f"{recording.origin} holds NaN or infinite samples.")

    def prepare(x: np.ndarray, steps: Sequence[FixedStep]) -> np.ndarray:
        return resample(apply_steps(x, steps, recording.sfreq, channels), recording.sfreq, sfreq)

    signal = prepare(signal, steps)
    spans, notes = _spans(recording, signal.shape[-1], sfreq, config)

    def gather(x: np.ndarray) -> np.ndarray:
        trials = [(x[cue] if x.ndim == 3 else x)[:, span] for cue, span in spans]
        return np.stack(trials, dtype=np.float32)

    eog = recording.eog
    if eog is not None:
        eog = gather(prepare(eog, [step for step in steps if not isinstance(step, Reference)]))
    return Cut(gather(signal), eog, [cue for cue, _ in spans], sfreq, notes)


def _spans(
    recording: Recording, n_samples: int, sfreq: float, config: Selection
) -> tuple[list[tuple[int, slice]], list[str]]:
    spans, outside = [], []
    already_cut = recording.signal.ndim == 3
    for index, cue in enumerate(recording.cues):
        if config.tmax is not None:
            tmax = config.tmax
        elif already_cut:
            tmax = recording.start + n_samples / sfreq
        else:
            tmax = (config.window and cue.duration) or DEFAULT_SECONDS
        onset = -recording.start if already_cut else cue.onset
        first = round(onset * sfreq) + round(config.tmin * sfreq)
        length = round((tmax - config.tmin) * sfreq)
        size = round(config.window * sfreq) if config.window else length
        if first < 0 or first + length > n_samples or not 0 < size <= length:
            outside.append(cue.onset)
            continue
        stride = max(round(config.stride * sfreq), 1) if config.stride else size
        spans += [
            (index, slice(s, s + size)) for s in range(first, first + length - size + 1, stride)
        ]
    if not spans:
        raise UserError(
            f"No trial fits in {recording.origin}, which holds {n_samples / sfreq:g} s"
            f"{' a trial' if already_cut else ''}. Check data.tmin, data.tmax and data.window."
        )
    times = ", ".join(f"{onset:g} s" for onset in outside)
    note = f"{recording.origin}: dropped {len(outside)} trial(s) that overrun it, cued at {times}."
    return spans, [note] if outside else []
