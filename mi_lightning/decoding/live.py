"""This module decodes a signal that arrives in pieces, always from its newest window.

`decisions` is the entry point. Its chunks come from `lsl.py` or from `replay.py`.
"""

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
from mi_lightning.data.preprocessing.pipeline import apply_fitted, apply_fixed, is_user_step
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.data.resampling import resample
from mi_lightning.decoding.adaptation import SessionAdapter
from mi_lightning.decoding.commands import Policy, Status, Trigger, rest_index
from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
# A larger jump in the timestamps is a gap. Smaller ones are the jitter of wireless links.
GAP_SECONDS = 0.25
# A window is not decoded if more than this share of its samples is missing.
MOST_MISSING = 0.05
# A larger value counts as missing. No amplifier gives it, and the filters would ring for minutes.
_LARGEST_MICROVOLTS = 1e7
# This many samples are kept before the window, so that resampling leaves no edge effect in it.
_RESAMPLER_MARGIN = 16
# This second-order section changes nothing. It keeps the cascade valid if there is no filter.
_IDENTITY_SECTION = np.array([[1.0, 0, 0, 1, 0, 0]])


class Chunk(NamedTuple):
    """The live EEG samples that have newly arrived. A chunk with no samples means no signal.

    Attributes:
        samples: The signal (channel, time) in microvolts, in the decoder's order of channels.
        times: The time of each sample, in seconds.
        sfreq: The sampling rate in Hz.
        session: The session's identifier. A decoder that adapts treats each session separately.
    """

    samples: np.ndarray
    times: np.ndarray
    sfreq: float
    session: tuple[str, ...] = ()


class Decision(NamedTuple):
    """The result of decoding one time window of live EEG: a BCI command, or why there is none.

    Attributes:
        time: The time of the newest sample, in seconds.
        status: "decided" for a command. Any other value says why there is none.
        predicted: The command's class, or None if there is no command.
        probabilities: The smoothed class probabilities, or None if the signal was missing.
    """

    time: float
    status: Status
    predicted: str | None = None
    probabilities: np.ndarray | None = None

    def as_json(self, classes: tuple[str, ...]) -> str:
        """Return the decision as one line of JSON, with the probabilities named by `classes`."""
        named = None
        if self.probabilities is not None:
            named = dict(zip(classes, self.probabilities.round(6).tolist(), strict=True))
        return json.dumps(self._asdict() | {"time": round(self.time, 6), "probabilities": named})


def check_and_warm_up(decoder: Decoder) -> None:
    """Check that a decoder can run live, and call it once, because the first call is slow.

    This function also warns about preprocessing steps that behave differently on a live signal.

    Raises:
        UserError: The decoder needs a whole session's trials at once.
    """
    decoder.require_single_trials("run live")
    shape = 1, len(decoder.channels), decoder.n_times
    decoder.decode_cut_trials(np.random.default_rng(0).standard_normal(shape, np.float32))
    names = [step["name"] for step in decoder.continuous if not step.get("causal", True)]
    if names:
        log.warning(
            f"This decoder was trained with a {' and '.join(names)} filter that looks ahead to "
            "later samples. A live filter can use only past samples, so it shifts the signal's "
            "phase, which may lower the accuracy. To avoid this, train again with "
            "preprocess.causal=true."
        )
    user_steps = [type(step).__name__ for step in decoder.continuous_steps() if is_user_step(step)]
    if user_steps:
        log.warning(
            f"In live decoding, your preprocessing step {user_steps[0]} and the steps after it "
            "run on each window separately. In training, these steps ran on the continuous "
            "signal, so their results may differ. This matters only for a step that uses "
            "neighbouring samples, such as a filter."
        )


def decisions(
    decoder: Decoder, chunks: Iterable[Chunk], policy: Policy, sessions: "Sessions | None" = None
) -> Iterator[Decision]:
    """Decode live EEG that arrives in chunks, and yield the decisions as they are made.

    However long a chunk is, only its newest window is decoded. A slow machine therefore decides
    less often, but does not fall behind.

    Args:
        decoder: The decoder to run.
        chunks: The signal, in order of time.
        policy: How often to decide, and when a predicted class becomes a command, which is an
            action for the device that the user controls.
        sessions: What the decoder has learnt from each session's signal so far, if it is a decoder
            that adapts during use. This dict is updated in place, so pass the same dict again to
            continue those sessions.

    Yields:
        A decision every `policy.step` seconds, and one with the status "gap" wherever the signal is
        interrupted.
    """
    command_trigger = Trigger(policy, rest=_class_without_command(decoder, policy))
    window: SlidingWindow | None = None
    first_samples = np.empty((len(decoder.channels), 0))
    is_unit_checked = False
    newest_time = 0.0
    sessions = {} if sessions is None else sessions
    for samples, times, sfreq, session in chunks:
        intervals = np.diff(times, prepend=newest_time)
        gaps = np.flatnonzero(abs(intervals - 1 / sfreq) > GAP_SECONDS)
        is_interrupted = len(gaps) > 0 or len(times) == 0
        if window and (is_interrupted or sfreq != window.sfreq):
            window = None
            command_trigger.interrupt()
            yield Decision(newest_time, "gap")
        if not len(times):
            continue
        start = gaps[-1] if len(gaps) else 0  # Only the samples after the last gap are used.
        newest_time = float(times[-1])
        if session not in sessions:
            sessions[session] = LiveSession(decoder)
        window = window or SlidingWindow(decoder, sfreq, command_trigger, sessions[session])
        if not is_unit_checked:
            first_samples = np.hstack([first_samples, samples])
            if first_samples.shape[1] >= decoder.n_times // 2:  # Half a window is enough to judge.
                _warn_if_unit_looks_wrong(first_samples, decoder)
                is_unit_checked = True
        decision = window.push(samples[:, start:], newest_time)
        if decision:
            yield decision


def _class_without_command(decoder: Decoder, policy: Policy) -> int | None:
    """Return the index of the rest class, which must never be sent as a command, or None.

    Normally the user names that class in training, with the setting `data.rest`.
    """
    if decoder.rest:
        return rest_index(decoder.classes, declared=decoder.rest)
    # Otherwise, a class with the name "rest" is normally sent like any other. But a user who sets
    # a waiting time before (dwell) or after (refractory) each command wants only deliberate
    # commands. A class with that name then means "do nothing".
    has_waiting_time = policy.dwell or policy.refractory
    if not has_waiting_time:
        return None
    return rest_index(decoder.classes, declared=None)  # This looks for the name "rest".


def _warn_if_unit_looks_wrong(samples: np.ndarray, decoder: Decoder) -> None:
    """Warn if the amplitude of a stream's samples (channel, time) suggests a wrong unit."""
    preprocessing_steps = decoder.continuous
    for note in checks.amplitude_notes(samples, preprocessing_steps):
        log.warning(f"In the stream, {note}")


class LiveSession:
    """What a decoder has adapted to in one live EEG session. It is kept across gaps in the signal.

    Args:
        decoder: The trained decoder, which is not changed.
    """

    def __init__(self, decoder: Decoder) -> None:
        """Start a session with no earlier trials.

        Two optional parts of a decoder learn from those trials. `AlignCausal` whitens the signal,
        and `SessionAdapter` corrects the predicted probabilities.
        """
        self._model = decoder.model
        self._adapter = SessionAdapter(decoder.adapt) if decoder.adapt else None
        self._steps = [
            step.start_session() if isinstance(step, AlignCausal) else step
            for step in decoder.steps
        ]

    def decode(self, window: np.ndarray, remember: bool) -> np.ndarray:
        """Return the class probabilities of one window.

        Args:
            window: The filtered signal, as (channel, time) at the decoder's rate.
            remember: Whether to keep this window as an example of the session. A decoder with the
                setting `adapt` uses such examples to correct its later predictions for drift.
        """
        x = apply_fitted(window[None].astype(np.float32), self._steps)
        (probabilities,) = self._model.predict_proba(x)
        if not self._adapter:
            return probabilities
        return self._adapter.correct(x[0], probabilities, keep=remember)


Sessions = dict[tuple[str, ...], LiveSession]


class SlidingWindow:
    """Filter live EEG that has no gaps, and decode its newest time window at regular intervals.

    Args:
        decoder: The decoder to run.
        sfreq: The stream's sampling rate in Hz.
        command_trigger: The object that turns probabilities into commands.
        session: The decoder's state for the current session.
    """

    def __init__(
        self, decoder: Decoder, sfreq: float, command_trigger: Trigger, session: LiveSession
    ) -> None:
        """Start with an empty buffer. The first decision is due when a whole window has arrived."""
        self.decoder, self.sfreq, self.session = decoder, sfreq, session
        self.command_trigger = command_trigger  # It decides when probabilities give a command.
        self.policy = command_trigger.policy  # The user's settings for timing and smoothing.
        n_channels = len(decoder.channels)
        # The first preprocessing steps become one spatial matrix and one filter (`_sos`), which run
        # on the samples as they arrive. The other steps run on each window.
        self._spatial_matrix, self._sos, self._per_window_steps = _merge_preprocessing(
            decoder, sfreq
        )
        self._filter_state: np.ndarray | None = None
        self._signal = np.empty((n_channels, 0))
        self._is_missing = np.empty(0, bool)
        self._last_good_values = np.full(n_channels, np.nan)
        self._smoothed_probabilities: np.ndarray | None = None
        # The sizes and positions below count samples at the stream's rate.
        self._window_size = ceil(decoder.seconds * sfreq - 1e-6)
        seconds_between_decisions = self.policy.step
        self._decision_interval = max(round(seconds_between_decisions * sfreq), 1)
        self._n_samples = 0
        self._next_decision_at = self._window_size
        self._last_decision_at = 0
        self._last_remembered_at = 0  # when an adaptive decoder last got a window to learn from

    def push(self, samples: np.ndarray, time: float) -> Decision | None:
        """Add new samples, and return a decision if one is due.

        Args:
            samples: The new signal, as (channel, time) in microvolts.
            time: The time of the last sample, in seconds.
        """
        self._append(samples)
        if self._n_samples < self._next_decision_at:
            return None
        n_skipped_decisions = (self._n_samples - self._next_decision_at) // self._decision_interval
        self._next_decision_at += (n_skipped_decisions + 1) * self._decision_interval
        elapsed_seconds = (self._n_samples - self._last_decision_at) / self.sfreq
        self._last_decision_at = self._n_samples
        probabilities = self._probabilities() if self._is_missing.mean() <= MOST_MISSING else None
        if probabilities is None or not np.isfinite(probabilities).all():
            self._smoothed_probabilities = None
            self.command_trigger.interrupt()  # The evidence for a command must build up again.
            return Decision(time, "missing")
        if self._smoothed_probabilities is not None and self.policy.smoothing:
            decay = exp(-elapsed_seconds / self.policy.smoothing)
            probabilities = probabilities + (self._smoothed_probabilities - probabilities) * decay
        self._smoothed_probabilities = probabilities
        # The best class becomes a command only if it has been probable enough for long enough.
        best = int(probabilities.argmax())
        status = self.command_trigger.update(time, best, float(probabilities[best]))
        command = self.decoder.classes[best] if status == "decided" else None
        return Decision(time, status, command, probabilities)

    def _append(self, samples: np.ndarray) -> None:
        """Filter new samples, and add them to the buffer.

        A missing value is replaced by the last valid value of the same channel.
        """
        is_good = abs(samples) < _LARGEST_MICROVOLTS  # NaN, infinity and huge values are missing.
        if not is_good.all():
            samples = _fill_forward(samples, is_good, self._last_good_values)
        self._last_good_values = samples[:, -1].copy()
        # The filters start only when every channel has had a valid value. Otherwise a channel would
        # jump from zero to its constant offset, and the filter's output would oscillate.
        complete_columns = ~np.isnan(samples).any(axis=0)
        new = self._spatial_matrix @ samples[:, complete_columns]
        if new.size:
            if self._filter_state is None:
                self._filter_state = settled_state(self._sos, new[:, 0])
            new, self._filter_state = dsp.sosfilt(self._sos, new, zi=self._filter_state)
        # Zeros take the place of the samples that arrived before the filters started.
        n_unfiltered = samples.shape[1] - new.shape[1]
        zeros = np.zeros((len(new), n_unfiltered))
        n_kept = self._window_size + (0 if self.sfreq == self.decoder.sfreq else _RESAMPLER_MARGIN)
        self._signal = np.concatenate([self._signal, zeros, new], axis=1)[:, -n_kept:]
        self._is_missing = np.append(self._is_missing, ~is_good.all(axis=0))[-self._window_size :]
        self._n_samples += samples.shape[1]

    def _probabilities(self) -> np.ndarray:
        """Return the unsmoothed class probabilities of the newest window."""
        x = apply_fixed(self._signal, self._per_window_steps)  # preprocessing that needs no fitting
        x = resample(x, self.sfreq, self.decoder.sfreq)
        # An adaptive decoder keeps a memory of recent windows. It gets only windows that do not
        # overlap, because otherwise the windows of a single movement would fill that memory.
        should_remember = self._n_samples - self._last_remembered_at >= self._window_size
        if should_remember:
            self._last_remembered_at = self._n_samples
        return self.session.decode(x[:, -self.decoder.n_times :], remember=should_remember)


def _fill_forward(samples: np.ndarray, is_good: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Replace each bad value in `samples` (channel, time) by its channel's last good value.

    `earlier` has each channel's last good value from before these samples.
    """
    values = np.column_stack([earlier, samples])
    # A good sample points to its own column of `values`, and a bad one to column 0. The running
    # maximum then points to the last good column: (1, 0, 0, 4) becomes (1, 1, 1, 4).
    columns = is_good * np.arange(1, values.shape[1])
    last_good_columns = np.maximum.accumulate(columns, axis=1)
    return np.take_along_axis(values, last_good_columns, axis=1)


def _merge_preprocessing(
    decoder: Decoder, sfreq: float
) -> tuple[np.ndarray, np.ndarray, list[Step]]:
    """Merge the decoder's first preprocessing steps into one matrix and one causal filter.

    Only the steps that ran on the continuous signal in training, before it was cut into trials, are
    considered. Merging stops at the first step that the user wrote. A filter treats every channel
    alike, so the order does not matter, and all steps that mix channels can be applied first.

    Returns:
        The spatial matrix, the filter's second-order sections, and the remaining steps. The
        remaining steps must run on each window separately.
    """
    spatial = np.eye(len(decoder.channels))
    sections = [_IDENTITY_SECTION]
    remaining = decoder.continuous_steps(sfreq)
    while remaining and not is_user_step(remaining[0]):
        step = remaining.pop(0)
        if isinstance(step, SpatialMap):
            spatial = step.matrix @ spatial
        elif isinstance(step, Filter):
            sections.append(step.sos)
            if not step.causal:
                # In training, this filter ran twice: forwards and backwards. Live, it runs forwards
                # twice, so that each frequency is weakened as much as it was in training.
                sections.append(step.sos)
    return spatial, np.concatenate(sections), remaining
