"""Sends each record to MLflow separately, so that one can fail and be retried without the rest."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable

from mi_lightning.errors import format_list, without_password

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 60  # The failed calls for one kind of item may take this long in a round.
_LONGEST_REASON = 300  # characters of an error that a warning quotes
# An item's kind and name, such as ("model", "fold-1 seed 0") or ("file", "config.yaml").
Item = tuple[str, str]


class RetryingSender:
    """Sends records to MLflow, and remembers which arrived and which must be sent again.

    Here, each record is called an item, and MLflow's database or server is called the store.

    The caller works in rounds. In each round, it calls `send` for every item. An item that the
    store refuses waits for 1, 2, 4, ... rounds before its next try. During an outage nothing is
    tried.

    Args:
        ping: Raises an error if the store does not answer. It is called after each failure, to tell
            an outage from the refusal of one item.

    Attributes:
        outage: Why the store does not answer, or None if it does.
        sent: The items that the store has accepted.
        missing: The items that failed and have not succeeded since, each with the reason.
    """

    def __init__(self, ping: Callable[[], object]) -> None:
        """Start with nothing sent. `ping` is a call that raises an error if MLflow is down."""
        self.ping = ping
        self.outage: str | None = None
        self.sent: set[Item] = set()
        self.missing: dict[Item, str] = {}
        self._n_refusals_by_item: Counter[Item] = Counter()
        self._next_round_by_item: dict[Item, int] = {}  # when a refused item may be tried again
        # The time that failed calls took in this round, for each kind of item, such as "model".
        self._seconds_lost_by_kind: dict[str, float] = defaultdict(float)
        self._warned_topics: set[str] = set()  # "outage", or a kind of item.
        self._round = 0

    def new_round(self, is_last: bool = False) -> None:
        """Start a round, in which the caller calls `send` once for each of its items.

        An item that MLflow refused must normally wait for some rounds. In the last round, none has
        to wait.
        """
        self._round += 1
        # `send` gives up on a kind of item, such as models, once its failed calls have taken too
        # long. Each round starts that count again.
        self._seconds_lost_by_kind.clear()
        if is_last:
            self._next_round_by_item.clear()

    def check_connection(self, call: Callable[[], object]) -> None:
        """Run `call` to test whether MLflow's server or database answers.

        If the call fails, set `outage` to the reason and warn the user. Otherwise set `outage` to
        None.
        """
        try:
            call()
            self.outage = None
        except Exception as error:  # Training must go on, whatever is wrong with MLflow.
            self.outage = short_reason(error)
            self._warn_once("outage", "MLflow is not answering.", self.outage)

    def send(self, kind: str, name: str, call: Callable[[], object], repeat: bool = False) -> bool:
        """Send an item to MLflow, unless it was sent before or must wait after a failure.

        A round is one pass of the caller over all its items. After a failure, an item may have to
        wait for some rounds.

        Args:
            kind: What the item is, such as "model", "scores" or "file".
            name: Which item of that kind it is, such as the name of a fold or of a file.
            call: Writes the item to MLflow.
            repeat: Whether to send it even if it was sent before, as for a loss curve that has new
                epochs.

        Returns:
            Whether MLflow now has the item.
        """
        item = kind, name
        if item in self.sent and not repeat:
            return True
        must_wait = self._round < self._next_round_by_item.get(item, 0)
        if self.outage or must_wait:
            return False
        if self._seconds_lost_by_kind[kind] > PATIENCE_SECONDS:
            self.missing.setdefault(item, "not tried, because similar calls took too long to fail")
            return False
        started = time.monotonic()
        try:
            call()
        except Exception as error:
            self._seconds_lost_by_kind[kind] += time.monotonic() - started
            self._record_failure(item, short_reason(error))
            return False
        self.sent.add(item)
        self.missing.pop(item, None)
        self._n_refusals_by_item.pop(item, None)
        return True

    def has_failed(self, kind: str, name: str) -> bool:
        """Return whether sending this item to MLflow has failed, and has not succeeded since."""
        return (kind, name) in self.missing

    def describe_missing(self) -> list[str]:
        """Return a sentence for each kind of item, such as models, that MLflow did not get."""
        if self.outage:
            return [
                "MLflow is not answering, so some results of this run are missing from MLflow. "
                f"They are safe in the run folder. Details: {self.outage}"
            ]
        names_by_kind = defaultdict(list)
        for kind, name in self.missing:
            names_by_kind[kind].append(name)
        return [
            f"MLflow lacks {_describe(kind, format_list(names, 20))} "
            f"({self.missing[kind, names[0]]})."
            for kind, names in names_by_kind.items()
        ]

    def _record_failure(self, item: Item, reason: str) -> None:
        """Record that sending an item failed.

        If MLflow still answers, only this item was refused. The wait before the item's next try
        then doubles with each refusal.
        """
        kind, name = item
        self.missing[item] = reason
        self.check_connection(self.ping)
        if not self.outage:
            self._next_round_by_item[item] = self._round + 2 ** self._n_refusals_by_item[item]
            self._n_refusals_by_item[item] += 1
            self._warn_once(kind, f"MLflow did not accept {_describe(kind, name)}.", reason)

    def _warn_once(self, topic: str, message: str, reason: str) -> None:
        """Log a warning and its technical reason, unless one was already given on this topic."""
        if topic not in self._warned_topics:
            self._warned_topics.add(topic)
            log.warning(
                f"{message} Logging will be tried again. Nothing is lost, because the run folder "
                f"has all the results. Details: {reason}"
            )


def _describe(kind: str, name: str) -> str:
    """Return words for a warning, such as "the file config.yaml" or "the scores of subject-1"."""
    return f"the file {name}" if kind == "file" else f"the {kind} of {name}"


def short_reason(error: Exception) -> str:
    """Return an error's text as one line without any password. A long text ends in "[...]"."""
    one_line = " ".join(without_password(str(error)).split())
    if len(one_line) > _LONGEST_REASON:
        whole_words = one_line[:_LONGEST_REASON].rsplit(" ", 1)[0]
        return f"{whole_words} [...]"
    return one_line or type(error).__name__
