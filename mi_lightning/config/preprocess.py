"""This module defines the config section `preprocess`, an ordered list of preprocessing steps."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Annotated, Any

from pydantic import BeforeValidator

from mi_lightning.config.registry import IMPORT_PATH_KEY, STEPS
from mi_lightning.config.section import Section


def _with_name_key(step: Any) -> Any:
    """Return a preprocessing step as a mapping with the key `name`.

    `"notch"` becomes `{"name": "notch"}`, and `{"_target_": "my.Clip"}` becomes `{"name":
    "my.Clip"}`.
    """
    step = step if isinstance(step, dict) else {"name": step}
    name = step.get("name", step.get(IMPORT_PATH_KEY))
    if not isinstance(name, str):
        raise ValueError("each preprocessing step needs a name, as in {name: bandpass, low: 8}.")
    return {"name": name} | {key: value for key, value in step.items() if key != IMPORT_PATH_KEY}


# One step's settings: its `name`, and the arguments of its constructor.
StepSettings = Annotated[dict[str, Any], BeforeValidator(_with_name_key)]


class Preprocess(Section):
    """The preprocessing steps, which are saved in each decoder and applied to new recordings."""

    steps: list[StepSettings]
    """The steps in order, each with its `name` and its arguments. Set an argument by the step's
    name, as in `preprocess.bandpass.low=4`."""

    @property
    def steps_before_cutting(self) -> list[StepSettings]:
        """The steps that run on the continuous signal, before trials are cut.

        These are all the steps before the first step that learns from data.
        """
        return list(takewhile(lambda step: STEPS.find(step["name"]).is_fixed(step), self.steps))

    @property
    def steps_after_cutting(self) -> list[StepSettings]:
        """The preprocessing steps that run after the trials are cut, separately for each fold.

        These are the first step that learns from data, and all the steps after it.
        """
        return self.steps[len(self.steps_before_cutting) :]

    @property
    def channels_after_conversion(self) -> list[str] | None:
        """The channels that the trials have after the step `cap`, or None.

        That step maps the signal to another list of channels. The result is None unless `cap` is
        the first step after the trials are cut, which is where `with_channel_conversion` puts it.
        """
        steps = self.steps_after_cutting
        return steps[0].get("channels") if steps and steps[0]["name"] == "cap" else None

    def with_channel_conversion(self, channels: Sequence[str]) -> "Preprocess":
        """Return a copy with a step that maps the signal to the given `channels`.

        The new step, `cap`, copies the channels that the signal has, and interpolates missing ones
        where it can. It is the first to run after the trials are cut. If a `cap` step is already in
        that position, the new step replaces it.
        """
        cap_step = {"name": "cap", "channels": list(channels)}
        return Preprocess(
            steps=[*self.steps_before_cutting, cap_step, *self._steps_after_channel_conversion()]
        )

    def without_channel_conversion(self) -> "Preprocess":
        """Return these steps without the step `cap`, which maps the signal to other channels.

        This undoes `with_channel_conversion`. So `cap` is left out only if it is the first step
        after the trials are cut.
        """
        if not self.channels_after_conversion:
            return self
        return Preprocess(
            steps=[*self.steps_before_cutting, *self._steps_after_channel_conversion()]
        )

    def _steps_after_channel_conversion(self) -> list[StepSettings]:
        """Return the steps that run on cut trials, except a first step that converts the channels.

        That step, `cap`, converts the signal from one electrode cap to another.
        """
        starts_with_conversion = bool(self.channels_after_conversion)
        return self.steps_after_cutting[1:] if starts_with_conversion else self.steps_after_cutting

    @property
    def adaptive(self) -> bool:
        """Whether a preprocessing step adapts to the earlier trials of a test session."""
        return any(step["name"] == "align_causal" for step in self.steps)

    @property
    def transductive(self) -> bool:
        """Whether a preprocessing step learns from a whole test session's unlabelled signal."""
        return any(step.get("transductive") for step in self.steps)
