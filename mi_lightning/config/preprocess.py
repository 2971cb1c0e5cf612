"""Preprocessing: an ordered list of steps, each its `name` and its arguments."""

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


Spec = Annotated[dict[str, Any], BeforeValidator(_with_name)]


class Preprocess(Section):
    steps: list[Spec]

    @property
    def continuous(self) -> list[Spec]:
        """The leading steps that learn nothing: they run before trials are cut."""
        return list(takewhile(lambda step: STEPS.find(step["name"]).is_fixed(step), self.steps))

    @property
    def per_fold(self) -> list[Spec]:
        return self.steps[len(self.continuous) :]

    @property
    def transductive(self) -> bool:
        return any(step.get("transductive") for step in self.steps)
