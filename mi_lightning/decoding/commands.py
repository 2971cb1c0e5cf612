"""This module decides when a stream of class probabilities should give a command."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

Status = Literal["decided", "unsure", "rest", "waiting", "missing", "gap"]
_TOLERANCE_SECONDS = 1e-6  # Comparisons of times allow for this much rounding error.


@dataclass(frozen=True)
class Policy:
    """The settings that turn a stream's probabilities into commands.

    Attributes:
        step: The seconds between decisions.
        smoothing: The time constant of the probabilities' moving average, in seconds.
        threshold: The lowest probability that can give a command.
        dwell: For how many seconds one class must stay at or above the threshold before it becomes
            a command.
        refractory: For how many seconds after a command no other command is given.
    """

    step: float
    smoothing: float
    threshold: float
    dwell: float = 0.0
    refractory: float = 0.0

    def as_options(self) -> str:
        """Return the options that make `mi-lightning stream` use this policy."""
        return " ".join(f"--{name} {value:g}" for name, value in vars(self).items())


def rest_index(classes: Sequence[str], declared: str | None) -> int | None:
    """Return the index of the rest class, which never gives a command, or None if there is none.

    Args:
        classes: The class names.
        declared: The name in `data.rest`. If this is None, a class called "rest" is the rest class.
    """
    for index, name in enumerate(classes):
        is_rest = name == declared if declared else name.lower() == "rest"
        if is_rest:
            return index
    return None


class Trigger:
    """Decide for each new window of a stream whether to send a command.

    Args:
        policy: The threshold, dwell time and refractory period.
        rest: The index of the class that never gives a command, if there is one.
    """

    def __init__(self, policy: Policy, rest: int | None) -> None:
        self.policy, self.rest = policy, rest
        self._held: int | None = None  # The class that is at or above the threshold.
        self._held_since, self._last_command = 0.0, -inf

    def update(self, time: float, best: int, probability: float) -> Status:
        """Process the newest window, and return its status.

        Args:
            time: The time of the window's end, in seconds.
            best: The index of the most probable class.
            probability: The probability of that class.

        Returns:
            "decided" if the class is a command. Otherwise "unsure" below the threshold, "rest" for
            the rest class, or "waiting" during the dwell time or the refractory period.
        """
        if best == self.rest or probability < self.policy.threshold:
            self._held = None
            return "unsure" if probability < self.policy.threshold else "rest"
        if best != self._held:
            self._held, self._held_since = best, time
        was_held_long_enough = (
            abs(time - self._held_since) >= self.policy.dwell - _TOLERANCE_SECONDS
        )
        is_refractory = 0 <= time - self._last_command < self.policy.refractory - _TOLERANCE_SECONDS
        if is_refractory or not was_held_long_enough:
            return "waiting"
        self._last_command = time
        return "decided"

    def interrupt(self) -> None:
        """Restart the dwell time, because the signal was missing."""
        self._held = None
