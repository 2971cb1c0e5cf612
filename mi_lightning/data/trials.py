"""Define the two containers of EEG data: `Recording` (as it was read) and `Trials` (cut).

A `Recording` is one signal with its cues, as a source reads it. `Trials` holds the trials that were
cut from all the recordings of a data set.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0}  # the factor from each unit to microvolts
DEFAULT_SECONDS = 4.0  # A trial ends this long after its cue, unless something else is known.
TRIAL_DIGEST_BYTES = 16
# This converts current source density from V/m² to mV/m², in which it is about as large as EEG.
CSD_SCALE = 1e3
CSD_NOTE = (
    "the signal is current source density, not a voltage. It is read in mV/m², which gives numbers "
    "about as large as EEG in µV. Wherever mi-lightning says µV, read mV/m². No action is needed."
)


class Cue(NamedTuple):
    """The event that starts a trial: which class the person was asked to imagine, and when.

    Attributes:
        label: The name of the class.
        onset: The time in seconds from the start of a continuous signal. It is not needed if the
            trials are already cut.
        duration: For how many seconds the label applies, if that is known.
        group: Cues of one recording with the same number are never divided between training and
            testing. Use it for trials that are not independent, such as the parts of one long
            block.

    Example:
        >>> Cue("left_hand", onset=2.5, duration=4.0)
        Cue(label='left_hand', onset=2.5, duration=4.0, group=None)
    """

    label: str
    onset: float = 0.0
    duration: float | None = None
    group: int | None = None


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One EEG signal with its cues, as it was read from a data set, before any preprocessing.

    Attributes:
        origin: The recording's name in messages, such as its file's name.
        signal: The EEG in microvolts. It is either continuous, (channel, time), or already cut with
            one trial for each cue, (cue, channel, time). The signal of a long file may be a
            `SignalOnDisk`, which reads an array from the file when it is indexed.
        sfreq: The sampling rate in Hz.
        channels: The names of the signal's channels.
        cues: One cue for each trial.
        seconds: How long after its cue a trial ends, if `data.tmax` is not set.
        start: For trials that are already cut, the seconds from the cue to their first sample.
        eog: The EOG in microvolts, in the same layout as `signal`.
        gaps: The times in seconds at which a continuous signal is interrupted.
        own_tmax: Maps the index of a cue whose trial ends early to the end of that trial, in
            seconds from the cue. This end is used instead of `data.tmax`.
        skips: The (start, stop) in seconds of each period in which nothing was recorded.
        group_scope: If recordings of one session have the same non-empty scope, then equal
            `Cue.group` numbers mean the same group in all of them.
        subject: The name of the subject.
        session: The name of the session.
        run: The name of the EEG run within the session.
        official_test: Whether the data set's authors reserve this recording for testing.
        files: Files that the cache should watch for changes, if the source cannot list them before
            it reads them.
        progress: About what share of the source has been read, including this recording. It is
            used to estimate the size of all the trials.
        notes: Warnings for the user.

    Example:
        >>> recording = Recording(
        ...     origin="session1.npz",
        ...     signal=np.zeros((3, 20 * 250)),
        ...     sfreq=250,
        ...     channels=("C3", "Cz", "C4"),
        ...     cues=(Cue("left_hand", onset=2.0), Cue("right_hand", onset=10.0)),
        ...     subject="ann",
        ... )
        >>> recording.subject, recording.session, len(recording.cues)
        ('ann', '1', 2)
    """

    origin: str
    signal: np.ndarray
    sfreq: float
    channels: tuple[str, ...]
    cues: tuple[Cue, ...]
    seconds: float = DEFAULT_SECONDS
    start: float = 0.0
    eog: np.ndarray | None = None
    gaps: tuple[float, ...] = ()
    own_tmax: dict[int, float] = field(default_factory=dict)
    skips: tuple[tuple[float, float], ...] = ()
    group_scope: str = ""
    subject: str = "1"
    session: str = "1"
    run: str = "1"
    official_test: bool = False
    files: tuple[Path, ...] = ()
    progress: float = 1.0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Trials:
    """All the trials of a data set, with their labels and where each comes from.

    Attributes:
        x: The EEG in microvolts, as float32 (trial, channel, time).
        y: Each trial's class, as an index into `classes`.
        table: One row for each trial, with the columns `subject`, `session`, `run`, `trial` (its
            number in the session), `group` (no split separates the trials of a group),
            `official_test`, `label` and `onset`. The onset is the cue's time in seconds from the
            start of its recording. It is NaN for trials that came already cut.
        channels: The channels' names.
        classes: The classes' names.
        sfreq: The sampling rate in Hz.
        tmin: The start of each trial, in seconds from its cue.
        eog: The EOG in the same layout as `x`. It serves to find artefacts, and no model reads it.
        digest: A hash of the recordings and their labels, before any preprocessing.
        fingerprints: Numbers by which a copy of a trial is recognised, (trial, fingerprint). See
            `fingerprints.py`.
        signal_digests: A hash of each trial's `x` and `eog`, as bytes (trial, 16).
        notes: Warnings for the user about the data.
    """

    x: np.ndarray
    y: np.ndarray
    table: pd.DataFrame
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    sfreq: float
    tmin: float = 0.0
    eog: np.ndarray | None = None
    digest: str = ""
    fingerprints: np.ndarray | None = None
    signal_digests: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def content_digest(self, indices: np.ndarray, with_labels: bool = True) -> str:
        """Return a hash of the samples and table rows of these trials only.

        Args:
            indices: The trials to hash. Their order matters.
            with_labels: Whether the hash also covers their classes and groups. A group is a set of
                trials that no split separates.
        """
        assert self.signal_digests is not None
        parts = [self.signal_digests[indices], self._row_digests[indices]]
        if with_labels:
            # Group numbers depend on the other trials too, so the groups are numbered again.
            groups, _ = pd.factorize(self.table["group"].to_numpy()[indices])
            parts += [self.y[indices], groups]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    @cached_property
    def _row_digests(self) -> np.ndarray:
        """A hash of each trial's row in the table, without the columns `label` and `group`."""
        rows = self.table.drop(columns=["label", "group"]).astype(str)
        return pd.util.hash_pandas_object(rows, index=False).to_numpy()

    def sessions(self, indices: np.ndarray) -> np.ndarray:
        """Return a session number for each trial in `indices`.

        Two trials have the same number if they are from the same session of the same subject.
        """
        return self.table.iloc[indices].groupby(["subject", "session"]).ngroup().to_numpy()
