"""Preprocessing: an ordered list of steps."""

from itertools import takewhile
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mi_lightning.config.section import Count, Name, Positive, Rate, Section, Seed, Some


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
    floor: Rate = 0  # weaker directions are scaled as if they had this share of the mean variance


class BadChannels(Section):
    name: Literal["bad_channels"]
    ratio: Annotated[float, Field(gt=1)] = 5.0  # times the median channel's amplitude
    kurtosis: Annotated[float, Field(gt=3)] | None = 20.0  # a Gaussian signal has 3
    deviations: Annotated[float, Field(gt=1)] | None = None  # of a trial's furthest sample
    high_frequency: Positive | None = None  # power above 40 Hz over power at 8-30 Hz
    transductive: bool = False  # judge each test session by its own unlabelled trials


class Reject(Section):
    name: Literal["reject"]
    peak: Positive | None = None  # microvolts from a channel's mean in the trial
    deviations: Positive | None = 3.0  # of the mean absolute value, above the average trial's

    @model_validator(mode="after")
    def _has_a_rule(self) -> Self:
        if self.peak is None and self.deviations is None:
            raise ValueError("reject needs peak, deviations or both")
        return self


class Ica(Section):
    name: Literal["ica"]
    components: Annotated[int, Field(ge=2)] = 20  # at most; weaker directions are left as they are
    eog: Annotated[float, Field(gt=0, lt=1)] | None = 0.5  # correlation with an EOG channel
    ratio: Positive | None = 10.0  # power below 4 Hz over power at 8-13 Hz
    seed: Seed = 0

    @model_validator(mode="after")
    def _has_a_rule(self) -> Self:
        if self.eog is None and self.ratio is None:
            raise ValueError("ica needs eog, ratio or both")
        return self


class Csp(Section):
    name: Literal["csp"]
    pairs: Count = 2  # filters from each end of each class's spectrum
    shrinkage: Rate = 0.05


FixedStep = Bandpass | Highpass | Lowpass | Notch | Reference
Step = Annotated[
    FixedStep | Zscore | Align | BadChannels | Reject | Ica | Csp, Field(discriminator="name")
]


class Preprocess(Section):
    steps: list[Step]

    @model_validator(mode="after")
    def _microvolts_first(self) -> Self:
        scaled_by = None
        for step in self.steps:
            if isinstance(step, Zscore | Align | Csp):
                scaled_by = scaled_by or step.name
            elif scaled_by and (isinstance(step, BadChannels) or getattr(step, "peak", None)):
                raise ValueError(
                    f"{step.name} needs the channels in microvolts: put it before {scaled_by}"
                )
        return self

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
        return any(getattr(step, "transductive", False) for step in self.steps)
