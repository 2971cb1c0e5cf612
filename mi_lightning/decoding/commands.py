"""Turns probabilities into commands, by a threshold, a dwell time and a refractory period."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

Status = Literal["decided", "unsure", "rest", "waiting", "missing", "gap"]
_ROUNDING = 1e-6  # seconds


@dataclass(frozen=True)
class Policy:
    step: float  # seconds between decisions
    smoothing: float  # the time constant of the probabilities' moving average, in seconds
    threshold: float  # the least probability to act on
    dwell: float = 0.0  # for how many seconds one class must stay at the threshold or above
    refractory: float = 0.0  # seconds after a command in which there is no other

    def as_options(self) -> str:
        """What `stream` takes to follow this policy."""
        return " ".join(f"--{name} {value:g}" for name, value in vars(self).items())


def rest_index(classes: Sequence[str], declared: str | None) -> int | None:
    """Which class is no command: the `declared` one, or else one that is called rest."""
    names = [name for name in classes if (name == declared if declared else name.lower() == "rest")]
    return classes.index(names[0]) if names else None


class Trigger:
    """Says of each window in turn whether it gives a command.

    Args:
        policy: The threshold, dwell time and refractory period.
        rest: The index of the class that is no command.
    """

    def __init__(self, policy: Policy, rest: int | None) -> None:
        self.policy, self.rest = policy, rest
        self._held: int | None = None  # the class at the threshold or above
        self._held_since, self._last_command = 0.0, -inf

    def update(self, time: float, best: int, probability: float) -> Status:
        """`best` is the index of the most probable class. "decided" makes that a command."""
        if best == self.rest or probability < self.policy.threshold:
            self._held = None
            return "unsure" if probability < self.policy.threshold else "rest"
        if best != self._held:
            self._held, self._held_since = best, time
        has_dwelt = abs(time - self._held_since) >= self.policy.dwell - _ROUNDING
        is_refractory = 0 <= time - self._last_command < self.policy.refractory - _ROUNDING
        if is_refractory or not has_dwelt:
            return "waiting"
        self._last_command = time
        return "decided"

    def interrupt(self) -> None:
        """The signal was missing, so a class has to dwell afresh."""
        self._held = None
