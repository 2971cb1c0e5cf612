"""Read public EEG data sets with MOABB. mi-lightning, not MOABB, filters them and cuts the trials.

The other `moabb_*` modules support this one:

- `moabb_quirks` lists the corrections and warnings for each data set.
- `moabb_dataset` creates MOABB's object for a data set.
- `moabb_requirements` checks that a loader can run, before anything is downloaded.
- `moabb_files` controls where MOABB keeps its files, and finds the ones that it read.
- `moabb_log`, `moabb_file_log` and `moabb_failures` work out why a loader failed.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.moabb import Moabb
from mi_lightning.data.formats.electrodes import find_eeg_and_eog
from mi_lightning.data.names import natural_order, select
from mi_lightning.data.sources import moabb_files
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.sources.moabb_dataset import create_dataset
from mi_lightning.data.sources.moabb_files import explain_failures, moabb_environment
from mi_lightning.data.sources.moabb_log import capture_warnings
from mi_lightning.data.sources.moabb_quirks import DATASET_INFO, EXECUTED_MOVEMENT_NOTE, DatasetInfo
from mi_lightning.data.sources.moabb_requirements import check_requirements
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError, format_list

_PHYSIONET = "PhysionetMI"
# Each task lasts this long in PhysioNet's files. MOABB's interval covers only the first 3 s.
_PHYSIONET_TASK_SECONDS = 4.1


def files(config: Moabb) -> list[Path]:
    """Return the paths that the cache of trials must watch: the folders where the data set may be.

    If these paths change, for example because the user moves MNE's data folder, the cached trials
    are not reused. If the user set `data.path`, the result is empty, because the cache already
    notices a change of that setting.

    Listing the single data files would need MOABB, which is slow to import. So the cache learns of
    those later, from `Recording.files`.
    """
    if config.path:
        return []
    import mne

    mne_settings = sorted(mne.get_config().items())
    return [Path(folder, config.name) for key, folder in mne_settings if key.startswith("MNE_DATA")]


def read(config: Moabb) -> Iterator[Recording]:
    """Yield a recording for each EEG run of the chosen subjects. Missing files are downloaded.

    Raises:
        UserError: If a setting does not suit the data set, or if MOABB cannot load a subject.
    """
    dataset_info = DATASET_INFO.get(config.name, DatasetInfo())
    with moabb_environment(config.path):
        dataset = create_dataset(config, dataset_info)
    reader = _SubjectReader(
        config, dataset, dataset_info, _marker_classes(config, dataset, dataset_info)
    )
    subjects = _choose_subjects(config, dataset, dataset_info)
    with moabb_environment(config.path):
        check_requirements(dataset, subjects.values(), dataset_info)
    for n_read, (subject, moabb_subject) in enumerate(subjects.items(), 1):
        yield from reader.read(subject, moabb_subject, progress=n_read / len(subjects))


@dataclass(frozen=True)
class _SubjectReader:
    """Converts what MOABB loads for a subject into recordings.

    Attributes:
        config: The `data` settings.
        dataset: MOABB's object for the data set.
        dataset_info: The corrections and warnings for the data set.
        classes: The class of each wanted marker, by the marker's name.
    """

    config: Moabb
    dataset: Any
    dataset_info: DatasetInfo
    classes: dict[str, str]

    def read(self, subject: str, moabb_subject: int, progress: float) -> Iterator[Recording]:
        """Yield a recording for each EEG run of one subject.

        Args:
            subject: Our name for the subject.
            moabb_subject: MOABB's number for the subject.
            progress: The share of all chosen subjects that has been read, including this one.
        """
        name, dataset_info = self.config.name, self.dataset_info
        what = f"subject {subject} of {name}"
        with explain_failures(what, self.config.path, dataset_info):
            sessions, subject_notes = _load_sessions(self.dataset, moabb_subject, dataset_info)
            paths = moabb_files.files_to_watch(self.dataset, moabb_subject, sessions, dataset_info)
        subject_notes += moabb_files.missing_file_notes(paths, moabb_subject, dataset_info)
        notes = [f"{name}: {note}" for note in self._dataset_notes()]
        notes += [f"{name} subject {subject}: {note}" for note in subject_notes]

        for session, session_key in _number_from_one(sessions, dataset_info.first_session_number):
            runs = sessions[session_key]
            if not any(self._has_wanted_marker(raw) for raw in runs.values()):
                notes.append(
                    f"{name} subject {subject}, session {session}: this session is left out, "
                    "because it has no trial of the chosen classes."
                )
            for run, run_key, raw in self._numbered_runs(runs):
                official_test = "test" in session_key or run_key.endswith("test")
                eeg, eog, channel_notes = _eeg_and_eog_rows(raw, name)
                # Some loaders read the samples only now, so this can still fail.
                with explain_failures(what, self.config.path, dataset_info):
                    microvolts = self._read_microvolts(raw)
                yield Recording(
                    origin=f"{name} subject {subject}, session {session}, run {run}",
                    signal=microvolts[eeg],
                    eog=microvolts[eog] if eog else None,
                    sfreq=raw.info["sfreq"],
                    channels=tuple(raw.ch_names[row] for row in eeg),
                    cues=tuple(self._cues(raw, official_test)),
                    seconds=self._trial_seconds(),
                    subject=subject,
                    session=session,
                    run=run,
                    official_test=official_test,
                    files=paths,
                    progress=progress,
                    notes=(
                        *notes,
                        *channel_notes,
                        *moabb_files.truncation_notes(raw, dataset_info),
                    ),
                )

    def _has_wanted_marker(self, raw: Any) -> bool:
        """Return whether an EEG run has at least one marker of the chosen classes."""
        return any(marker in self.classes for marker in raw.annotations.description)

    def _numbered_runs(self, runs: dict[str, Any]) -> Iterator[tuple[str, str, Any]]:
        """Yield each EEG run's number (from 1), its key and its `mne.io.Raw`.

        The key is MOABB's name for the EEG run. For PhysioNet's data, it is the file's name. The
        runs come in the order of their keys.
        """
        if self.config.name == _PHYSIONET:
            # MOABB's keys group these runs by task. The file names give the order of recording.
            runs = {Path(raw.filenames[0]).name: raw for raw in runs.values()}
        # If MOABB counts a data set's sessions from 0, we assume that it counts the runs so too.
        # The keys "0" and "2" then give the runs 1 and 3. Otherwise they give the runs 1 and 2.
        moabb_first_number = 0 if self.dataset_info.first_session_number == 0 else None
        for number, key in _number_from_one(runs, first=moabb_first_number):
            yield number, key, runs[key]

    def _trial_seconds(self) -> float:
        """Return the length of the trial interval that MOABB gives for the data set."""
        return float(self.dataset.interval[1] - self.dataset.interval[0])

    def _read_microvolts(self, raw: Any) -> np.ndarray:
        """Return all the channels of an EEG run in microvolts, as (channel, time)."""
        signal = raw.get_data() * self.dataset.unit_factor
        # For some data sets, MOABB returns the stored integers as if they were microvolts. If a
        # version of MOABB scales the samples itself, they are no longer integers.
        scale = self.dataset_info.microvolts_per_integer
        if scale != 1 and np.allclose(signal[0], signal[0].round()):
            signal *= scale
        return signal

    def _cues(self, raw: Any, is_test_run: bool) -> Iterator[Cue]:
        """Yield a cue for each annotation in an EEG run that marks one of the chosen classes.

        `is_test_run` says whether the data set's authors reserve this run for testing. MOABB puts
        each annotation at the start of the task, so the onsets need no correction.
        """
        is_physionet = self.config.name == _PHYSIONET
        duration = _PHYSIONET_TASK_SECONDS if is_physionet else self._trial_seconds()
        # In some test runs, two classes share one marker, and MOABB names it after only one of
        # them. For example, its `feet` really means `feet_or_rest`.
        corrected_names = {}
        merged_marker = self.dataset_info.merged_test_marker
        if is_test_run and merged_marker:
            corrected_names[merged_marker.moabb_name] = merged_marker.merged_name
        windows_per_trial = self.dataset_info.windows_per_trial
        for index, annotation in enumerate(raw.annotations):
            marker = corrected_names.get(annotation["description"], annotation["description"])
            if marker in self.classes:
                onset = float(annotation["onset"] - raw.first_time)
                # Some data sets have several overlapping windows of each trial. These get one
                # group number, so that they are never split between training and testing.
                group = index // windows_per_trial if windows_per_trial > 1 else None
                yield Cue(self.classes[marker], onset, duration, group)

    def _dataset_notes(self) -> Iterator[str]:
        """Yield the warnings about the whole data set that apply with these settings."""
        config, dataset_info = self.config, self.dataset_info
        yield from dataset_info.notes
        for marker, note in dataset_info.marker_notes.items():
            if marker in self.classes:
                yield note
        for (argument, value), note in dataset_info.argument_notes.items():
            given = config.arguments.get(argument)
            if given == value or (isinstance(given, list) and value in given):
                yield note
        if getattr(self.dataset, "executed", False):
            if self.dataset.imagined:
                yield (
                    "executed movements are pooled with imagined ones, because data.executed is "
                    "true. To use only imagined movements, set data.executed=false."
                )
            elif EXECUTED_MOVEMENT_NOTE not in dataset_info.notes:  # Do not say it twice.
                yield EXECUTED_MOVEMENT_NOTE
        if config.arguments.get("return_all_modalities"):
            yield (
                "data.return_all_modalities has no effect, because models read only the EEG. You "
                "can remove this setting."
            )
        if dataset_info.joins_cut_trials and config.tmin < 0:
            yield (
                "the data set's files contain trials that are already cut, so the signal before "
                "time 0 is padding or another trial. Set data.tmin to 0 or more."
            )
        if dataset_info.merged_test_marker:
            merged = dataset_info.merged_test_marker.merged_name  # such as `feet_or_rest`
            if merged not in self.classes:
                first, second = merged.split("_or_")
                yield (
                    f"in the trials that this data set reserves for testing, the classes {first} "
                    f"and {second} share one marker, {merged}. So the test trials of these two "
                    "classes are not used. To use them, treat the two as one class, as in "
                    f"'data.events={{left:left_hand,other:[{first},{second},{merged}]}}'."
                )


def _marker_classes(config: Moabb, dataset: Any, dataset_info: DatasetInfo) -> dict[str, str]:
    """Return the class of each wanted marker, by the marker's name."""
    code_by_marker = dict(dataset.event_id)
    # In some data sets, two classes share one marker in the test trials. We give it a name such as
    # `feet_or_rest`, which MOABB does not know. Offer that name only if the user lists the wanted
    # markers in data.events. Otherwise all markers are used, and it would become an extra class.
    merged_marker = dataset_info.merged_test_marker
    if merged_marker and config.events:
        # The result has only names, so any number will do that no other marker has.
        unused_code = max(code_by_marker.values()) + 1
        code_by_marker.setdefault(merged_marker.merged_name, unused_code)
    return classes_by_name(config, code_by_marker)


def _choose_subjects(config: Moabb, dataset: Any, dataset_info: DatasetInfo) -> dict[str, int]:
    """Return a dict from our name for each chosen subject to MOABB's number for that subject.

    If the chosen subjects were recorded with different channels and `data.channels` is not set, a
    UserError is raised. This happens before anything is downloaded.
    """
    shift = 1 if 0 in dataset.subject_list else 0  # A few data sets number their subjects from 0.
    all_subjects = {str(number + shift): number for number in dataset.subject_list}
    chosen = {name: all_subjects[name] for name in select(config.subjects, all_subjects, "subject")}
    group_overrides = []
    for subject_group in dataset_info.subjects_by_channel_set:
        names = [name for name, number in chosen.items() if number in subject_group]
        if names:
            group_overrides.append(f"'data.subjects=[{','.join(names)}]'")
    if len(group_overrides) > 1 and not config.channels:
        raise UserError(
            f"{config.name}'s subjects were recorded in groups with different channels. "
            f"Choose one group: {' or '.join(group_overrides)}."
        )
    return chosen


def _load_sessions(
    dataset: Any, subject: int, dataset_info: DatasetInfo
) -> tuple[dict[str, Any], list[str]]:
    """Load one subject with MOABB.

    Returns:
        The EEG runs as `{session: {run: raw}}`, and notes on MOABB's warnings and on missing
        sessions.
    """
    moabb_files.use_local_copies(dataset, subject)
    with capture_warnings() as warnings:
        sessions = dataset.get_data([subject])[subject]
    notes = [f"MOABB warns: {warning}" for warning in warnings]
    if not any(sessions.values()):
        sentences = [
            "The subject has no recording with these settings.",
            *notes,
            "Check the data.* settings, or list only the other subjects in data.subjects.",
        ]
        raise UserError(" ".join(sentences))
    user_chose_sessions = bool(getattr(dataset, "sessions", None))
    if len(sessions) < dataset.n_sessions and not user_chose_sessions:
        note = (
            f"only {len(sessions)} of the data set's {dataset.n_sessions} sessions were found. If "
            "you expected more, check that the download is complete."
        )
        if dataset_info.numbers_by_position:
            note += (
                " MOABB numbers only the sessions that it finds, so the numbers after a missing "
                "session may be too low. For example, session 3 may be called session 2."
            )
        notes.append(note)
    return sessions, notes


def _number_from_one(parts: dict[str, Any], first: int | None) -> Iterator[tuple[str, str]]:
    """Yield a number that counts from 1, and MOABB's key, for each session or EEG run.

    Args:
        parts: The sessions or runs by MOABB's keys. Each key starts with a number, as in "0train".
        first: MOABB's number for the first session or run. With `first=0`, the keys "0" and "2" get
            the numbers 1 and 3. With `first=None`, they get the numbers 1 and 2.
    """
    for position, key in enumerate(natural_order(parts), 1):
        if first is None:
            yield str(position), key
        else:
            moabb_number = int(re.split(r"\D", key)[0])
            yield str(moabb_number - first + 1), key


def _eeg_and_eog_rows(raw: Any, dataset_name: str) -> tuple[list[int], list[int], list[str]]:
    """Return the indices of the EEG channels, the indices of the EOG channels, and any note.

    Some of MOABB's loaders mark every channel as EEG. So a channel with a name such as EMG_1 is not
    used as EEG, whatever its type, and the note lists it. A channel whose name does not show
    another kind of signal, such as an electrode in an earpiece, remains EEG.
    """
    names, types = list(raw.ch_names), raw.get_channel_types()
    eeg, eog = find_eeg_and_eog(names, types, requested=names)
    mistyped = [name for row, name in enumerate(names) if types[row] == "eeg" and row not in eeg]
    if not mistyped:
        return eeg, eog, []
    note = (
        f"{dataset_name}: MOABB marks the channels {format_list(mistyped)} as EEG, but their "
        "names show that they are other signals. These channels are left out of the model's "
        "input."
    )
    return eeg, eog, [note]
