"""This module defines the config section `preprocess`, an ordered list of preprocessing steps."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Annotated, Any

from pydantic import BeforeValidator

from mi_lightning.config.registry import STEPS, TARGET
from mi_lightning.config.section import Section


def _with_name_key(step: Any) -> Any:
    """Return a preprocessing step as a mapping with the key `name`.

    `"notch"` becomes `{"name": "notch"}`, and `{"_target_": "my.Clip"}` becomes `{"name":
    "my.Clip"}`.
    """
    step = step if isinstance(step, dict) else {"name": step}
    name = step.get("name", step.get(TARGET))
    if not isinstance(name, str):
        raise ValueError("each preprocessing step needs a name, as in {name: bandpass, low: 8}.")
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
        """The steps that run on the continuous signal, before trials are cut.

        These are all the steps before the first step that learns from data.
        """
        return list(takewhile(lambda step: STEPS.find(step["name"]).is_fixed(step), self.steps))

    @property
    def per_fold(self) -> list[StepSettings]:
        """The preprocessing steps that run after the trials are cut, separately for each fold.

        These are the first step that learns from data, and all the steps after it.
        """
        return self.steps[len(self.continuous) :]

    @property
    def cap(self) -> list[str] | None:
        """The channels to which the preprocessing step `cap` converts the signal.

        This is None unless a `cap` step is the first step that runs on cut trials (`per_fold`).
        """
        steps = self.per_fold
        return steps[0].get("channels") if steps and steps[0]["name"] == "cap" else None

    def with_cap(self, channels: Sequence[str]) -> "Preprocess":
        """Return a copy with the preprocessing step `cap`, which converts to these `channels`.

        The new step goes just before the first step that learns from data. If a `cap` step is
        already in that position, the new step replaces it.
        """
        cap = {"name": "cap", "channels": list(channels)}
        later_steps = self.per_fold[1:] if self.cap else self.per_fold
        return Preprocess(steps=[*self.continuous, cap, *later_steps])

    def without_cap(self) -> "Preprocess":
        """Return these preprocessing steps without the conversion to another set of channels.

        That conversion is the step `cap`. It is removed only if it is the first step that runs on
        cut trials.
        """
        return Preprocess(steps=[*self.continuous, *self.per_fold[1:]]) if self.cap else self

    @property
    def adaptive(self) -> bool:
        """Whether a preprocessing step adapts to the earlier trials of a test session."""
        return any(step["name"] == "align_causal" for step in self.steps)

    @property
    def transductive(self) -> bool:
        """Whether a preprocessing step learns from a whole test session's unlabelled signal."""
        return any(step.get("transductive") for step in self.steps)
