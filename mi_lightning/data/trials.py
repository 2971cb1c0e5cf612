"""The two shapes of EEG: a Recording as a source reads it, and the Trials cut from many."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0}
DEFAULT_SECONDS = 4.0
CSD_SCALE = 1e3  # from V/m² to mV/m², in which current source density is about as large as EEG
CSD_NOTE = "the signal is current source density. It is read in mV/m², which stand in for µV."


class Cue(NamedTuple):
    label: str  # the class's name
    onset: float = 0.0  # seconds into a continuous signal
    duration: float | None = None
    group: int | None = None  # cues of one recording that share it stay on one side of any split


@dataclass(frozen=True, kw_only=True)
class Recording:
    """EEG channels in microvolts: continuous (channel, time), or cut (cue, channel, time).

    The signal of a long file may be a `SignalOnDisk`: index it to get an array.
    """

    origin: str  # names it in messages
    signal: np.ndarray
    sfreq: float
    channels: tuple[str, ...]
    cues: tuple[Cue, ...]
    seconds: float = DEFAULT_SECONDS  # where trials end if `data.tmax` is not set
    start: float = 0.0  # of cut trials: seconds from the cue to their first sample
    eog: np.ndarray | None = None  # laid out as `signal`
    gaps: tuple[float, ...] = ()  # seconds at which a continuous signal is broken
    own_tmax: dict[int, float] = field(default_factory=dict)  # by index, of cues that end early
    skips: tuple[tuple[float, float], ...] = ()  # from and to which second nothing was recorded
    group_scope: str = ""  # recordings of a session that share one also share their cues' groups
    subject: str = "1"
    session: str = "1"
    run: str = "1"
    official_test: bool = False  # the data set's authors hold this session out
    files: tuple[Path, ...] = ()  # for the cache to watch, if the source cannot list them ahead
    progress: float = 1.0  # about what share of the source has been read, with this
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Trials:
    x: np.ndarray  # float32 (trial, channel, time), in microvolts
    y: np.ndarray  # indices into `classes`
    # subject, session, run, trial, group, official_test, label, and the cue's onset in seconds
    # into its recording, which is NaN for trials that came already cut
    table: pd.DataFrame
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    sfreq: float
    tmin: float = 0.0
    eog: np.ndarray | None = None  # for finding artefacts; no model sees it
    digest: str = ""  # of the recordings and their labels, before any preprocessing
    fingerprints: np.ndarray | None = None  # (trial, n): see fingerprints.py
    signal_digests: np.ndarray | None = None  # (trial, 16) bytes, of `x` and `eog` as they are
    notes: tuple[str, ...] = ()

    def content(self, indices: np.ndarray, with_labels: bool = True) -> str:
        """A digest of these trials in this order. It says nothing of any other trial."""
        assert self.signal_digests is not None
        parts = [self.signal_digests[indices], self._place_digests[indices]]
        if with_labels:
            # Groups are numbered through all the data, so only which trials share one counts.
            parts += [self.y[indices], pd.factorize(self.table["group"].to_numpy()[indices])[0]]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    @cached_property
    def _place_digests(self) -> np.ndarray:
        places = self.table.drop(columns=["label", "group"]).astype(str)
        return pd.util.hash_pandas_object(places, index=False).to_numpy()

    def sessions(self, indices: np.ndarray) -> np.ndarray:
        """A number for each of these trials, shared by those of one subject's session."""
        return self.table.iloc[indices].groupby(["subject", "session"]).ngroup().to_numpy()
