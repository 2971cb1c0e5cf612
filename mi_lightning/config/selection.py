"""The keys that every source of data has."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mi_lightning.config.section import DistinctList, Name, Section

AbsolutePath = Annotated[Name, AfterValidator(lambda p: str(Path(p).expanduser().absolute()))]
_SPELLINGS = {"v": "V", "mv": "mV", "uv": "uV", "\u03bcv": "uV"}
Unit = Annotated[
    Literal["V", "mV", "uV"], BeforeValidator(lambda u: _SPELLINGS.get(str(u).casefold(), u))
]

Hertz = Annotated[float, Field(gt=0, le=1_000_000)]
Instant = Annotated[float, Field(ge=-1_000_000, le=1_000_000)]
Seconds = Annotated[float, Field(gt=0, le=1_000_000)]


class Selection(Section):
    """The keys of every source. Null means all that the source has."""

    subjects: DistinctList[Name] | None = None
    channels: DistinctList[Name] | None = None
    events: Annotated[dict[Name, DistinctList[Name]], Field(min_length=1)] | None = (
        None  # class: markers
    )
    tmin: Instant = 0.0  # seconds from the cue
    tmax: Instant | None = None  # excluded
    resample: Hertz | None = None
    window: Seconds | None = None  # cut each trial into windows of this many seconds
    stride: Seconds | None = None  # seconds between windows; null is no overlap
    rest: Name | None = None  # a class of this name is cut from the gaps between trials
    imagery_end: Seconds | None = None  # after the cue, if the imagery goes on after tmax

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tmax is not None and self.tmax <= self.tmin:
            raise ValueError(f"data.tmax ({self.tmax}) must be above data.tmin ({self.tmin})")
        if self.stride and not self.window:
            raise ValueError("data.stride needs data.window")
        markers = [marker for group in (self.events or {}).values() for marker in group]
        if len(set(markers)) < len(markers):
            raise ValueError("data.events gives one marker to two classes")
        return self
