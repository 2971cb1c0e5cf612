"""This module defines the `preprocess` group, which is an ordered list of steps."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Annotated, Any

from pydantic import BeforeValidator

from mi_lightning.config.registry import STEPS, TARGET
from mi_lightning.config.section import Section


def _with_name_key(step: Any) -> Any:
    """Return a step as a mapping with `name`, even if it was only a name or had `_target_`."""
    step = step if isinstance(step, dict) else {"name": step}
    name = step.get("name", step.get(TARGET))
    if not isinstance(name, str):
        raise ValueError("each step needs a name, as in {name: bandpass, low: 8}.")
    return {"name": name} | {key: value for key, value in step.items() if key != TARGET}


# One step's settings: its `name`, and the arguments of its constructor.
StepSettings = Annotated[dict[str, Any], BeforeValidator(_with_name_key)]


class Preprocess(Section):
    """The preprocessing steps, which are saved in each decoder and applied to new recordings."""

    steps: list[StepSettings]
    """The steps in order, each with its `name` and its arguments. Set an argument by the step's
    name, as in `preprocess.bandpass.low=4`."""

    @property
    def continuous(self) -> list[StepSettings]:
        """The leading steps that learn nothing. They run on the signal before trials are cut."""
        return list(takewhile(lambda step: STEPS.find(step["name"]).is_fixed(step), self.steps))

    @property
    def per_fold(self) -> list[StepSettings]:
        """The steps from the first one that learns onwards. They run on each fold's cut trials."""
        return self.steps[len(self.continuous) :]

    @property
    def cap(self) -> list[str] | None:
        """The channels that a `cap` step converts to, or None unless it starts `per_fold`."""
        steps = self.per_fold
        return steps[0].get("channels") if steps and steps[0]["name"] == "cap" else None

    def with_cap(self, channels: Sequence[str]) -> "Preprocess":
        """Return these steps with a conversion to `channels` before any step that learns.

        A `cap` step that is already in that place is replaced.
        """
        cap = {"name": "cap", "channels": list(channels)}
        later_steps = self.per_fold[1:] if self.cap else self.per_fold
        return Preprocess(steps=[*self.continuous, cap, *later_steps])

    def without_cap(self) -> "Preprocess":
        """Return these steps without the conversion that `with_cap` adds."""
        return Preprocess(steps=[*self.continuous, *self.per_fold[1:]]) if self.cap else self

    @property
    def adaptive(self) -> bool:
        """Whether a step adapts to the earlier trials of a test session."""
        return any(step["name"] == "align_causal" for step in self.steps)

    @property
    def transductive(self) -> bool:
        """Whether a step learns from the unlabelled signal of a whole test session."""
        return any(step.get("transductive") for step in self.steps)
