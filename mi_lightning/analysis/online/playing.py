"""Replays EEG to trained decoders, and counts their BCI commands at each probability threshold.

The decoding uses the same code as the `stream` command, so the counts are those of live use.
"""

import logging
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import product
from math import inf

from mi_lightning.analysis.online.unseen import RecordingKey, ReplayPlan
from mi_lightning.data.load import source_of
from mi_lightning.data.names import without_slashes
from mi_lightning.data.trials import Recording
from mi_lightning.decoding import live
from mi_lightning.decoding.commands import Policy
from mi_lightning.decoding.cue_scores import Counts, Trace
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.replay import cue_periods, play
from mi_lightning.errors import UserError, format_list
from mi_lightning.training.fold import using_threads

log = logging.getLogger(__name__)


@dataclass
class PlaybackResult:
    """The counts of a trained decoder's commands when held-out recordings were replayed to it.

    Attributes:
        plan: The decoder's folder, and the recordings that were played to it.
        test: The counts on the test recordings, by threshold and then by subject.
        chance: The same counts by chance, with the commands shifted in time against the cues.
        val: The counts on the validation recordings, by threshold.
        n_command_classes: The number of classes that are commands, which excludes a rest class.
        example: The name and the trace of the first test recording, for the first decoder only.
    """

    plan: ReplayPlan
    test: dict[float, dict[str, Counts]] = field(default_factory=dict)
    chance: dict[float, dict[str, Counts]] = field(default_factory=dict)
    val: dict[float, Counts] = field(default_factory=dict)
    n_command_classes: int = 0
    example: tuple[str, Trace] | None = None


def play_all(
    plans: list[ReplayPlan], policy: Policy, thresholds: list[float], trust_code: bool
) -> list[PlaybackResult]:
    """Replay each decoder's test and validation recordings to it, and count its commands.

    A command is a class that the decoder has predicted confidently enough to act on.

    The data is read once, and only one recording is in memory at a time.

    Args:
        plans: For each decoder, its folder and the recordings that it was not trained on.
        policy: How probabilities become commands. Its threshold is replaced by each of
            `thresholds`.
        thresholds: The probability thresholds at which the commands are counted.
        trust_code: Whether to import the user's own Python classes, if a saved decoder needs them.

    Returns:
        The result for each decoder, in the order of `plans`.
    """
    players = [
        _Player(plan, policy, thresholds, trust_code, keeps_example=plan is plans[0])
        for plan in plans
    ]
    players_by_data_settings = defaultdict(list)
    for player in players:
        players_by_data_settings[player.plan.data.model_dump_json()].append(player)
    n_plays = sum(len(plan.test | plan.val) for plan in plans)
    log.info(f"Replaying {n_plays} recording(s) to {len(plans)} decoder(s), to simulate live use")
    with using_threads(1):  # One window is too little work for several threads.
        for group in players_by_data_settings.values():
            data = group[0].plan.data
            for recording in source_of(data).read(data):
                for player in group:
                    player.play_if_held_out(recording)
    for player in players:
        if player.remaining:
            missing = format_list(", ".join(key) for key in sorted(player.remaining))
            raise UserError(
                "The run needs these recordings (subject, session, EEG run), but they were not "
                f"found in the data: {missing}. Set data.path to the data that the run was "
                "trained on."
            )
    return [player.result for player in players]


class _Player:
    """Replays held-out recordings to one trained decoder, and counts the commands that it gives.

    Attributes:
        plan: The decoder's folder, and its test and validation recordings.
        result: The counts so far.
        remaining: The recordings that have not been played yet.
    """

    def __init__(
        self,
        plan: ReplayPlan,
        policy: Policy,
        thresholds: list[float],
        trust_code: bool,
        keeps_example: bool,
    ) -> None:
        """Prepare the replay. The decoder is loaded only when its first recording is played.

        Args:
            plan: The decoder's folder, and its test and validation recordings.
            policy: The settings that turn class probabilities into commands.
            thresholds: The probability thresholds at which the commands are counted.
            trust_code: Whether to import the user's own Python classes, if the decoder needs them.
            keeps_example: Whether to keep the decoder's outputs on the first test recording, for a
                figure in the report.
        """
        self.plan = plan
        self.result = PlaybackResult(plan)
        self.remaining = set(plan.test | plan.val)
        self._command_policy, self._thresholds = policy, thresholds
        self._trust_code, self._keeps_example = trust_code, keeps_example
        # A decoder may adapt to each session. What it learns is kept separately for test and
        # validation recordings, so that validation data cannot affect the test.
        self._test_session_states: live.Sessions = {}
        self._val_session_states: live.Sessions = {}
        self._decoder: Decoder | None = None

    def play_if_held_out(self, recording: Recording) -> None:
        """Replay a recording and count the commands, if it is a test or validation recording.

        A command is a class that the decoder has predicted confidently enough to act on.
        """
        if not recording.cues:
            return
        key = _find_recording_key(recording, self.plan.test | self.plan.val)
        if key is None:
            return  # The recording is not held out for this decoder.
        subject, _session, _eeg_run = key
        is_test = key in self.plan.test
        # The states hold what an adapting decoder has learnt about each session so far.
        session_states = self._test_session_states if is_test else self._val_session_states
        # The trace is a log of the decoder's probabilities and of the cues, over time.
        trace = self._play(recording, session_states)
        self.result.n_command_classes = trace.n_command_classes
        for threshold in self._thresholds:
            # The policy is the set of rules by which probabilities become commands.
            policy = replace(self._command_policy, threshold=threshold)
            counts, counts_by_chance = trace.count(policy)
            if is_test:
                _add_counts(self.result.test.setdefault(threshold, {}), subject, counts)
                _add_counts(self.result.chance.setdefault(threshold, {}), subject, counts_by_chance)
            else:
                self.result.val[threshold] = self.result.val.get(threshold, Counts()) + counts
        # The report draws one decoder's first test recording, as an example.
        if self._keeps_example and is_test and not self.result.example:
            self.result.example = recording.origin, trace
        self.remaining.discard(key)
        if not self.remaining:
            self._decoder = None  # Free its memory, because a run may have thousands of decoders.

    def _play(self, recording: Recording, session_states: live.Sessions) -> Trace:
        """Decode one recording as if it were live, and return a log of the decisions and the cues.

        `session_states` holds what the decoder has learnt about each session so far. It is updated.
        """
        if self._decoder is None:
            path = self.plan.fit_folder.decoder_path
            self._decoder = Decoder.load(path, trust_code=self._trust_code)
            live.check_and_warm_up(self._decoder)
        trace = Trace(self._decoder)
        trace.cue_periods = cue_periods(self._decoder, recording)
        # The signal arrives in chunks, each as long as the time between two decisions.
        chunk_seconds = self._command_policy.step
        chunks = play(self._decoder, recording, chunk_seconds, speed=inf)
        for decision in live.decisions(self._decoder, chunks, self._command_policy, session_states):
            trace.add(decision)
        return trace


def _find_recording_key(recording: Recording, keys: frozenset[RecordingKey]) -> RecordingKey | None:
    """Return the recording's (subject, session, run) as it appears in `keys`, or None if absent.

    A name that comes from a file path can have slashes. `keys` may spell "site/S1" as "site_S1", so
    both spellings are tried.
    """
    names = recording.subject, recording.session, recording.run
    spellings = [(name, without_slashes(name)) for name in names]
    return next((key for key in product(*spellings) if key in keys), None)


def _add_counts(totals: dict[str, Counts], subject: str, counts: Counts) -> None:
    totals[subject] = totals.get(subject, Counts()) + counts
