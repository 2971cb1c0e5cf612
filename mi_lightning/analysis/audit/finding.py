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
    advice: str = ""  # what to do about it; this leads up to the cure

    def followed_by(self, sentence: str) -> "Finding":
        return replace(self, sentence=f"{self.sentence} {sentence}")

    def advising(self, advice: str, cure: list[str]) -> "Finding":
        return replace(self, advice=advice, cure=cure)

    @property
    def verdict(self) -> str:
        if self.flagged is None:
            return "Cannot tell"
        return "Found" if self.flagged else "Caution" if self.caution else "Not found"

    @property
    def text(self) -> str:
        """The cure is quoted for a shell."""
        sentences = [self.sentence, self.advice] if self.advice else [self.sentence]
        return " ".join([*sentences, *map(shlex.quote, self.cure)])
