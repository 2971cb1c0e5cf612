"""Preprocessing: an ordered list of steps."""

from itertools import takewhile
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mi_lightning.config.section import Name, Positive, Section, Some


class Filter(Section):
    causal: bool = False  # forwards only, as a live stream must be filtered


class Butterworth(Filter):
    order: Annotated[int, Field(ge=1, le=16)] = 4


class Bandpass(Butterworth):
    name: Literal["bandpass"]
    low: Positive
    high: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high})")
        return self


class Highpass(Butterworth):
    name: Literal["highpass"]
    low: Positive


class Lowpass(Butterworth):
    name: Literal["lowpass"]
    high: Positive


class Notch(Filter):
    name: Literal["notch"]
    frequency: Positive
    quality: Positive = 30.0


class Reference(Section):
    name: Literal["reference"]
    channels: Some[Name] | None = None  # null is the common average


class Zscore(Section):
    name: Literal["zscore"]


class Align(Section):
    name: Literal["align"]
    transductive: bool = False  # whiten each test session by its own unlabelled trials


FixedStep = Bandpass | Highpass | Lowpass | Notch | Reference
Step = Annotated[FixedStep | Zscore | Align, Field(discriminator="name")]


class Preprocess(Section):
    steps: list[Step]

    @property
    def continuous(self) -> list[FixedStep]:
        """The leading steps that learn nothing: they run before trials are cut."""
        leading = takewhile(lambda step: isinstance(step, FixedStep), self.steps)
        return [step for step in leading if isinstance(step, FixedStep)]

    @property
    def per_fold(self) -> list[Step]:
        return self.steps[len(self.continuous) :]

    @property
    def transductive(self) -> bool:
        return any(isinstance(step, Align) and step.transductive for step in self.steps)
