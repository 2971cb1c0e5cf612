"""Decides on the newest window of a signal that arrives in pieces."""

import json
import logging
from collections.abc import Iterable, Iterator
from math import ceil, exp
from typing import NamedTuple

import numpy as np
from scipy import signal as dsp

from mi_lightning.data import checks
from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.filters import Filter, settled_state
from mi_lightning.data.preprocessing.pipeline import apply_fitted, apply_fixed, is_own
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.data.resampling import resample
from mi_lightning.decoding.adaptation import Session
from mi_lightning.decoding.commands import Policy, Status, Trigger, rest_index
from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
GAP_SECONDS = 0.25  # a larger jump in the timestamps breaks the signal; wireless links jitter
MOST_MISSING = 0.05  # of a window's samples; fewer are bridged
_LARGEST_MICROVOLTS = 1e7  # above any amplifier's range, and it would ring for minutes
_RESAMPLER_MARGIN = 16  # samples before the window, so that its start has no edge effect


class Chunk(NamedTuple):
    """All that has arrived since the last one. An empty one says that the signal has stopped."""

    samples: np.ndarray  # (channel, time) in microvolts, in the decoder's order of channels
    times: np.ndarray  # seconds
    sfreq: float
    session: tuple[str, ...] = ()  # a decoder that adapts starts afresh in each


class Decision(NamedTuple):
    time: float  # of the newest sample
    status: Status
    predicted: str | None = None  # None abstains
    probabilities: np.ndarray | None = None  # smoothed

    def as_json(self, classes: tuple[str, ...]) -> str:
        p = self.probabilities
        named = None if p is None else dict(zip(classes, p.round(6).tolist(), strict=True))
        return json.dumps(self._asdict() | {"time": round(self.time, 6), "probabilities": named})


def prepare(decoder: Decoder) -> None:
    """Check that it suits live use, and get its slow first call over with."""
    decoder.require_single_trials("run live")
    shape = 1, len(decoder.channels), decoder.n_times
    decoder.decode_cut(np.random.default_rng(0).standard_normal(shape, np.float32))
    if names := [s["name"] for s in decoder.continuous if not s.get("causal", True)]:
        log.warning(
            f"This decoder was trained with a {' and '.join(names)} filter that looks ahead. A "
            "live filter is causal, which shifts the signal's phase and may cost accuracy: train "
            "with preprocess.causal=true."
        )
    if own := [type(step).__name__ for step in decoder.continuous_steps() if is_own(step)]:
        log.warning(f"From {own[0]} on, the steps run on each window, not on the unbroken signal.")


def decisions(
    decoder: Decoder, chunks: Iterable[Chunk], policy: Policy, sessions: "Sessions | None" = None
) -> Iterator[Decision]:
    """At most one for each chunk, however long: a slow machine decides less often, not later.

    `sessions` carries what the decoder has learnt from one call to the next.
    """
    # Without the newer options, a class that is only called rest is a command like any other.
    has_rest = decoder.rest or policy.dwell or policy.refractory
    trigger = Trigger(policy, rest_index(decoder.classes, decoder.rest) if has_rest else None)
    window: Window | None = None
    opening: np.ndarray | None = np.empty((len(decoder.channels), 0))
    newest = 0.0
    sessions = {} if sessions is None else sessions
    for samples, times, sfreq, session in chunks:
        jumps = np.flatnonzero(abs(np.diff(times, prepend=newest) - 1 / sfreq) > GAP_SECONDS)
        if window and (len(jumps) or not len(times) or sfreq != window.sfreq):
            window = None
            trigger.interrupt()
            yield Decision(newest, "gap")
        if not len(times):
            continue
        start, newest = jumps[-1] if len(jumps) else 0, float(times[-1])
        if session not in sessions:
            sessions[session] = LiveSession(decoder)
        window = window or Window(decoder, sfreq, trigger, sessions[session])
        if opening is not None:
            opening = _check_level(np.hstack([opening, samples]), decoder)
        if decision := window.push(samples[:, start:], newest):
            yield decision


def _check_level(opening: np.ndarray, decoder: Decoder) -> np.ndarray | None:
    """Gives the stream's first samples back until they are enough to show a wrong unit."""
    if opening.shape[1] < decoder.n_times // 2:
        return opening
    for note in checks.level_notes(opening, decoder.continuous):
        log.warning(f"In the stream, {note}")
    return None


class LiveSession:
    """What a decoder has learnt of one session. It outlasts a gap in the signal."""

    def __init__(self, decoder: Decoder) -> None:
        self._model, self._correction = decoder.model, decoder.adapt and Session(decoder.adapt)
        self._steps = [
            step.start_session() if isinstance(step, AlignCausal) else step
            for step in decoder.steps
        ]

    def decode(self, window: np.ndarray, is_new: bool) -> np.ndarray:
        """The probabilities of (channel, time). `is_new` says that `adapt` may learn from it."""
        x = apply_fitted(window[None].astype(np.float32), self._steps)
        (probabilities,) = self._model.predict_proba(x)
        if not self._correction:
            return probabilities
        return self._correction.correct(x[0], probabilities, keep=is_new)


Sessions = dict[tuple[str, ...], LiveSession]


class Window:
    """The filters' state and the newest samples of one unbroken stretch of signal."""

    def __init__(
        self, decoder: Decoder, sfreq: float, trigger: Trigger, session: LiveSession
    ) -> None:
        self.decoder, self.sfreq, self.trigger, self.session = decoder, sfreq, trigger, session
        self.policy = policy = trigger.policy
        # Filters treat every channel alike, so the references can all go first.
        self._spatial, sections = np.eye(len(decoder.channels)), [np.array([[1.0, 0, 0, 1, 0, 0]])]
        self._by_window = decoder.continuous_steps(sfreq)
        while self._by_window and not is_own(self._by_window[0]):
            if isinstance(step := self._by_window.pop(0), SpatialMap):
                self._spatial = step.matrix @ self._spatial
            elif isinstance(step, Filter):  # twice forwards has the gain of forwards and backwards
                sections += [step.sos] * (1 if step.causal else 2)
        self._sos = np.concatenate(sections)
        self._state: np.ndarray | None = None
        self._size = ceil(decoder.seconds * sfreq - 1e-6)
        self._hop = max(round(policy.step * sfreq), 1)
        self._signal = np.empty((len(decoder.channels), 0))
        self._missing = np.empty(0, bool)
        self._held = np.full(len(decoder.channels), np.nan)  # each channel's last good value
        self._count, self._due, self._decided_at, self._learnt_at = 0, self._size, 0, 0
        self._smoothed: np.ndarray | None = None

    def push(self, samples: np.ndarray, time: float) -> Decision | None:
        self._append(samples)
        if self._count < self._due:
            return None
        self._due += ((self._count - self._due) // self._hop + 1) * self._hop
        elapsed, self._decided_at = (self._count - self._decided_at) / self.sfreq, self._count
        p = self._probabilities() if self._missing.mean() <= MOST_MISSING else None
        if p is None or not np.isfinite(p).all():
            self._smoothed = None
            self.trigger.interrupt()
            return Decision(time, "missing")
        if self._smoothed is not None and self.policy.smoothing:
            p = p + (self._smoothed - p) * exp(-elapsed / self.policy.smoothing)
        self._smoothed = p
        status = self.trigger.update(time, int(p.argmax()), float(p.max()))
        command = self.decoder.classes[p.argmax()] if status == "decided" else None
        return Decision(time, status, command, p)

    def _append(self, samples: np.ndarray) -> None:
        is_good = abs(samples) < _LARGEST_MICROVOLTS
        if not is_good.all():
            latest = np.maximum.accumulate(is_good * np.arange(1, samples.shape[1] + 1), axis=1)
            samples = np.take_along_axis(np.column_stack([self._held, samples]), latest, axis=1)
        self._held = samples[:, -1].copy()
        # The filters start once every channel has had a value, so that no offset rings.
        has_begun = ~np.isnan(samples).any(axis=0)
        new = self._spatial @ samples[:, has_begun]
        if new.size:
            if self._state is None:
                self._state = settled_state(self._sos, new[:, 0])
            new, self._state = dsp.sosfilt(self._sos, new, zi=self._state)
        before = np.zeros((len(new), len(has_begun) - new.shape[1]))
        kept = self._size + (0 if self.sfreq == self.decoder.sfreq else _RESAMPLER_MARGIN)
        self._signal = np.concatenate([self._signal, before, new], axis=1)[:, -kept:]
        self._missing = np.append(self._missing, ~is_good.all(axis=0))[-self._size :]
        self._count += len(has_begun)

    def _probabilities(self) -> np.ndarray:
        x = resample(apply_fixed(self._signal, self._by_window), self.sfreq, self.decoder.sfreq)
        # Windows that overlap are one trial, or a single movement would fill the memory.
        if is_new := self._count - self._learnt_at >= self._size:
            self._learnt_at = self._count
        return self.session.decode(x[:, -self.decoder.n_times :], is_new)
