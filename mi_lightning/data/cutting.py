"""From one recording to its trials: pick channels, check, filter, resample, cut."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from mi_lightning.config.data import Selection
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.data import checks, memory
from mi_lightning.data.fingerprints import both_sets, central_rows
from mi_lightning.data.names import channel_rows
from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.pipeline import apply_fixed, build_steps
from mi_lightning.data.preprocessing.step import Step
from mi_lightning.data.resampling import resample
from mi_lightning.data.trials import Recording
from mi_lightning.errors import UserError, listing

MAX_RATE_CHANGE = 1000
_PART_SAMPLES = 500_000
FINGERPRINT_SECONDS = 3  # from the cue, whatever the window
SLACK_SECONDS = 0.05  # markers jitter by about this much


@dataclass(frozen=True)
class Cut:
    x: np.ndarray
    eog: np.ndarray | None
    cues: list[int]  # for each trial, the index of its cue
    sfreq: float
    notes: list[str]
    starts: list[int]  # for each trial, its first sample
    fingerprints: list[list[int]]  # for each trial, those of its cue


def cut(
    recording: Recording, channels: Sequence[str], steps: Sequence[StepSettings], config: Selection
) -> Cut:
    sfreq = config.resample or recording.sfreq
    if not 1 / MAX_RATE_CHANGE <= sfreq / recording.sfreq <= MAX_RATE_CHANGE:
        raise UserError(
            f"Resampling {recording.origin} from {recording.sfreq:g} to {sfreq:g} Hz is over the "
            f"limit of {MAX_RATE_CHANGE:,} times. Check data.resample and data.sfreq, in Hz."
        )
    if config.stride and round(config.stride * sfreq) < 1:
        raise UserError(
            f"data.stride={config.stride:g} is less than one sample, which takes {1 / sfreq:g} s."
        )
    growth = max(sfreq / recording.sfreq, 1)
    rows = channel_rows(channels, recording.channels, recording.origin)
    n_values = math.prod(recording.signal.shape) // len(recording.channels) * len(rows)
    in_memory = isinstance(recording.signal, np.ndarray)
    n_copies = memory.WORKING_COPIES - 1 if in_memory else memory.WORKING_COPIES
    memory.require(
        n_copies * 8 * n_values * growth,
        f"Filtering {recording.origin} at {sfreq:g} Hz",
        "Lower data.resample." if growth > 1 else memory.FEWER_CHANNELS,
    )
    raw = recording.signal
    if rows != list(range(len(recording.channels))) or not in_memory:
        raw = raw[..., rows, :]

    def prepare(x: np.ndarray, steps: Sequence[Step]) -> np.ndarray:
        # A few channels at a time need less memory, and are faster for it.
        together = any(step.mixes_channels for step in steps)
        n_parts = 1 if together else min(x.size // _PART_SAMPLES + 1, x.shape[-2])
        jumps = checks.jumps(x, recording.gaps, recording.sfreq) if x.ndim == 2 else []
        parts = []
        for part in np.array_split(x, n_parts, axis=-2):
            stretches = [
                apply_fixed(checks.bridged(stretch), steps)
                for stretch in np.split(part, jumps, axis=-1)
            ]
            filtered = np.concatenate(stretches, axis=-1) if jumps else stretches[0]
            parts.append(resample(filtered, recording.sfreq, sfreq).astype(np.float32))
        return np.concatenate(parts, axis=-2)

    built = build_steps(steps, recording.sfreq, channels)
    signal = prepare(raw, built)
    spans, notes = _spans(recording, signal.shape[-1], sfreq, config, len(channels))
    spans, damage = _intact(recording, raw, channels, spans, sfreq)
    notes += damage + checks.level_notes(raw, steps) + _timing_notes(recording, config)

    def gather(x: np.ndarray) -> np.ndarray:
        trials = [(x[cue] if x.ndim == 3 else x)[:, span] for cue, span in spans]
        return np.ascontiguousarray(np.stack(trials))

    central = central_rows(channels)

    @cache
    def known_as(cue: int) -> list[int]:
        if raw.ndim == 3:
            return both_sets(raw[cue], recording.sfreq, central)
        first = max(round(recording.cues[cue].onset * recording.sfreq), 0)
        last = first + round(FINGERPRINT_SECONDS * recording.sfreq)
        return both_sets(raw[:, first:last], recording.sfreq, central)

    eog = recording.eog
    if eog is not None:
        eog = gather(prepare(eog, [step for step in built if isinstance(step, Filter)]))
    return Cut(
        x=gather(signal),
        eog=eog,
        cues=[cue for cue, _ in spans],
        sfreq=sfreq,
        notes=[f"{recording.origin}: {note}" for note in notes],
        starts=[span.start for _, span in spans],
        fingerprints=[known_as(cue) for cue, _ in spans],
    )


def _tmax(recording: Recording, index: int, config: Selection) -> float:
    if index in recording.own_tmax:
        return recording.own_tmax[index]
    if config.tmax is not None:
        return config.tmax
    if recording.signal.ndim == 3:
        return recording.start + recording.signal.shape[-1] / recording.sfreq
    return (config.window and recording.cues[index].duration) or recording.seconds


def _place(recording: Recording, index: int) -> str:
    cut_already = recording.signal.ndim == 3
    return f"trial {index + 1}" if cut_already else f"{recording.cues[index].onset:g} s"


def _spans(
    recording: Recording, n_samples: int, sfreq: float, config: Selection, n_channels: int
) -> tuple[list[tuple[int, slice]], list[str]]:
    starts, outside = {}, []
    already_cut = recording.signal.ndim == 3
    for index, cue in enumerate(recording.cues):
        onset = -recording.start if already_cut else cue.onset
        first = round(onset * sfreq) + round(config.tmin * sfreq)
        length = round((_tmax(recording, index, config) - config.tmin) * sfreq)
        size = round(config.window * sfreq) if config.window else length
        if first < 0 or first + length > n_samples or not 0 < size <= length:
            outside.append(_place(recording, index))
            continue
        stride = round(config.stride * sfreq) if config.stride else size
        starts[index] = range(first, first + length - size + 1, stride)
    if not starts:
        tmax = _tmax(recording, 0, config)
        held = (
            f"trials from {recording.start:g} to {recording.start + n_samples / sfreq:g} s"
            if already_cut
            else f"{n_samples / sfreq:g} s, with cues at {listing(outside, 3)}"
        )
        raise UserError(
            f"No trial from {config.tmin:g} to {tmax:g} s fits in {recording.origin}, which holds "
            f"{held}. Check data.tmin, data.tmax and data.window, which are in seconds."
        )
    n_bytes = 4 * sum(map(len, starts.values())) * n_channels * size
    memory.require(n_bytes, f"The trials of {recording.origin}", memory.LESS_DATA)
    spans = [(index, slice(s, s + size)) for index, firsts in starts.items() for s in firsts]
    note = f"dropped {len(outside)} trial(s) that do not fit in it, cued at {listing(outside, 8)}."
    return spans, [note] if outside else []


def _intact(
    recording: Recording,
    raw: np.ndarray,
    channels: Sequence[str],
    spans: list[tuple[int, slice]],
    sfreq: float,
) -> tuple[list[tuple[int, slice]], list[str]]:
    """The trials with no missing sample."""
    kept, flat, dropped = [], [], defaultdict(list)
    margin = 0.5 / recording.sfreq
    for index, span in spans:
        start, stop = span.start / sfreq, span.stop / sfreq
        samples = slice(int(start * recording.sfreq), int(np.ceil(stop * recording.sfreq - 1e-6)))
        trial = (raw[index] if raw.ndim == 3 else raw)[:, samples]
        if not np.isfinite(trial).all():
            dropped["with NaN"].append(_place(recording, index))
        elif any(start < end - margin and begin + margin < stop for begin, end in recording.skips):
            dropped["where nothing was recorded"].append(_place(recording, index))
        elif any(start < gap < stop for gap in recording.gaps):
            dropped["across a gap in the recording"].append(_place(recording, index))
        else:
            kept.append((index, span))
            flat.append(np.ptp(trial, axis=-1) == 0)
    notes = [
        f"dropped {len(places)} trial(s) {reason}, cued at {listing(places, 8)}."
        for reason, places in dropped.items()
    ]
    if (missing := ~np.isfinite(raw)).any():
        notes.insert(0, checks.describe_missing(missing, channels, recording.sfreq) + ".")
    if not kept:
        raise UserError(
            f"{recording.origin} has no whole trial: {notes[0]} Leave a dead channel out with "
            "data.channels, or keep the whole parts with data.window."
        )
    places = [_place(recording, index) for index, _ in kept]
    return kept, notes + checks.flat_notes(np.array(flat), channels, places)


def _timing_notes(recording: Recording, config: Selection) -> list[str]:
    if recording.signal.ndim == 3:
        return []
    cues, notes = recording.cues, []
    ends = [_tmax(recording, index, config) - SLACK_SECONDS for index in range(len(cues))]
    timed = [(cue, end) for cue, end in zip(cues, ends, strict=True) if cue.duration]
    if overrun := [cue for cue, end in timed if end > (cue.duration or 0)]:
        notes.append(
            f"{len(overrun)} trial(s) run past the end of their label, cued at "
            f"{listing((f'{cue.onset:g} s' for cue in overrun), 3)}. The shortest label lasts "
            f"{min(cue.duration or 0 for cue in overrun):.3g} s: lower data.tmax."
        )
    elif close := [
        b.onset - a.onset
        for (a, b), end in zip(pairwise(cues), ends, strict=False)
        if 0 <= b.onset - a.onset < end - config.tmin and (a.group is None or a.group != b.group)
    ]:
        notes.append(
            f"{len(close)} trial(s) overlap the next, whose cue comes as little as "
            f"{min(close):.3g} s later. Lower data.tmax, or the test trials may share signal "
            "with the training trials."
        )
    if timed and not config.window and all((c.duration or 0) > 3 * e > 0 for c, e in timed):
        notes.append("only the start of each long block is used. data.window=2 cuts up all of it.")
    return notes
