"""This module decides when a live decoder's class probabilities should trigger a BCI command."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

Status = Literal["decided", "unsure", "rest", "waiting", "missing", "gap"]
_TOLERANCE_SECONDS = 1e-6  # Comparisons of times allow for this much rounding error.


@dataclass(frozen=True)
class Policy:
    """The settings that decide when a live decoder's class probabilities become a BCI command.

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
        """Return these settings as options for `mi-lightning stream`, such as `--dwell 0.5`."""
        return " ".join(f"--{name} {value:g}" for name, value in vars(self).items())


def rest_index(classes: Sequence[str], declared: str | None) -> int | None:
    """Return the index of the class that means "at rest", or None if there is none.

    In live decoding, every other class can give a command to a device, but this class never does.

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
    """Decide, for each new window of live EEG, whether the decoder should send a BCI command.

    Args:
        policy: How probable a class must be, and for how long, before it becomes a command.
        rest: The index of the class that never gives a command, if there is one.
    """

    def __init__(self, policy: Policy, rest: int | None) -> None:
        """Start with no command given. `rest` is the index of the rest class, if there is one."""
        self.policy, self.rest = policy, rest
        # The class whose probability now reaches the threshold, and since when it has done so.
        self._held_class: int | None = None
        self._held_since = 0.0
        self._last_command_time = -inf

    def update(self, time: float, best: int, probability: float) -> Status:
        """Process the newest window, and return its status.

        Args:
            time: The time of the window's end, in seconds.
            best: The index of the most probable class.
            probability: The probability of that class.

        Returns:
            - "decided": Send this class as a command now.
            - "unsure": The probability is below the threshold.
            - "rest": The class is the rest class, which never gives a command.
            - "waiting": The class has not yet lasted `policy.dwell` seconds, or the last command
              was less than `policy.refractory` seconds ago.
        """
        if best == self.rest or probability < self.policy.threshold:
            self._held_class = None
            return "unsure" if probability < self.policy.threshold else "rest"
        if best != self._held_class:
            self._held_class, self._held_since = best, time
        # Time can jump back, for example if a stream restarts with another clock. A negative
        # difference must then not block all commands.
        held_seconds = abs(time - self._held_since)
        seconds_since_command = time - self._last_command_time
        was_held_long_enough = held_seconds >= self.policy.dwell - _TOLERANCE_SECONDS
        is_refractory = 0 <= seconds_since_command < self.policy.refractory - _TOLERANCE_SECONDS
        if is_refractory or not was_held_long_enough:
            return "waiting"
        self._last_command_time = time
        return "decided"

    def interrupt(self) -> None:
        """Forget how long the current class has been predicted, because the signal was missing."""
        self._held_class = None
