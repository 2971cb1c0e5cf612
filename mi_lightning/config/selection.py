"""This module defines the `data.*` settings that all kinds of data set share, and their types."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mi_lightning.config.section import DistinctList, Name, Section

# The last key starts with the Greek letter mu, to which `casefold` also maps the micro sign.
_UNIT_SPELLINGS = {"v": "V", "mv": "mV", "uv": "uV", "\u03bcv": "uV"}


def _make_absolute(path: str) -> str:
    """Return an absolute path, so that a stored config works from any working folder."""
    return str(Path(path).expanduser().absolute())


def _normalise_unit(unit: object) -> object:
    """Return the standard spelling of a unit of voltage, such as "uV" for "uv".

    An unknown unit is returned unchanged, so that validation reports it.
    """
    return _UNIT_SPELLINGS.get(str(unit).casefold(), unit)


AbsolutePath = Annotated[Name, AfterValidator(_make_absolute)]
Unit = Annotated[Literal["V", "mV", "uV"], BeforeValidator(_normalise_unit)]
Hertz = Annotated[float, Field(gt=0, le=1_000_000)]
# An Instant is a time in seconds that may be negative, while Seconds is a duration.
Instant = Annotated[float, Field(ge=-1_000_000, le=1_000_000)]
Seconds = Annotated[float, Field(gt=0, le=1_000_000)]


class Selection(Section):
    """The settings that every data set has: which signal to keep and how to cut it into trials."""

    subjects: DistinctList[Name] | None = None
    """The subjects to keep; `1` also finds `01` and `S001`. Null keeps all of them."""
    channels: DistinctList[Name] | None = None
    """The channels to keep, by name. Null keeps all EEG channels."""
    events: Annotated[dict[Name, DistinctList[Name]], Field(min_length=1)] | None = None
    """The name of each class with its marker or markers, as in `'data.events={left:1,right:2}'`.
    Null takes every class that the source has."""
    tmin: Instant = 0.0
    """The start of each trial, in seconds from the cue."""
    tmax: Instant | None = None
    """The end of each trial, in seconds from the cue; the sample at that time is excluded. Null
    uses the source's own end, such as that of a MOABB set's interval or of already cut trials."""
    resample: Hertz | None = None
    """The sampling rate to convert to, in Hz. Null keeps the recordings' own rate."""
    window: Seconds | None = None
    """Cut each trial into windows of this many seconds. Null keeps each trial whole."""
    stride: Seconds | None = None
    """The time from the start of one window to the start of the next, in seconds. Null makes the
    windows follow each other without overlap."""
    rest: Name | None = None
    """The name of a further class, which is cut from the gaps between trials. Null adds none."""
    imagery_end: Seconds | None = None
    """When the imagery ends, in seconds from the cue, if it goes on after `tmax`. `data.rest` and
    `mi-lightning online` use it."""

    @model_validator(mode="after")
    def _check_window_and_events(self) -> Self:
        """Refuse `tmax <= tmin`, a `stride` without a `window`, and one marker in two classes."""
        if self.tmax is not None and self.tmax <= self.tmin:
            raise ValueError(f"data.tmax ({self.tmax}) must be above data.tmin ({self.tmin}).")
        if self.stride and not self.window:
            raise ValueError(
                "data.stride needs data.window. Set the length of each window in seconds, as in "
                "data.window=2, or remove data.stride."
            )
        markers = [marker for group in (self.events or {}).values() for marker in group]
        if len(set(markers)) < len(markers):
            raise ValueError(
                "data.events assigns the same marker to two classes. List each marker only once."
            )
        return self
