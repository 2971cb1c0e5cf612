"""This module defines the `data` keys, which say where trials come from and how they are cut.

The keys that all sources share are in `selection.py`, and those of MOABB are in `moabb.py`.
"""

from pathlib import PureWindowsPath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from mi_lightning.config.moabb import Moabb
from mi_lightning.config.pattern import compile_pattern
from mi_lightning.config.section import Count, DistinctList, Name, Section, Seed
from mi_lightning.config.selection import AbsolutePath, Hertz, Selection, Unit


class Simulated(Selection):
    """Simulated motor imagery: mu and beta rhythms in 1/f noise, which weaken after a cue."""

    source: Literal["simulated"]
    """The kind of source. `data=simulated` sets it."""
    n_subjects: Annotated[int, Field(ge=1, le=1000)]
    """The number of subjects to simulate."""
    n_sessions: Annotated[int, Field(ge=1, le=100)]
    """The number of sessions of each subject."""
    n_trials: Annotated[Count, Field(le=10_000)]
    """The number of trials of each class in each session."""
    n_channels: Annotated[int, Field(ge=3, le=64)]
    """The number of EEG channels. The first three are C3, Cz and C4."""
    sfreq: Annotated[float, Field(ge=64, le=2048)]
    """The sampling rate, in Hz."""
    erd: Annotated[float, Field(ge=0, le=1)]
    """How far the imagined limb's rhythm weakens, as a share of its amplitude. With 0, the classes
    cannot be told apart."""
    seed: Seed
    """The seed of the simulation. The same seed gives the same signal."""


class CompetitionMat(Selection):
    """BCI Competition IV 2a or 2b, as MAT files of cut trials such as `A01T.mat`."""

    source: Literal["competition_mat"]
    """The kind of source. `data=bci2a_mat` and `data=bci2b_mat` set it."""
    competition: Literal["2a", "2b"]
    """Which of the competition's data sets the files hold."""
    path: AbsolutePath
    """The folder that holds the MAT files, or one such file."""
    sfreq: Hertz
    """The sampling rate of the files, in Hz."""
    unit: Unit
    """The unit of the signal in the files."""


def _valid_pattern(pattern: str) -> str:
    """Return `pattern` unchanged if it compiles, and raise a UserError if it does not."""
    compile_pattern(pattern)
    return pattern


class Variables(Section):
    """The `data.variables` keys: which variable or column of a file has the EEG, labels, etc.

    They are needed only if the file uses names that are not recognised automatically.
    """

    signal: Name | None = None
    """The array that holds the EEG, or a glob such as `run*` for several arrays. For a table, it
    selects columns by a glob or by numbers such as `2-9`."""
    labels: Name | None = None
    """The variable or column that holds the labels. It means the same as `data.label_column`."""
    onsets: Name | None = None
    """The variable that holds the onset of each cue. `data.onset_unit` gives its unit."""
    sfreq: Name | None = None
    """The variable that holds the sampling rate, in Hz."""
    channels: Name | None = None
    """The variable that holds the channels' names."""
    time: Name | None = None
    """The variable or column that holds the time of each sample."""
    trial: Name | None = None
    """The column that numbers a table's trials. In a file of arrays, the vector that says which
    trial each window was cut from."""
    subject: Name | None = None
    """The column or vector that gives the subject of each row or trial."""
    session: Name | None = None
    """The column or vector that gives the session of each row or trial."""
    run: Name | None = None
    """The column or vector that gives the EEG run of each row or trial."""


def _valid_axes(axes: list[str]) -> list[str]:
    """Return `axes` unchanged if they include channel and time, which every signal has."""
    if not {"channel", "time"} <= set(axes):
        raise ValueError(
            "the list of axes must include channel and time, as in "
            "'data.axes=[trial,channel,time]'."
        )
    return axes


Axis = Literal["trial", "channel", "time", "label", "subject", "session", "run"]


class Files(Selection):
    """Your own recordings, in formats such as EDF, GDF, FIF, XDF, MAT, NumPy and CSV."""

    source: Literal["files"]
    """The kind of source. `data=files` sets it."""
    path: AbsolutePath
    """A recording, or a folder that is searched for recordings to any depth."""
    pattern: Annotated[Name, AfterValidator(_valid_pattern)] | None = None
    """A glob or regular expression that chooses the files, such as `{subject}/{session}/*.edf`.
    Its fields read the subject, session, run and label from each file's path."""
    runs: DistinctList[Name] | None = None
    """The EEG runs to keep. Null keeps all of them."""
    label_column: Name | None = None
    """The column, stim channel, marker stream or variable that holds the labels. Null finds it
    automatically."""
    label_file: Name | None = None
    """The name or glob of a file of labels in each recording's folder. It overrules the
    recording's own labels."""
    paired_cues: Literal["first", "second"] | None = None
    """Which cue of each pair to keep, if the recording program sends every cue twice. Null keeps
    every cue."""
    sfreq: Hertz | None = None
    """The sampling rate in Hz, for files that do not state it."""
    unit: Unit | None = None
    """The unit of the signal, for files that do not state it. It overrules a stated unit only if
    that unit gives an implausible amplitude."""
    variables: Variables | None = None
    """The role of each variable or column, for a layout that is not recognised."""
    axes: Annotated[DistinctList[Axis], AfterValidator(_valid_axes)] | None = None
    """The axes of the signal's array in order, for a layout that is not recognised. They must
    include `channel` and `time`."""
    onset_unit: Literal["s", "ms", "samples"] | None = None
    """The unit of the cues' onsets, if it is not recognised. Samples count from 1 in MAT files and
    in a `latency` column, and otherwise from 0."""

    @model_validator(mode="after")
    def _check_one_source_of_labels(self) -> Self:
        """Refuse a config that sets both `data.label_column` and `data.variables.labels`."""
        if self.label_column and self.variables and self.variables.labels:
            raise ValueError(
                "data.label_column and data.variables.labels are two names for the same setting. "
                "Set only one of them."
            )
        return self

    @property
    def markers(self) -> list[str]:
        """The markers of all classes in `events`, as one list."""
        return [marker for markers in (self.events or {}).values() for marker in markers]

    def variable_for(self, role: str) -> str | None:
        """Return the name of the variable or column that the user set for `role`, or None.

        Args:
            role: A field of `Variables`, such as "signal". For "labels", the name may also come
                from `data.label_column`.
        """
        name = getattr(self.variables, role, None)
        if role == "labels" and not name:
            return self.label_column
        return name


Data = Annotated[Simulated | Moabb | CompetitionMat | Files, Field(discriminator="source")]


def dataset_name(settings: dict[str, Any]) -> str:
    """Return a short name for a config's data, for use in run names and reports.

    This is usually the choice of `data`, such as `bci2a`. The choices `files` and `moabb` do not
    identify a data set. So `files` is replaced by the last part of `data.path`, and `moabb` by
    `data.name`.

    Args:
        settings: A whole config as nested plain values.
    """
    choice, data = settings["defaults"]["data"], settings["data"]
    if choice == "files":
        # A Windows path accepts both kinds of slash, and the run may come from another machine.
        return PureWindowsPath(data.get("path") or "").name or choice
    if choice == "moabb":
        return data.get("name") or choice
    return choice
