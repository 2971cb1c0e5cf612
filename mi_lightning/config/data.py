"""Where trials come from and how they are cut."""

from pathlib import PureWindowsPath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from mi_lightning.config.moabb import Moabb
from mi_lightning.config.pattern import compile_pattern
from mi_lightning.config.section import Count, DistinctList, Name, Section, Seed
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


class Variables(Section):
    """Which of a file's variables or columns holds what, where its names do not say."""

    signal: Name | None = None  # a glob such as `run*`; of a table also numbers, such as `2-9`
    labels: Name | None = None
    onsets: Name | None = None
    sfreq: Name | None = None
    channels: Name | None = None
    time: Name | None = None
    trial: Name | None = None  # numbers a table's trials, or ties an array's windows to theirs
    subject: Name | None = None
    session: Name | None = None
    run: Name | None = None


def _valid_axes(axes: list[str]) -> list[str]:
    if not {"channel", "time"} <= set(axes):
        raise ValueError("must name channel and time, as in 'data.axes=[trial,channel,time]'")
    return axes


Axis = Literal["trial", "channel", "time", "label", "subject", "session", "run"]


class Files(Selection):
    source: Literal["files"]
    path: AbsolutePath
    pattern: Annotated[Name, AfterValidator(_valid_pattern)] | None = None
    runs: DistinctList[Name] | None = None
    label_column: Name | None = None  # or a stim channel, a marker stream or a variable
    label_file: Name | None = None  # a glob for the file beside each recording with its labels
    paired_cues: Literal["first", "second"] | None = None  # where each trial's cue is sent twice
    sfreq: Hertz | None = None  # these two declare what a file does not say
    unit: Unit | None = None
    variables: Variables | None = None  # these three describe a layout that is not recognised
    axes: Annotated[DistinctList[Axis], AfterValidator(_valid_axes)] | None = None
    onset_unit: Literal["s", "ms", "samples"] | None = None

    @model_validator(mode="after")
    def _one_source_of_labels(self) -> Self:
        if self.label_column and self.variables and self.variables.labels:
            raise ValueError("data.label_column and data.variables.labels mean the same: set one")
        return self

    @property
    def markers(self) -> list[str]:
        """Every entry of `events`."""
        return [entry for entries in (self.events or {}).values() for entry in entries]

    def named(self, role: str) -> str | None:
        """The variable or column that the user gave this role."""
        name = getattr(self.variables, role, None)
        return name or self.label_column if role == "labels" else name


Data = Annotated[Simulated | Moabb | CompetitionMat | Files, Field(discriminator="source")]


def data_name(settings: dict[str, Any]) -> str:
    """What to call a config's data: `files` and `moabb` say only how it is read."""
    choice, data = settings["defaults"]["data"], settings["data"]
    # Either kind of slash, as a run may come from another machine.
    own = {"files": PureWindowsPath(data.get("path") or "").name, "moabb": data.get("name")}
    return own.get(choice) or choice
