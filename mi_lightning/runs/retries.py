"""Sends things to a store one by one, so that a failure loses only itself and is tried again."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable

from mi_lightning.errors import listing, without_password

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 60  # that one kind of thing may spend on failing, in one round
Item = tuple[str, str]  # its kind, such as "the model of", and its name


class Attempts:
    """`ping` raises if the store has gone, which tells an outage from a refusal."""

    def __init__(self, ping: Callable[[], object]) -> None:
        self.ping = ping
        self.outage: str | None = None  # its reason
        self.sent: set[Item] = set()
        self.missing: dict[Item, str] = {}  # with the reason
        self._refusals: Counter[Item] = Counter()
        self._due: dict[Item, int] = {}
        self._wasted: dict[str, float] = defaultdict(float)
        self._warned: set[str] = set()
        self._round = 0

    def new_round(self, is_last: bool = False) -> None:
        """A last round tries everything that is missing, however often it was refused."""
        self._round += 1
        self._wasted.clear()
        if is_last:
            self._due.clear()

    def connect(self, call: Callable[[], object]) -> None:
        try:
            call()
            self.outage = None
        except Exception as error:  # training outlives the store, however that fails
            self.outage = _reason(error)
            self._warn_once("outage", f"MLflow is not answering ({self.outage}).")

    def send(self, kind: str, name: str, call: Callable[[], object], again: bool = False) -> bool:
        """Whether the store now has it. It is sent once, unless there may be more: `again`."""
        item = kind, name
        if item in self.sent and not again:
            return True
        if self.outage or self._round < self._due.get(item, 0):
            return False
        if self._wasted[kind] > PATIENCE_SECONDS:
            self.missing.setdefault(item, "not tried, since others took so long to fail")
            return False
        began = time.monotonic()
        try:
            call()
        except Exception as error:
            self._wasted[kind] += time.monotonic() - began
            self._note_failure(item, _reason(error))
            return False
        self.sent.add(item)
        self.missing.pop(item, None)
        self._refusals.pop(item, None)
        return True

    def losses(self) -> list[str]:
        """A sentence for each kind of thing that the store lacks."""
        if self.outage:
            return [f"MLflow is not answering ({self.outage}), so it lacks some of this run."]
        kinds = defaultdict(list)
        for kind, name in self.missing:
            kinds[kind].append(name)
        return [
            f"MLflow lacks {kind} {listing(names, 20)} ({self.missing[kind, names[0]]})."
            for kind, names in kinds.items()
        ]

    def _note_failure(self, item: Item, reason: str) -> None:
        self.missing[item] = reason
        self.connect(self.ping)
        if not self.outage:
            self._due[item] = self._round + 2 ** self._refusals[item]
            self._refusals[item] += 1
            self._warn_once(item[0], f"MLflow did not take {' '.join(item)} ({reason}).")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            log.warning(f"{message} It will be tried again; the run folder has everything.")


def _reason(error: Exception) -> str:
    return " ".join(without_password(str(error)).split())[:300] or type(error).__name__
