"""This package reads the user's own EEG recordings from a file or a folder.

`discovery` finds the files, with their subjects, sessions and runs. `opening` reads each one into a
`Content`, together with its sidecars: the separate files that hold its events, labels or channels.
This module then applies the config to make a `Recording`, with help from `channels` and `cues`.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, SettingMismatchError
from mi_lightning.data.formats.electrodes import find_eeg_and_eog
from mi_lightning.data.on_disk import scaled_rows
from mi_lightning.data.sources.files import review
from mi_lightning.data.sources.files.channels import channel_names, microvolt_scales
from mi_lightning.data.sources.files.cues import with_cues
from mi_lightning.data.sources.files.discovery import RecordingFile, find_files
from mi_lightning.data.sources.files.labels import PHYSIONET_FILE
from mi_lightning.data.sources.files.opening import input_paths, read_contents
from mi_lightning.data.trials import Recording
from mi_lightning.errors import UserError, format_list

log = logging.getLogger(__name__)
_PHYSIONET_LEFT_RIGHT_RUNS = {"03", "04", "07", "08", "11", "12"}
_PHYSIONET_HANDS_FEET_RUNS = {"05", "06", "09", "10", "13", "14"}
_MIXED_PHYSIONET_NOTE = (
    "In PhysioNet's files, T1 and T2 mean left and right hand in runs 4, 8 and 12, but both "
    "hands and both feet in runs 6, 10 and 14. Runs of both kinds are mixed here, so each class "
    "contains two different tasks. To keep only the left and right hand, set "
    "'data.runs=[4,8,12]'."
)


def files(config: Files) -> list[Path]:
    """Return all files that `read` uses. If one of them changes, the trials are read again."""
    return input_paths(find_files(config), config)


def read(config: Files, labelled: bool = True, mend_units: bool = True) -> Iterator[Recording]:
    """Read the recordings under `data.path`, one at a time.

    Args:
        config: The data settings.
        labelled: Whether labels are required. If not, a cue with no known class has an empty label.
        mend_units: Whether to correct a unit that is clearly wrong, because the signal would be far
            too large or too small for EEG.

    Yields:
        Each recording, in microvolts. Messages for the user are passed on in a recording's `notes`.
        If `labelled` is set and there are messages about the whole folder, they come last, in a
        copy of the last recording that has no cues.
    """
    folder_check = review.FolderCheck(config)
    marker_number_check = review.MarkerNumberCheck(config)
    physionet_runs: set[str] = set()
    folder_notes: list[str] = []
    for file, content, progress in read_contents(config, labelled, folder_notes):
        recording = _to_recording(file, content, config, correct_units=mend_units)
        if labelled:
            marker_number_check.check(file.name, content)
        recording, matched_markers = with_cues(recording, file, content, config, labelled)
        folder_check.add_file(file, content, recording, matched_markers)

        notes = [f"{file.name}: {note}" for note in content.notes]
        # In PhysioNet's files, the markers T1 and T2 mean different tasks in different runs.
        physionet_name = PHYSIONET_FILE.search(file.name)
        if physionet_name and matched_markers & {"T1", "T2"}:
            physionet_runs.add(physionet_name["run"])
            if _mixes_physionet_tasks(physionet_runs):
                notes.append(_MIXED_PHYSIONET_NOTE)
        yield replace(recording, notes=tuple(notes), progress=progress)

    if not labelled:
        for note in folder_notes:
            log.warning(note)
        return
    folder_check.require_usable_classes(folder_notes)
    folder_notes += folder_check.notes()
    if folder_notes:
        # Notes reach the user only inside a recording, so repeat the last one without its trials.
        yield replace(recording, cues=(), notes=tuple(map(str, folder_notes)))


def _mixes_physionet_tasks(runs: set[str]) -> bool:
    """Return whether `runs` includes both a left/right hand run and a hands/feet run."""
    return bool(runs & _PHYSIONET_LEFT_RIGHT_RUNS and runs & _PHYSIONET_HANDS_FEET_RUNS)


def _to_recording(
    file: RecordingFile, content: Content, config: Files, correct_units: bool
) -> Recording:
    """Make a `Recording` from a file's EEG and EOG channels, converted to microvolts.

    Its cues (the times and classes of its trials) are left empty, because they are added later. If
    `correct_units` is set, a unit that gives an impossible amplitude for EEG is corrected.
    """
    names = channel_names(content, config.channels)
    eeg, eog = find_eeg_and_eog(names, content.channel_types, config.channels)
    if not eeg:
        raise UserError(
            f"{file.name} has no EEG channel among {format_list(names)}. The names or types of "
            "these channels show that they are other signals. If some are EEG, correct their "
            "names or types in the file."
        )
    others = [name for row, name in enumerate(names) if row not in eeg]
    if others:
        content.notes.append(
            f"these channels are left out because they are not EEG: {format_list(others, 12)}."
        )
    scales = microvolt_scales(content, eeg, config, file.name, correct_units)[:, None]
    signal = scaled_rows(content.signal, eeg, scales)
    is_cut_into_trials = signal.ndim == 3
    return Recording(
        origin=file.name,
        # With `data.channels`, a long signal stays on disk until those channels are picked.
        signal=signal if config.channels else np.asarray(signal),
        eog=content.signal[..., eog, :] * scales[eog] if eog else None,
        sfreq=_sampling_rate(content, config, file.name),
        channels=tuple(names[row] for row in eeg),
        cues=(),
        start=content.trial_start_seconds,
        gaps=tuple(content.gaps),  # single times at which the signal is not continuous
        skips=tuple(content.skips),  # (start, end) of each period with no real samples
        # Cues may get a group number, and a split keeps each group together. Recordings from one
        # file of cut trials share their numbers. "" means that the numbers are not shared.
        group_scope=file.name if is_cut_into_trials else "",
        files=(content.separate_label_file,) if content.separate_label_file else (),
        subject=file.ids["subject"],
        session=file.ids["session"],
        run=file.ids["run"],
        official_test=file.official_test,
    )


def _sampling_rate(content: Content, config: Files, origin: str) -> float:
    """Return the sampling rate in Hz: `data.sfreq` if it is set, or else the file's own rate.

    Raise a UserError if neither is known, or if the two differ by more than 2%.
    """
    if content.sfreq and config.sfreq and abs(content.sfreq / config.sfreq - 1) > 0.02:
        raise SettingMismatchError(
            f"{origin} is at {content.sfreq:g} Hz, but data.sfreq is {config.sfreq:g}. Remove "
            "data.sfreq to use the file's own rate. To change the rate, set data.resample.",
            "sfreq",
        )
    sfreq = config.sfreq or content.sfreq
    if not sfreq:
        raise UserError(f"{origin} does not state its sampling rate. Set data.sfreq, in Hz.")
    return float(sfreq)
