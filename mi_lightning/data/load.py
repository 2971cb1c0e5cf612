"""Load the trials that a `data` config describes.

A source yields recordings. Each is cut into trials and appended to an entry of the cache, so only
one recording is in memory at a time. A later load with the same settings just opens that entry.
"""

import hashlib
import json
import logging
import shlex
import shutil
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mi_lightning.config.data import Data
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.user_code import code_digests
from mi_lightning.data import memory
from mi_lightning.data.cache import cache_root, entry_folder, file_stamps, read_or_create
from mi_lightning.data.cutting import CutRecording, cut
from mi_lightning.data.names import channel_key, channel_rows, natural_order, without_slashes
from mi_lightning.data.on_disk import signal_digest
from mi_lightning.data.rest import add_rest_trials, no_rest_message
from mi_lightning.data.trials import TRIAL_DIGEST_BYTES, Recording, Trials
from mi_lightning.errors import ChangedError, UserError, format_list

log = logging.getLogger(__name__)

# Sampling rates that differ by less than this share may be two measurements of the same rate.
_RATE_TOLERANCE = 0.05


class _GroupInRecording(NamedTuple):
    """Identifies some trials of one recording that must stay together when the data is split.

    Attributes:
        is_given_by_data: Whether `number` is a `Cue.group`. Otherwise it is the index of a cue.
        number: The number that identifies the group.
    """

    is_given_by_data: bool
    number: int


def source_of(config: Data) -> ModuleType:
    """Return the module in `data.sources` that reads the data of this config."""
    return import_module(f"mi_lightning.data.sources.{config.source}")


def load(config: Data, steps: Sequence[StepSettings] = ()) -> Trials:
    """Return the trials of a data set, from the cache if they are there.

    Args:
        config: The `data` settings, which choose the recordings and say how to cut them.
        steps: The preprocessing steps that run on the continuous signal, before it is cut. They
            are `preprocess.continuous` of the full config.

    Raises:
        UserError: If the data cannot be read or cut, or does not fit in memory or in the cache.
    """
    source = source_of(config)

    def write_entry(folder: Path) -> dict[str, Any]:
        """Read the recordings into `folder`. This runs only if the trials are not cached."""
        log.info("Reading and cutting the data")
        try:
            return _write_trials(source.read(config), config, steps, folder)
        except MemoryError as error:
            raise UserError(
                f"The data does not fit in memory. {error} {memory.LESS_DATA}"
            ) from None

    try:
        return read_or_create(_cache_key(config, steps), write_entry)
    except OSError as error:
        raise UserError(
            f"Cannot load the data: {error}. Trials are cached in {cache_root()}. If that folder "
            "is full or read-only, set the environment variable MI_LIGHTNING_CACHE to another "
            "folder."
        ) from None


def load_unchanged(
    config: Data, steps: Sequence[StepSettings], digest: str, message: str
) -> Trials:
    """Load trials again, and check that their recordings have not changed since an earlier load.

    Args:
        config: The `data` settings, as for `load`.
        steps: The preprocessing steps that run before the signal is cut into trials.
        digest: `Trials.digest` of the earlier load.
        message: What to tell the user if the recordings have changed.

    Raises:
        ChangedError: If the recordings or their labels have changed.
    """
    trials = load(config, steps)
    if trials.digest != digest:
        raise ChangedError(message)
    return trials


def is_cached(config: Data, steps: Sequence[StepSettings] = ()) -> bool:
    """Return whether the cache has an entry for these arguments of `load`.

    The entry is not opened, so `load` may still find that it is damaged or out of date.
    """
    try:
        return entry_folder(_cache_key(config, steps)).exists()
    except OSError:  # `load` gets the same error, and explains it to the user.
        return False


def _cache_key(config: Data, steps: Sequence[StepSettings]) -> list[Any]:
    """List what the cached trials depend on: the settings, the user's code and the files.

    `steps` are the preprocessing steps that run before the signal is cut into trials. The user's
    code is that of any such steps that the user wrote.
    """
    source = source_of(config)
    user_code = code_digests(step["name"] for step in steps).digest
    return [config.model_dump(mode="json"), *steps, user_code, file_stamps(source.files(config))]


def _write_trials(
    recordings: Iterable[Recording], config: Data, steps: Sequence[StepSettings], folder: Path
) -> dict[str, Any]:
    """Cut the recordings, write their trials into the cache `folder`, and return their metadata."""
    with (folder / "x").open("wb") as x_file, (folder / "eog").open("wb") as eog_file:
        writer = _EntryWriter(config, steps, folder, x_file, eog_file)
        for recording in recordings:
            writer.add(recording)
    return writer.finish()


class _EntryWriter:
    """Writes the trials of a data set to their folder in the disk cache, recording by recording.

    The first recording that has cues sets the channels, the sampling rate and the trial length.
    Every later one must match it.

    Args:
        config: The `data` settings.
        steps: The preprocessing steps that run on the continuous signal.
        folder: The cache folder for this data set.
        x_file: The open file for the EEG.
        eog_file: The open file for the EOG.
    """

    def __init__(
        self,
        config: Data,
        steps: Sequence[StepSettings],
        folder: Path,
        x_file: BinaryIO,
        eog_file: BinaryIO,
    ) -> None:
        self._config, self._steps, self._folder = config, steps, folder
        self._x_file, self._eog_file = x_file, eog_file
        self._table = _TrialTable()
        self._notes = _MergedNotes()
        self._files: list[Path] = []
        self._channels: list[str] = []
        self._first_origin = ""
        self._first_trials: CutRecording | None = None
        self._eog_matches = True  # The EOG is kept only if it has one shape in every recording.
        self._data_set_hash = hashlib.sha256()
        self._origin_by_signal_hash: dict[bytes, str] = {}  # to detect duplicate recordings

    def add(self, recording: Recording) -> None:
        """Cut a recording into trials, and append them to the cache entry.

        For a recording without cues, only its notes and the paths of its files are stored.
        """
        if recording.cues:
            # If `data.rest` is set, this adds trials of a "rest" class from the pauses.
            recording = add_rest_trials(recording, self._config, self._config.source)
        self._notes.add(recording.origin, recording.notes)
        self._files += recording.files
        if not recording.cues:
            return
        if not self._channels:
            wanted = self._config.channels or recording.channels
            rows = channel_rows(wanted, recording.channels, recording.origin)
            self._channels = [recording.channels[row] for row in rows]
        _check_has_channels(recording, self._channels)
        trials = cut(recording, self._channels, self._steps, self._config)
        self._append_samples(recording, trials)
        self._table.add(recording, trials)

        digest = signal_digest(recording.signal)
        self._notes.add(recording.origin, trials.notes)
        self._note_duplicate(recording, digest)
        self._note_extra_channels(recording)
        identity = [without_slashes(recording.subject), without_slashes(recording.session)]
        self._data_set_hash.update(digest)
        self._data_set_hash.update(json.dumps([*identity, recording.cues]).encode())

    def finish(self) -> dict[str, Any]:
        """Return the metadata of the cached trials. Call this once, after the last recording."""
        first = self._first_trials
        if first is None:
            raise UserError(
                "The data contains no trials of the classes in data.events. Check that data.events "
                "lists the markers that your recordings use."
            )
        self._replace_slashes_in_names()
        labels = self._table.columns["label"]
        shapes = {"x": [len(labels), *first.x.shape[1:]]}
        if self._eog_matches and first.eog is not None:
            shapes["eog"] = [len(labels), *first.eog.shape[1:]]
        return {
            "shapes": shapes,
            "table": self._table.columns,
            "fingerprints": self._table.fingerprints,  # hashes of raw excerpts, to find copies
            "digests": "".join(self._table.trial_hashes),  # one hash for each filtered trial
            "channels": self._channels,
            "classes": _class_names(self._config, labels),
            "sfreq": first.sfreq,
            "tmin": self._config.tmin,
            "digest": self._data_set_hash.hexdigest(),  # one hash for the whole data set
            "notes": self._notes.as_list(),
            "files": file_stamps(self._files),
        }

    def _replace_slashes_in_names(self) -> None:
        """Rename a subject, session or EEG run such as `a/b` to `a_b`, unless `a_b` also exists."""
        unchanged_names = self._table.replace_slashes()
        # The data set's hash must depend on the final names. It was computed from names with all
        # slashes replaced, so the names that kept their slash are added to it.
        for name in unchanged_names:
            self._data_set_hash.update(name.encode())

    def _append_samples(self, recording: Recording, trials: CutRecording) -> None:
        """Write the trials' EEG and EOG, after checking that they match the earlier trials."""
        if self._first_trials is None:
            self._first_origin, self._first_trials = recording.origin, trials
        _check_same_rate_and_length(recording, trials, self._first_origin, self._first_trials)
        _check_space(self._x_file.tell(), trials.x.nbytes, recording.progress, self._folder)
        self._x_file.write(trials.x.data)
        if _eog_shape(trials) != _eog_shape(self._first_trials):
            self._eog_matches = False
        if self._eog_matches and trials.eog is not None:
            self._eog_file.write(trials.eog.data)

    def _note_duplicate(self, recording: Recording, digest: bytes) -> None:
        """Add a note if an earlier recording's signal has the same digest."""
        original = self._origin_by_signal_hash.setdefault(digest, recording.origin)
        if original != recording.origin:
            note = (
                f"{recording.origin} contains the same signal as {original}. Remove one of the "
                "two, because testing on a copy of training trials makes the scores too high."
            )
            self._notes.add(recording.origin, [note])

    def _note_extra_channels(self, recording: Recording) -> None:
        """Add a note if channels are left out only because the first recording lacks them."""
        kept = set(map(channel_key, self._channels))
        extra = [name for name in recording.channels if channel_key(name) not in kept]
        if extra and not self._config.channels:
            note = (
                f"{recording.origin}: these channels are left out, because the first recording "
                f"does not have them: {format_list(extra)}."
            )
            self._notes.add(recording.origin, [note])


class _MergedNotes:
    """Collects notes for the user, and shows a note only once even if many recordings have it."""

    def __init__(self) -> None:
        self._origins_by_text: dict[str, list[str]] = {}

    def add(self, origin: str, notes: Iterable[str]) -> None:
        """Add the notes of the recording named `origin`.

        A prefix such as "run1.edf: " is removed from each note, so that equal notes can be merged.
        """
        prefix = f"{origin}: "
        for note in notes:
            origins = self._origins_by_text.setdefault(note.removeprefix(prefix), [])
            if note.startswith(prefix):
                origins.append(origin)

    def as_list(self) -> list[str]:
        """Return each distinct note once, with its recordings as a prefix: "a.edf, b.edf: ..."."""
        notes = []
        for text, origins in self._origins_by_text.items():
            distinct_origins = list(dict.fromkeys(origins))
            notes.append(f"{format_list(distinct_origins, 3)}: {text}" if origins else text)
        return notes


class _TrialTable:
    """Collects each EEG trial's details, such as its subject and its hash, but not its signal.

    Attributes:
        columns: The columns of `Trials.table`, by name.
        fingerprints: For each trial, hashes of raw excerpts, by which a copy can be recognised.
        trial_hashes: The hash of each trial's whole filtered EEG and EOG, in hexadecimal.
    """

    def __init__(self) -> None:
        self.columns: dict[str, list[Any]] = defaultdict(list)
        self.fingerprints: list[list[int]] = []
        self.trial_hashes: list[str] = []
        self._trials_per_session: Counter[tuple[str, str]] = Counter()
        self._group_numbers: dict[Any, int] = {}

    def add(self, recording: Recording, trials: CutRecording) -> None:
        """Add a table row and the hashes for each trial of a recording."""
        session = recording.subject, recording.session
        # A group is a set of trials that must stay together, such as the windows of one trial.
        group_numbers = self._number_groups(recording, trials)
        self.fingerprints += trials.fingerprints  # hashes of raw excerpts, to detect copied trials
        self.trial_hashes += _hash_each_trial(trials)  # one hash that identifies each whole trial
        is_continuous = recording.signal.ndim == 2
        for cue_index, group_number in zip(trials.cues, group_numbers, strict=True):
            cue = recording.cues[cue_index]
            row = {
                "subject": recording.subject,
                "session": recording.session,
                "run": recording.run,
                "trial": self._trials_per_session[session],
                "group": group_number,  # No split separates the trials of one group.
                "official_test": recording.official_test,
                "label": cue.label,
                "onset": cue.onset if is_continuous else np.nan,
            }
            self._trials_per_session[session] += 1
            for column, value in row.items():
                self.columns[column].append(value)

    def _number_groups(self, recording: Recording, trials: CutRecording) -> list[int]:
        """Return each trial's group number, which is unique in the whole data set.

        A group is a set of trials that must stay together when the data is split, such as the
        windows that were cut from one trial.

        Each recording numbers its groups separately, so they need new numbers in the data set:

            recording A has the groups 0, 0, 1  ->  0, 0, 1
            recording B has the groups 0, 1, 1  ->  2, 3, 3

        There is one exception. A file of cut trials may list the group of each trial, and may be
        read as several recordings. If A and B are parts of one such file and of one session, their
        group 0 is the same group. B then gets 0, 1, 1.
        """
        recording_id = len(self.trial_hashes)  # No other recording starts at this row of the table.
        file_name = recording.group_scope  # It is "" unless the file holds cut trials.
        numbers = []
        for group in _groups_in_recording(recording, trials):
            is_listed_in_file = bool(file_name) and group.is_given_by_data
            if is_listed_in_file:
                group_id: Hashable = (recording.subject, recording.session, file_name, group)
            else:
                group_id = (recording_id, group)
            next_unused_number = len(self._group_numbers)
            numbers.append(self._group_numbers.setdefault(group_id, next_unused_number))
        return numbers

    def replace_slashes(self) -> list[str]:
        """Replace the slashes in the names of subjects, sessions and EEG runs: `a/b` to `a_b`.

        Returns:
            The names that were not changed, because two different names would have become equal.
        """
        clashing_names = []
        for column in ("subject", "session", "run"):
            spellings = {name: without_slashes(name) for name in self.columns[column]}
            counts = Counter(spellings.values())
            clashing = [name for name, spelling in spellings.items() if counts[spelling] > 1]
            spellings |= {name: name for name in clashing}
            self.columns[column] = [spellings[name] for name in self.columns[column]]
            clashing_names += clashing
        return clashing_names


def _hash_each_trial(trials: CutRecording) -> list[str]:
    """Return a hash of each trial's EEG and EOG, in hexadecimal."""
    hashes = []
    for index, eeg in enumerate(trials.x):
        eog_bytes = b"" if trials.eog is None else trials.eog[index].tobytes()
        digest = hashlib.sha256(eeg.tobytes() + eog_bytes).digest()
        hashes.append(digest[:TRIAL_DIGEST_BYTES].hex())
    return hashes


def _groups_in_recording(recording: Recording, trials: CutRecording) -> Iterator[_GroupInRecording]:
    """Yield each trial's group. A group is never divided between training and testing.

    Trials are in the same group in three cases:

    - They are short windows that were cut after the same cue.
    - The data set gives their cues the same number in `Cue.group`.
    - They have the same class and overlap. Their shared samples could otherwise leak the label
      from training into testing.
    """
    is_continuous = recording.signal.ndim == 2  # Otherwise the trials came already cut.
    merged_into: dict[_GroupInRecording, _GroupInRecording] = {}
    # This holds the end sample and the group of each class's previous trial.
    previous_by_class: dict[str, tuple[int, _GroupInRecording]] = {}
    for cue_index, start in zip(trials.cues, trials.starts, strict=True):
        cue = recording.cues[cue_index]
        # In the first two cases, the cue alone decides the group.
        if cue.group is None:
            own_group = _GroupInRecording(is_given_by_data=False, number=cue_index)
        else:
            own_group = _GroupInRecording(is_given_by_data=True, number=cue.group)
        # Third case: if a group's first trial overlaps the previous trial of its class, the whole
        # group is merged into the group of that previous trial.
        previous_end, previous_group = previous_by_class.get(cue.label, (0, own_group))
        if own_group not in merged_into:
            # An overlap of a single sample can come from rounding, so it does not count.
            overlaps = is_continuous and start < previous_end - 1
            merged_into[own_group] = previous_group if overlaps else own_group
        final_group = merged_into[own_group]
        previous_by_class[cue.label] = start + trials.x.shape[-1], final_group
        yield final_group


def _eog_shape(trials: CutRecording) -> tuple[int, ...] | None:
    """Return the (channel, time) shape of one trial's EOG, or None if there is no EOG."""
    return None if trials.eog is None else trials.eog.shape[1:]


def _check_space(written_bytes: int, new_bytes: int, progress: float, folder: Path) -> None:
    """Refuse a data set whose trials will not fit in memory, or on the disk of `folder`.

    The total size is extrapolated from `progress`, the share of the data that has been read. So the
    error comes early, before all the data has been read.
    """
    total = (written_bytes + new_bytes) / progress
    memory.require(total, "The trials", memory.LESS_DATA)
    free = shutil.disk_usage(folder).free
    if total - written_bytes > free:
        raise UserError(
            f"The trials would take about {memory.format_size(total)} in the cache folder "
            f"{folder.parent}, but only {memory.format_size(free + written_bytes)} is free there. "
            "Empty that folder, or set the environment variable MI_LIGHTNING_CACHE to a folder on "
            "a larger disk."
        )


def _check_has_channels(recording: Recording, channels: list[str]) -> None:
    """Refuse a recording that lacks one of `channels`, and suggest using the shared channels."""
    present = set(map(channel_key, recording.channels))
    missing = [name for name in channels if channel_key(name) not in present]
    if not missing:
        return
    message = (
        f"{recording.origin} has no channel {format_list(missing, 8)}, which the earlier "
        f"recordings have. This recording has the channels {format_list(recording.channels)}."
    )
    shared = [name for name in channels if name not in missing]
    if shared:
        override = shlex.quote(f"data.channels=[{','.join(shared)}]")
        message += f" To use only the shared channels, add {override}."
    raise UserError(message)


def _check_same_rate_and_length(
    recording: Recording, trials: CutRecording, first_origin: str, first_trials: CutRecording
) -> None:
    """Refuse trials whose sampling rate or length differs from that of the first recording."""
    if trials.sfreq != first_trials.sfreq:
        advice = "Set data.resample to the rate in Hz at which to use all recordings."
        if abs(trials.sfreq / first_trials.sfreq - 1) < _RATE_TOLERANCE:
            advice += (
                " However, two rates this close may be inexact measurements of one rate, taken "
                "from time stamps. In that case do not resample, but set data.sfreq to the "
                "amplifier's true rate."
            )
        raise UserError(
            f"The sampling rates differ. Subject {recording.subject} ({recording.origin}) is at "
            f"{trials.sfreq:g} Hz, but {first_origin} is at {first_trials.sfreq:g} Hz. {advice}"
        )
    if trials.x.shape[-1] != first_trials.x.shape[-1]:
        raise UserError(
            f"Trials have {trials.x.shape[-1]} samples in {recording.origin}, but "
            f"{first_trials.x.shape[-1]} in {first_origin}. Set data.tmax, the end of a trial in "
            "seconds after its cue, so that all trials have the same length."
        )


def _class_names(config: Data, labels: list[str]) -> list[str]:
    """Return the classes in the order of `data.events`, or else sorted by name.

    The class of `data.rest` is added at the end, unless it is already in the list. A UserError is
    raised if a class from the config does not occur in the trials' `labels`.
    """
    found = natural_order(labels)
    missing = [name for name in config.events or () if name not in found]
    if missing:
        raise UserError(
            f"The data has no trial of {format_list(missing)}. Correct the markers in data.events, "
            "or remove each class that has no trial from data.events."
        )
    if config.rest and config.rest not in found:
        raise UserError(no_rest_message(config))
    classes = list(config.events or found)
    if config.rest and config.rest not in classes:
        classes.append(config.rest)
    return classes
