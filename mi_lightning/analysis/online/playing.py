"""Plays recordings to a run's decoders with the code of `stream`, and counts at each threshold."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import product
from math import inf

from mi_lightning.analysis.online.unseen import Key, Unseen
from mi_lightning.data.load import source_of
from mi_lightning.data.names import without_slashes
from mi_lightning.data.trials import Recording
from mi_lightning.decoding import live
from mi_lightning.decoding.commands import Policy
from mi_lightning.decoding.cue_scores import Counts, Trace
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.replay import cue_periods, play
from mi_lightning.errors import UserError, listing
from mi_lightning.training.fold import using_threads

log = logging.getLogger(__name__)


@dataclass
class Played:
    """What one fit's decoder did. Each mapping goes by the threshold first."""

    unseen: Unseen
    test: dict[float, dict[str, Counts]] = field(default_factory=dict)  # then by subject
    chance: dict[float, dict[str, Counts]] = field(default_factory=dict)
    val: dict[float, Counts] = field(default_factory=dict)
    n_commands: int = 0
    example: tuple[str, Trace] | None = None  # the first fit has its first recording


def play_all(
    fits: list[Unseen], policy: Policy, thresholds: list[float], trust_code: bool
) -> list[Played]:
    """The data is read once, and one recording is in memory at a time."""
    players = [_Player(one, policy, thresholds, trust_code, one is fits[0]) for one in fits]
    by_data = defaultdict(list)
    for player in players:
        by_data[player.played.unseen.data.model_dump_json()].append(player)
    n_plays = sum(len(one.test | one.val) for one in fits)
    log.info(f"Playing {n_plays} recording(s) to {len(fits)} decoder(s)")
    with using_threads(1):  # one window is too little work to share out
        for group in by_data.values():
            data = group[0].played.unseen.data
            for recording in source_of(data).read(data):
                for player in group:
                    player.offer(recording)
    for player in players:
        if player.waiting:
            missing = listing(", ".join(key) for key in sorted(player.waiting))
            raise UserError(f"The recordings of {missing} were not found again in the data.")
    return [player.played for player in players]


class _Player:
    def __init__(
        self, unseen: Unseen, policy: Policy, thresholds: list[float], trust_code: bool, keeps: bool
    ) -> None:
        self.played, self.waiting = Played(unseen), set(unseen.test | unseen.val)
        self._policy, self._thresholds = policy, thresholds
        self._trust_code, self._keeps_example = trust_code, keeps
        # A decoder that adapts must not carry what it met in validation into the test.
        self._sessions: dict[bool, live.Sessions] = {True: {}, False: {}}
        self._decoder: Decoder | None = None

    def offer(self, recording: Recording) -> None:
        """Play the recording if it is one of this fit's."""
        unseen = self.played.unseen
        if not recording.cues or (key := _key_of(recording, unseen.test | unseen.val)) is None:
            return
        trace = self._play(recording, self._sessions[key in unseen.test])
        self.played.n_commands = trace.n_commands
        for threshold in self._thresholds:
            counts, chance = trace.count(replace(self._policy, threshold=threshold))
            if key in unseen.test:
                _add(self.played.test.setdefault(threshold, {}), key[0], counts)
                _add(self.played.chance.setdefault(threshold, {}), key[0], chance)
            else:
                self.played.val[threshold] = self.played.val.get(threshold, Counts()) + counts
        if self._keeps_example and key in unseen.test and not self.played.example:
            self.played.example = recording.origin, trace
        self.waiting.discard(key)
        if not self.waiting:
            self._decoder = None  # a study may have thousands

    def _play(self, recording: Recording, sessions: live.Sessions) -> Trace:
        if self._decoder is None:
            path = self.played.unseen.fit.decoder_path
            self._decoder = Decoder.load(path, trust_code=self._trust_code)
            live.prepare(self._decoder)
        trace = Trace(self._decoder)
        trace.periods = cue_periods(self._decoder, recording)
        chunks = play(self._decoder, recording, self._policy.step, inf)
        for decision in live.decisions(self._decoder, chunks, self._policy, sessions):
            trace.add(decision)
        return trace


def _key_of(recording: Recording, among: frozenset[Key]) -> Key | None:
    """The table of trials spells a name that has slashes in either of two ways."""
    names = recording.subject, recording.session, recording.run
    spellings = [(name, without_slashes(name)) for name in names]
    return next((key for key in product(*spellings) if key in among), None)


def _add(totals: dict[str, Counts], subject: str, counts: Counts) -> None:
    totals[subject] = totals.get(subject, Counts()) + counts
