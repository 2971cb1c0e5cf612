"""What a check found."""

import shlex
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Finding:
    flagged: bool | None  # None where the data cannot answer
    sentence: str
    cure: list[str] = field(default_factory=list)  # overrides
    caution: bool = False  # not flagged, but no pass either
    figures: dict[str, Any] = field(default_factory=dict)
    subjects: dict[str, dict[str, Any]] = field(default_factory=dict)  # each has `flagged`

    def followed_by(self, sentence: str, cure: list[str] | None = None) -> "Finding":
        return replace(self, sentence=f"{self.sentence} {sentence}", cure=cure or [])

    @property
    def verdict(self) -> str:
        if self.flagged is None:
            return "Cannot tell"
        return "Found" if self.flagged else "Caution" if self.caution else "Not found"

    @property
    def text(self) -> str:
        """The cure is quoted for a shell."""
        return " ".join([self.sentence, *map(shlex.quote, self.cure)])
