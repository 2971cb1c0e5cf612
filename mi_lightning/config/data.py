"""Where trials come from and how they are cut."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mi_lightning.config.pattern import compile_pattern
from mi_lightning.config.section import Count, Name, Section, Seed, Some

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

    subjects: Some[Name] | None = None
    channels: Some[Name] | None = None
    events: Annotated[dict[Name, Some[Name]], Field(min_length=1)] | None = None  # class: markers
    tmin: Instant = 0.0  # seconds from the cue
    tmax: Instant | None = None  # excluded
    resample: Hertz | None = None
    window: Seconds | None = None  # cut each trial into windows of this many seconds
    stride: Seconds | None = None  # seconds between windows; null is no overlap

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


class Simulated(Selection):
    source: Literal["simulated"]
    n_subjects: Annotated[int, Field(ge=1, le=1000)]
    n_sessions: Annotated[int, Field(ge=1, le=100)]
    n_trials: Annotated[Count, Field(le=10_000)]  # per class and session
    n_channels: Annotated[int, Field(ge=3, le=64)]
    sfreq: Annotated[float, Field(ge=64, le=2048)]
    erd: Annotated[float, Field(ge=0, le=1)]
    seed: Seed


class Moabb(Selection):
    source: Literal["moabb"]
    name: Name
    path: AbsolutePath | None = None  # the MNE data folder


class CompetitionMat(Selection):
    source: Literal["competition_mat"]
    competition: Literal["2a", "2b"]
    path: AbsolutePath
    sfreq: Hertz
    unit: Unit


def _valid_pattern(pattern: str) -> str:
    compile_pattern(pattern)
    return pattern


class Files(Selection):
    source: Literal["files"]
    path: AbsolutePath
    pattern: Annotated[Name, AfterValidator(_valid_pattern)] | None = None
    runs: Some[Name] | None = None
    label_column: Name | None = None  # or a stim channel, a marker stream or a variable
    sfreq: Hertz | None = None  # these two declare what a file does not say
    unit: Unit | None = None


Data = Annotated[Simulated | Moabb | CompetitionMat | Files, Field(discriminator="source")]
