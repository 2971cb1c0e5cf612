"""Defines the result of one check of `audit`, the command that looks for confounds in EEG data."""

import shlex
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Finding:
    """The result of one check for a confound, such as eye movements, and what to do about it.

    Attributes:
        flagged: Whether a confound was found. None if the data cannot answer the question.
        sentence: The evidence, in words for the user.
        overrides: The overrides that avoid the confound. `audit.json` stores them as "cure".
        caution: Whether a doubt remains, although no confound was flagged.
        metrics: The check's numbers for `audit.json`, such as `score` and `p`.
        subjects: Such numbers for each subject, with the subject's own `flagged`.
        advice: What to do about the confound. The overrides are printed right after it.
    """

    flagged: bool | None
    sentence: str
    overrides: list[str] = field(default_factory=list)
    caution: bool = False
    metrics: dict[str, Any] = field(default_factory=dict)
    subjects: dict[str, dict[str, Any]] = field(default_factory=dict)
    advice: str = ""

    @classmethod
    def cannot_tell(cls, sentence: str, **fields: Any) -> "Finding":
        """Return a finding that neither shows a confound nor rules one out. `sentence` says why."""
        return cls(flagged=None, sentence=sentence, **fields)

    def followed_by(self, sentence: str) -> "Finding":
        """Return a copy of this finding, with `sentence` added to the end of `self.sentence`."""
        return replace(self, sentence=f"{self.sentence} {sentence}")

    def preceded_by(self, sentence: str) -> "Finding":
        """Return a copy of this finding, with `sentence` added to the start of `self.sentence`."""
        return replace(self, sentence=f"{sentence} {self.sentence}")

    def without_advice(self) -> "Finding":
        """Return a copy of this finding that has no advice, and suggests no settings."""
        return replace(self, advice="", overrides=[])

    def with_advice(self, advice: str, overrides: list[str]) -> "Finding":
        """Return a copy with this advice and these overrides, in place of any earlier ones."""
        return replace(self, advice=advice, overrides=overrides)

    @property
    def verdict(self) -> str:
        """The result as a label: "Found", "Not found", "Caution" or "Cannot tell"."""
        if self.flagged is None:
            return "Cannot tell"
        if self.flagged:
            return "Found"
        return "Caution" if self.caution else "Not found"

    @property
    def text(self) -> str:
        """The finding as one message: the evidence, the advice, and any suggested settings.

        The settings, such as `data.tmin=0.5`, are quoted so that they can be pasted into a shell.
        """
        sentences = [self.sentence, self.advice] if self.advice else [self.sentence]
        return " ".join([*sentences, *map(shlex.quote, self.overrides)])
