"""This module scores a live decoder's BCI commands against the cues that the subject was given.

docs/online.md defines the scores.
"""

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

N_SHIFTS = 20  # The chance level is estimated from this many shifts of the commands in time.
_NONE = -1  # This index stands for no cue, or no class.
Scores = dict[str, float | None]
TITLES = {
    "hit_rate": "Hits %",
    "wrong_rate": "Wrong %",
    "false_per_minute": "False a minute",
    "latency": "Latency s",
    "bits_per_minute": "Bits a minute",
}


class CuePeriod(NamedTuple):
    """The time during which one cue asks for imagery.

    Attributes:
        start: The cue's onset, in seconds on the stream's clock.
        end: The end of the imagery, on the same clock.
        label: The class that was cued.
    """

    start: float
    end: float
    label: str


@dataclass
class Counts:
    """How many cues, and right and wrong BCI commands, there were in a stretch of live EEG.

    Two `Counts` can be added with `+`.

    Attributes:
        cues: The number of cues that asked for a command.
        hits: The number of cues whose first command was right.
        wrong: The number of cues whose first command was wrong.
        false: The number of commands that were given during rest.
        rest_seconds: The seconds of decoded signal outside the cues.
        seconds: The seconds of decoded signal in all.
        latencies: The seconds from the cue to the command, for each hit.
    """

    cues: float = 0
    hits: float = 0
    wrong: float = 0
    false: float = 0
    rest_seconds: float = 0
    seconds: float = 0
    latencies: list[float] = field(default_factory=list)

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def scores(self, n_command_classes: int) -> Scores:
        """Compute the scores of live use from these counts. A score is None if it has no data.

        A "wrong" command answers a cue with another class. A "false" one is given during rest.

        Args:
            n_command_classes: The number of classes that can give a command.
        """
        return {
            "hit_rate": _ratio(self.hits, self.cues),
            "wrong_rate": _ratio(self.wrong, self.cues),
            "false_per_minute": _ratio(60 * self.false, self.rest_seconds),
            "latency": float(np.median(self.latencies)) if self.latencies else None,
            "bits_per_minute": self._bits_per_minute(n_command_classes),
        }

    def _bits_per_minute(self, n_command_classes: int) -> float | None:
        """Return Wolpaw's information transfer rate, in bits per minute.

        Only cues that were answered with a command add bits. The result is None if there are fewer
        than two commands to choose from, or if no signal was decoded.
        """
        if n_command_classes < 2 or not self.seconds:
            return None
        answered = self.hits + self.wrong
        if not answered:
            return 0.0
        accuracy = self.hits / answered
        if accuracy <= 1 / n_command_classes:
            return 0.0
        bits = log2(n_command_classes) + accuracy * log2(accuracy)
        if accuracy < 1:
            bits += (1 - accuracy) * log2((1 - accuracy) / (n_command_classes - 1))
        return 60 * bits * answered / self.seconds


class _CueTimeline(NamedTuple):
    """Which cue each prediction of a live decoder belongs to.

    Attributes:
        cue_of_decision: For each decision, the index of the cue that it belongs to, or `_NONE`.
        class_in_window: For each decision, the class whose imagery is in its window, or `_NONE`.
        starts: Each cue's onset in seconds.
        labels: Each cue's class index.
    """

    cue_of_decision: np.ndarray
    class_in_window: np.ndarray
    starts: np.ndarray
    labels: np.ndarray


def _ratio(count: float, total: float) -> float | None:
    """Return `count / total`, or None if the total is zero."""
    return count / total if total else None


class Trace:
    """A log of a live decoder's probabilities and the cues, for trying decision thresholds later.

    Add all decisions and cues before reading any result, because the results are cached.

    Args:
        decoder: The decoder that made the decisions.

    Attributes:
        cue_periods: The start, end and class of each cue's imagery. The caller fills this list.
        n_command_classes: The number of classes that can give a command.
    """

    def __init__(self, decoder: Decoder) -> None:
        """Start an empty record of this decoder's outputs over time, and of the cues."""
        self.classes = decoder.classes
        self.window_seconds = decoder.seconds  # the length of signal that one decision is based on
        # This is the index of the class that means "at rest" and gives no command, or None.
        self.rest = rest_index(decoder.classes, decoder.rest)
        self.n_command_classes = len(self.classes) if self.rest is None else len(self.classes) - 1
        self.cue_periods: list[CuePeriod] = []
        # Each decision adds one row to this flat array: its time, and then its probabilities.
        self._flat_rows = array("d")

    def add(self, decision: Decision) -> None:
        """Record a decision's time and probabilities."""
        self._flat_rows.append(decision.time)
        if decision.probabilities is None:
            self._flat_rows.extend([np.nan] * len(self.classes))
        else:
            self._flat_rows.extend(decision.probabilities)

    @cached_property
    def times(self) -> np.ndarray:
        """The time in seconds of each decision, which is the decoder's output for one window."""
        row_length = 1 + len(self.classes)  # A row is the time, and then the probabilities.
        return np.array(self._flat_rows[::row_length])

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The probabilities as (decision, class). They are NaN where the signal was missing."""
        row_length = 1 + len(self.classes)  # A row is the time, and then the probabilities.
        return np.array(self._flat_rows).reshape(-1, row_length)[:, 1:]

    def find_commands(self, policy: Policy) -> tuple[np.ndarray, np.ndarray]:
        """Find the commands that a policy gives for the recorded probabilities.

        The decoder's outputs were recorded with one row for each window of signal. A command that
        is repeated without a break counts again after each window's duration. With a window of
        2 s, a command that lasts 5 s is counted at 0, 2 and 4 s.

        Args:
            policy: The rules, such as a threshold, that turn probabilities into commands.

        Returns:
            The rows at which a command begins, and each command's class index.
        """
        command_trigger = Trigger(policy, rest=self.rest)  # The rest class gives no command.
        best_classes = self.probabilities.argmax(axis=1)
        best_probabilities = self.probabilities.max(axis=1)
        outputs = zip(
            self.times.tolist(), best_classes.tolist(), best_probabilities.tolist(), strict=True
        )
        command_rows = []
        ongoing_command, last_counted_at = None, 0.0
        for row, (time, best_class, probability) in enumerate(outputs):
            if isnan(probability):  # The signal was missing.
                command_trigger.interrupt()
                ongoing_command = None
                continue
            sends_command = command_trigger.update(time, best_class, probability) == "decided"
            has_lasted_a_window = time - last_counted_at >= self.window_seconds - 1e-6
            if not sends_command:
                ongoing_command = None
            elif best_class != ongoing_command or has_lasted_a_window:
                ongoing_command, last_counted_at = best_class, time
                command_rows.append(row)
        return np.array(command_rows, int), best_classes[command_rows]

    def count(self, policy: Policy) -> tuple[Counts, Counts]:
        """Count the hits, wrong answers and false alarms that a policy gives.

        A cue's answer is the first command during that cue. It is a hit if it has the cued class,
        and wrong otherwise. A false alarm is a command during rest.

        Args:
            policy: The rules, such as a threshold, that turn probabilities into commands.

        Returns:
            The real counts, and the counts for the chance level. For the chance level, the commands
            are shifted in time, so that they are unrelated to the cues. This is done `N_SHIFTS`
            times, and the counts are summed.
        """
        command_rows, commands = self.find_commands(policy)
        n_rows = max(len(self.times), 1)
        # The number of cues and the durations do not depend on the commands. Adding them to the
        # counts of some commands gives a complete `Counts`.
        cues_and_durations = self._count_cues_and_time(policy.step)
        chance = Counts()
        for share in np.linspace(0.1, 0.9, N_SHIFTS):
            shifted_rows = (command_rows + round(share * n_rows)) % n_rows
            chance += cues_and_durations + self._count_commands(shifted_rows, commands)
        chance.latencies = []  # The latencies of shifted commands have no meaning.
        return cues_and_durations + self._count_commands(command_rows, commands), chance

    def _count_cues_and_time(self, usual_interval: float) -> Counts:
        """Count the cues, the seconds of rest and the total seconds of decoded signal.

        The decoder normally makes a decision every `usual_interval` seconds. A slow machine skips
        some decisions, so each decision counts for the time since the previous one.
        """
        cue_of_decision = self._cue_timeline.cue_of_decision
        is_valid = ~np.isnan(self.probabilities[:, 0])
        intervals = np.diff(self.times, prepend=-np.inf)
        # A long interval means that the signal had a gap, and counts only as one usual interval.
        # After a gap, the decoder waits for a whole window of new signal. The factor 1.5 keeps a
        # usual interval from looking like a gap if it is itself as long as a window.
        shortest_gap = max(self.window_seconds, 1.5 * usual_interval)
        seconds = np.where(intervals < shortest_gap, intervals, usual_interval)
        return Counts(
            cues=len(np.unique(cue_of_decision[cue_of_decision != _NONE])),
            rest_seconds=float(seconds[is_valid & (cue_of_decision == _NONE)].sum()),
            seconds=float(seconds[is_valid].sum()),
        )

    def _count_commands(self, command_rows: np.ndarray, commands: np.ndarray) -> Counts:
        """Count the hits, the wrong answers and the false alarms among some commands.

        A cue's answer is the first command during that cue. It is a hit if it has the cued class,
        and wrong otherwise. A false alarm is a command during rest.

        Args:
            command_rows: When each command was given, as an index into `self.times`.
            commands: Each command's class index.
        """
        order = np.argsort(command_rows)
        command_rows, commands = command_rows[order], commands[order]
        timeline = self._cue_timeline
        cues = timeline.cue_of_decision[command_rows]
        during_cue = cues != _NONE
        answered, first = np.unique(cues[during_cue], return_index=True)
        is_hit = commands[during_cue][first] == timeline.labels[answered]
        latencies = self.times[command_rows[during_cue][first]] - timeline.starts[answered]
        # The decoder reads the last few seconds, so it still sees a cue's imagery just after that
        # cue. A command of that class is then not a false alarm.
        is_false = ~during_cue & (commands != timeline.class_in_window[command_rows])
        return Counts(
            hits=int(is_hit.sum()),
            wrong=int((~is_hit).sum()),
            false=int(is_false.sum()),
            latencies=latencies[is_hit].tolist(),
        )

    @cached_property
    def _cue_timeline(self) -> _CueTimeline:
        """The cues in order of time, and the cue that each of the decoder's outputs belongs to.

        Each output (a decision) is computed from a window of recent signal. That window can still
        hold a cue's imagery when it is too late to answer the cue. So `cue_of_decision` says which
        cue a decision may answer, and `class_in_window` says whose imagery its window holds.
        """
        cues = sorted(period for period in self.cue_periods if period.label in self.classes)
        labels = np.array([self.classes.index(cue.label) for cue in cues], int)
        return _CueTimeline(
            cue_of_decision=self._assign_decisions_to_cues(cues, labels),
            class_in_window=self._find_class_in_each_window(cues, labels),
            starts=np.array([cue.start for cue in cues]),
            labels=labels,
        )

    def _assign_decisions_to_cues(self, cues: list[CuePeriod], labels: np.ndarray) -> np.ndarray:
        """Return the index of the cue that each decision (decoder output) belongs to, or `_NONE`.

        A decision belongs to a cue if it is made during the cue's imagery, or a little later:

            | imagery      | extra time | rest     | imagery of the next cue
            | cue 0                     | _NONE    | cue 1

        `cues` is in order of time, and `labels` has the class index of each cue.
        """
        cue_of_decision = np.full(len(self.times), _NONE)
        for index, cue in enumerate(cues):
            is_last = index == len(cues) - 1
            pause_seconds = np.inf if is_last else max(cues[index + 1].start - cue.end, 0)
            # The extra time is half of the decoder's window. But at least half of the pause must
            # remain as rest, so that false alarms can be counted there.
            extra_seconds = min(self.window_seconds, pause_seconds) / 2
            rows = self._decisions_between(cue.start, cue.end + extra_seconds)
            is_cue_to_rest = labels[index] == self.rest
            cue_of_decision[rows] = _NONE if is_cue_to_rest else index
        return cue_of_decision

    def _find_class_in_each_window(self, cues: list[CuePeriod], labels: np.ndarray) -> np.ndarray:
        """Return the class that was imagined in each window that was decoded, or `_NONE`.

        A window holds the last `window_seconds` of signal. So it still contains some imagery
        for that long after the imagery ends. If it contains two cues, the later one counts.

        `cues` is in order of time, and `labels` has the class index of each cue.
        """
        class_in_window = np.full(len(self.times), _NONE)
        for cue, label in zip(cues, labels, strict=True):
            if label != self.rest:
                class_in_window[
                    self._decisions_between(cue.start, cue.end + self.window_seconds)
                ] = label
        return class_in_window

    def _decisions_between(self, start: float, end: float) -> slice:
        """Return the rows of the decoder's outputs with `start < time <= end`, in seconds."""
        first_row = int(self.times.searchsorted(start, side="right"))
        stop_row = int(self.times.searchsorted(end, side="right"))
        return slice(first_row, stop_row)


def format_score(key: str, value: float | None) -> str:
    """Format the score named `key` for a table. Rates become percentages, and None a dash."""
    if value is None:
        return "-"
    return f"{100 * value:.1f}" if key.endswith("_rate") else f"{value:.2f}"


def format_with_chance(key: str, value: float | None, chance: float | None) -> str:
    """Format the score named `key`, followed by its chance level in brackets if that is known."""
    text = format_score(key, value)
    return text if chance is None else f"{text} ({format_score(key, chance)})"


def mean_scores(parts: Sequence[Counts], n_command_classes: int) -> Scores:
    """Average the scores over subjects.

    Args:
        parts: The counts of each subject.
        n_command_classes: The number of classes that can give a command.

    Returns:
        The mean of each score. The latency is instead the median over the hits (correctly answered
        cues) of all subjects.
    """
    by_subject = [part.scores(n_command_classes) for part in parts]
    means: Scores = {}
    for score_name in TITLES:  # `TITLES` has an entry for every score, such as "hit_rate".
        values = [scores[score_name] for scores in by_subject]
        known = [value for value in values if value is not None]
        means[score_name] = float(np.mean(known)) if known else None
    total_counts = sum(parts, start=Counts())
    means["latency"] = total_counts.scores(n_command_classes)["latency"]
    return means
