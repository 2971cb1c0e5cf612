"""Scores a stream's commands against the cues. docs/online.md defines each figure."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isnan, log2
from typing import NamedTuple

import numpy as np

from mi_lightning.decoding.commands import Policy, Trigger, rest_index
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.live import Decision

N_SHIFTS = 20
_NONE = -1
Scores = dict[str, float | None]
TITLES = {
    "hit_rate": "Hits %",
    "wrong_rate": "Wrong %",
    "false_per_minute": "False a minute",
    "latency": "Latency s",
    "bits_per_minute": "Bits a minute",
}


class Period(NamedTuple):
    """A cue, on the stream's clock."""

    start: float
    end: float  # of the imagery
    label: str


@dataclass
class Counts:
    """What was counted in some signal. Two of them add up."""

    cues: float = 0
    hits: float = 0
    wrong: float = 0
    false: float = 0
    rest_seconds: float = 0
    seconds: float = 0
    latencies: list[float] = field(default_factory=list)

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: own + vars(other)[name] for name, own in vars(self).items()})

    def scores(self, n_commands: int) -> Scores:
        """A figure is None where nothing was counted that it needs."""
        return {
            "hit_rate": _ratio(self.hits, self.cues),
            "wrong_rate": _ratio(self.wrong, self.cues),
            "false_per_minute": _ratio(60 * self.false, self.rest_seconds),
            "latency": float(np.median(self.latencies)) if self.latencies else None,
            "bits_per_minute": self._bits_per_minute(n_commands),
        }

    def _bits_per_minute(self, n_commands: int) -> float | None:
        """Wolpaw's bits for each answered cue, over all the time that was played."""
        if n_commands < 2 or not self.seconds:
            return None
        answered = self.hits + self.wrong
        if not answered or (right := self.hits / answered) <= 1 / n_commands:
            return 0.0
        bits = log2(n_commands) + right * log2(right)
        if right < 1:
            bits += (1 - right) * log2((1 - right) / (n_commands - 1))
        return 60 * bits * answered / self.seconds


def _ratio(count: float, total: float) -> float | None:
    return count / total if total else None


class Trace:
    """A stream's decisions and its cues. Add all of both before asking for anything.

    It keeps a few numbers for each decision, so that any threshold can be tried afterwards.
    """

    def __init__(self, decoder: Decoder) -> None:
        self.classes, self.window = decoder.classes, decoder.seconds
        self.rest = rest_index(decoder.classes, decoder.rest)
        self.n_commands = len(self.classes) - (self.rest is not None)
        self.periods: list[Period] = []
        self._values = array("d")

    def add(self, decision: Decision) -> None:
        given = decision.probabilities
        self._values.extend(
            [decision.time, *([np.nan] * len(self.classes) if given is None else given)]
        )

    @cached_property
    def times(self) -> np.ndarray:
        return np.array(self._values[:: 1 + len(self.classes)])

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(decision, class). They are NaN where the signal was missing."""
        return np.array(self._values).reshape(-1, 1 + len(self.classes))[:, 1:]

    def activations(self, policy: Policy) -> tuple[np.ndarray, np.ndarray]:
        """The decisions at which a command begins, and their classes.

        A command that is held from step to step counts again after each window's length.
        """
        trigger, steps = Trigger(policy, self.rest), []
        best = self.probabilities.argmax(axis=1)
        held, counted_at = _NONE, 0.0
        rows = zip(
            self.times.tolist(), best.tolist(), self.probabilities.max(axis=1).tolist(), strict=True
        )
        for step, (time, index, probability) in enumerate(rows):
            if isnan(probability):
                trigger.interrupt()
                held = _NONE
            elif trigger.update(time, index, probability) != "decided":
                held = _NONE
            elif index != held or time - counted_at >= self.window - 1e-6:
                held, counted_at = index, time
                steps.append(step)
        return np.array(steps, int), best[steps]

    def count(self, policy: Policy) -> tuple[Counts, Counts]:
        """What this policy does, and what the same commands do against cues shifted in time."""
        steps, commands = self.activations(policy)
        n_steps, exposure, chance = max(len(self.times), 1), self._exposure(policy), Counts()
        for share in np.linspace(0.1, 0.9, N_SHIFTS):
            chance += exposure + self._answers((steps + round(share * n_steps)) % n_steps, commands)
        chance.latencies = []  # they say nothing, and are many
        return exposure + self._answers(steps, commands), chance

    def _exposure(self, policy: Policy) -> Counts:
        """The cues and the time that there were to decide on."""
        cue_of, is_valid = self._layout[0], ~np.isnan(self.probabilities[:, 0])
        # A slow machine skips steps, and after a gap there is no decision for a whole window.
        seconds = np.diff(self.times, prepend=-np.inf)
        seconds = np.where(seconds < max(self.window, 1.5 * policy.step), seconds, policy.step)
        return Counts(
            cues=len(np.unique(cue_of[cue_of != _NONE])),
            rest_seconds=float(seconds[is_valid & (cue_of == _NONE)].sum()),
            seconds=float(seconds[is_valid].sum()),
        )

    def _answers(self, steps: np.ndarray, commands: np.ndarray) -> Counts:
        order = np.argsort(steps)
        steps, commands = steps[order], commands[order]
        cue_of, lingering, starts, labels = self._layout
        cues = cue_of[steps]
        answered, first = np.unique(cues[cues != _NONE], return_index=True)
        answers, times = commands[cues != _NONE][first], self.times[steps[cues != _NONE][first]]
        is_hit = answers == labels[answered]
        return Counts(
            hits=int(is_hit.sum()),
            wrong=int((~is_hit).sum()),
            false=int(((cues == _NONE) & (commands != lingering[steps])).sum()),
            latencies=(times - starts[answered])[is_hit].tolist(),
        )

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each decision, the cue that it may answer, and the class whose imagery is still in
        its window. Then each cue's start and class."""
        periods = sorted(period for period in self.periods if period.label in self.classes)
        labels = np.array([self.classes.index(period.label) for period in periods], int)
        cue_of, lingering = np.full((2, len(self.times)), _NONE)
        for number, (start, end, _) in enumerate(periods):  # a later cue ends an earlier one
            # At most half of a pause goes to late answers, so that some rest is left to count.
            is_last = number == len(periods) - 1
            pause = np.inf if is_last else periods[number + 1].start - end
            limits = start, end + min(self.window, max(pause, 0)) / 2, end + self.window
            first, last, faded = np.searchsorted(self.times, limits, side="right")
            is_command = labels[number] != self.rest
            cue_of[first:last] = number if is_command else _NONE
            if is_command:
                lingering[first:faded] = labels[number]
        return cue_of, lingering, np.array([period.start for period in periods]), labels


def as_text(key: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{100 * value:.1f}" if key.endswith("_rate") else f"{value:.2f}"


def with_chance(key: str, value: float | None, chance: float | None) -> str:
    """The value, and in brackets what chance gives, if that is known."""
    return as_text(key, value) + ("" if chance is None else f" ({as_text(key, chance)})")


def mean_scores(parts: Sequence[Counts], n_commands: int) -> Scores:
    """The mean over subjects, with one of `parts` for each. The latency is all hits' median."""
    own = [part.scores(n_commands) for part in parts]
    means: Scores = {}
    for key in TITLES:
        known = [value for scores in own if (value := scores[key]) is not None]
        means[key] = float(np.mean(known)) if known else None
    return means | {"latency": sum(parts, Counts()).scores(n_commands)["latency"]}
