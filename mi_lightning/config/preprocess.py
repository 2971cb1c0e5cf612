"""Preprocessing: an ordered list of steps, each its `name` and its arguments."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Annotated, Any

from pydantic import BeforeValidator

from mi_lightning.config.registry import STEPS, TARGET
from mi_lightning.config.section import Section


def _with_name(step: Any) -> Any:
    step = step if isinstance(step, dict) else {"name": step}
    if not isinstance(name := step.get("name", step.get(TARGET)), str):
        raise ValueError("each step needs a name")
    return {"name": name} | {key: value for key, value in step.items() if key != TARGET}


StepSettings = Annotated[dict[str, Any], BeforeValidator(_with_name)]


class Preprocess(Section):
    steps: list[StepSettings]

    @property
    def continuous(self) -> list[StepSettings]:
        """The leading steps that learn nothing: they run before trials are cut."""
        return list(takewhile(lambda step: STEPS.find(step["name"]).is_fixed(step), self.steps))

    @property
    def per_fold(self) -> list[StepSettings]:
        return self.steps[len(self.continuous) :]

    @property
    def cap(self) -> list[str] | None:
        """The channels that the first step of each fold converts to, if it is a `cap` step."""
        steps = self.per_fold
        return steps[0].get("channels") if steps and steps[0]["name"] == "cap" else None

    def with_cap(self, channels: Sequence[str]) -> "Preprocess":
        """These steps, with a conversion to `channels` before any that learns."""
        cap = {"name": "cap", "channels": list(channels)}
        later = self.per_fold[1:] if self.cap else self.per_fold
        return Preprocess(steps=[*self.continuous, cap, *later])

    def without_cap(self) -> "Preprocess":
        """These steps, less the conversion that `with_cap` adds."""
        return Preprocess(steps=[*self.continuous, *self.per_fold[1:]]) if self.cap else self

    @property
    def adaptive(self) -> bool:
        return any(step["name"] == "align_causal" for step in self.steps)

    @property
    def transductive(self) -> bool:
        return any(step.get("transductive") for step in self.steps)
