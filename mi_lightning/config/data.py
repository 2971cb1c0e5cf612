"""Where trials come from and how they are cut."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from mi_lightning.config.moabb import Moabb
from mi_lightning.config.pattern import compile_pattern
from mi_lightning.config.section import Count, Name, Seed, Some
from mi_lightning.config.selection import AbsolutePath, Hertz, Selection, Unit


class Simulated(Selection):
    source: Literal["simulated"]
    n_subjects: Annotated[int, Field(ge=1, le=1000)]
    n_sessions: Annotated[int, Field(ge=1, le=100)]
    n_trials: Annotated[Count, Field(le=10_000)]  # per class and session
    n_channels: Annotated[int, Field(ge=3, le=64)]
    sfreq: Annotated[float, Field(ge=64, le=2048)]
    erd: Annotated[float, Field(ge=0, le=1)]
    seed: Seed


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
