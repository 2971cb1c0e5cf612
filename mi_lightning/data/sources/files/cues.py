"""This module finds each trial's cue (time and class) from event markers or the file's name."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import (
    BREAK_MARKER,
    Content,
    Marker,
    NoteOnUnusedData,
    SettingMismatchError,
)
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.discovery import RecordingFile
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    GDF_UNKNOWN_CUE,
    classes_in_name,
    classes_of_markers,
    continuous_cues,
    single_class,
)
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import format_list


class _FoundClasses(NamedTuple):
    """The classes of a recording: either one for the whole file, or one for each marker.

    Attributes:
        file_class: The class of all the file's trials, or None if the markers give the classes.
        class_by_marker: The class of each marker text that has one.
        matched_markers: The markers listed in `data.events` that were found.
    """

    file_class: str | None
    class_by_marker: dict[str, str]
    matched_markers: set[str]


def with_cues(
    recording: Recording,
    file: RecordingFile,
    content: Content,
    config: Files,
    labels_required: bool,
) -> tuple[Recording, set[str]]:
    """Add the cues to a recording.

    Args:
        recording: The signal in microvolts, still without cues.
        file: Where the signal came from. The file's name may contain the class.
        content: What was read from that file. Its markers are used, and notes are added to it.
        config: The data settings.
        labels_required: Whether every trial needs a class. If so, and the file is already cut into
            trials, the trials with no class are removed.

    Returns:
        The recording with its cues, and the markers listed in `data.events` that were found in it.
    """
    file_class, class_by_marker, matched_markers = _find_classes(
        recording, file, content.markers, config
    )
    if not labels_required:
        # Trials of unknown class are wanted too, and get the class "". Their marker is empty, or
        # is the code that the GDF file format uses for "class unknown".
        for marker_text in (GDF_UNKNOWN_CUE, ""):
            class_by_marker.setdefault(marker_text, "")
    if recording.signal.ndim == 2:
        recording = _with_continuous_cues(recording, content, file_class, class_by_marker, config)
    else:
        recording = _with_cues_of_cut_trials(
            recording, content, file_class, class_by_marker, labels_required
        )
    if not labels_required:
        return recording, matched_markers

    # Markers with no text got no cue above. Tell the user how many trials that cost.
    n_unlabelled = sum(not marker.text for marker in content.markers)
    if n_unlabelled and not file_class:
        content.notes.append(f"dropped {n_unlabelled} trial(s) with no label.")
    if not recording.cues:
        content.notes.append(
            NoteOnUnusedData(
                "the file is not used, because it has no marker of any class. If it should contain "
                "trials, check data.events."
            )
        )
    elif not file_class:
        content.notes += _marker_notes(recording.cues, content.markers, class_by_marker, config)
    return recording, matched_markers


def _find_classes(
    recording: Recording, file: RecordingFile, markers: list[Marker], config: Files
) -> _FoundClasses:
    """Find the classes of a recording's trials, from a label, the markers or the file's name.

    Returns:
        Either one class for the whole file (`file_class`), or a class for each marker text
        (`class_by_marker`). `matched_markers` says which entries of `data.events` were found.
    """
    # First choice: the user has given the whole file one label, for example in a table of files.
    if "label" in file.ids:
        label = file.ids["label"]
        # `data.events` maps this label to a class, in the same way as it maps a marker.
        class_by_label, matched = classes_of_markers([Marker(label)], recording.run, config)
        file_class = class_by_label.get(label) if config.events else label
        return _FoundClasses(file_class, class_by_marker={}, matched_markers=matched)

    # Second choice: the markers.
    is_cut_into_trials = recording.signal.ndim == 3
    class_by_marker, matched = classes_of_markers(
        markers, recording.run, config, is_cut_into_trials
    )
    if config.events is None and is_cut_into_trials:
        # Every trial's marker is a class. The GDF format's codes get names: 769 is `left_hand`.
        class_by_marker = {m.text: GDF_CUES.get(m.text, m.text) for m in markers}

    # Last choice: a word of the file's name, as in `s1_left.csv`.
    if not class_by_marker:
        class_by_word = classes_in_name(file.name, config)
        if class_by_word:
            file_class = single_class(class_by_word, file.name)
            return _FoundClasses(file_class, class_by_marker={}, matched_markers=set(class_by_word))
    return _FoundClasses(file_class=None, class_by_marker=class_by_marker, matched_markers=matched)


def _with_continuous_cues(
    recording: Recording,
    content: Content,
    file_class: str | None,
    class_by_marker: dict[str, str],
    config: Files,
) -> Recording:
    """Return a continuous recording with its cues added.

    If `file_class` is set, the whole file is one trial of that class. Otherwise each marker that is
    in `class_by_marker` becomes a cue.
    """
    file_seconds = recording.signal.shape[-1] / recording.sfreq
    if file_class:
        onset = _cue_time_of_file(content, file_seconds, config)
        cues = [Cue(file_class, onset, file_seconds - onset)]
    else:
        onset = 0.0
        cues = continuous_cues(content.markers, class_by_marker, recording.sfreq)
        cues = _handle_cues_sent_twice(cues, content, recording.origin, config)
    seconds_to_end = file_seconds - onset
    if len(cues) == 1 and cues[0].duration == seconds_to_end:
        # The file is one trial. `recording.seconds` is the default length of a trial, not the
        # length of the file. Shorten it if the file ends earlier.
        default_trial_seconds = min(recording.seconds, seconds_to_end)
        recording = replace(recording, seconds=default_trial_seconds)
    return replace(recording, cues=tuple(cues))


def _with_cues_of_cut_trials(
    recording: Recording,
    content: Content,
    file_class: str | None,
    class_by_marker: dict[str, str],
    labels_required: bool,
) -> Recording:
    """Add the cues to a recording whose signal is already cut into (trial, channel, time).

    Each trial gets one cue, which has the trial's class but needs no time. If `labels_required` is
    set, the trials that have no class are removed.
    """
    markers = content.markers or [Marker("")] * len(recording.signal)
    rows, cues, left_out = [], [], Counter[str]()
    for row, marker in enumerate(markers):
        label = file_class or class_by_marker.get(marker.text, "")
        if label or not labels_required:
            rows.append(row)
            cues.append(Cue(label, group=marker.group))
        elif marker.text:
            left_out[marker.text] += 1
    if left_out:
        counts = format_list((f"'{text}' ({count})" for text, count in left_out.items()), 8)
        content.notes.append(
            f"left out trials that are not in data.events: {counts}. To use these trials, add "
            "their labels to data.events."
        )
    eog = None if recording.eog is None else recording.eog[rows]
    return replace(recording, signal=recording.signal[rows], eog=eog, cues=tuple(cues))


def _cue_time_of_file(content: Content, length: float, config: Files) -> float:
    """Return the cue's time in seconds, for a file in which the whole signal has one class.

    `length` is the file's length in seconds. The result is 0 if the file stores no cue time, or if
    the file ends too soon after the cue to contain a whole trial.
    """
    if not content.cue_time:
        return 0.0
    if content.cue_time + max(config.tmax or 0, config.tmin, 0) > length + 1e-6:
        content.notes.append(
            f"the file's cue is at {content.cue_time:g} s, but the file is only {length:g} s long, "
            "so a whole trial does not fit after the cue. In this file, data.tmin and data.tmax "
            "therefore count from its first sample, and not from the cue."
        )
        return 0.0
    content.notes.append(
        f"the file's cue is at {content.cue_time:g} s. data.tmin and data.tmax count from that "
        "cue, and not from the start of the file."
    )
    return content.cue_time


def _handle_cues_sent_twice(
    cues: list[Cue], content: Content, origin: str, config: Files
) -> list[Cue]:
    """Handle recordings in which every trial has two cues.

    Some programs send a trial's code twice: to announce the task, and again when the task starts.
    If `data.paired_cues` is set, only the first or the second cue of each pair is returned.
    Otherwise all cues are returned, and `content` gets a note if the cues seem to be pairs.
    """
    first_cues, second_cues = cues[::2], cues[1::2]
    pairs = zip(first_cues, second_cues, strict=False)
    mismatched = [first for first, second in pairs if first.label != second.label]
    if config.paired_cues:
        if mismatched:
            raise SettingMismatchError(
                "data.paired_cues is set, which means that each trial has two cues of the same "
                f"class. But in {origin}, the cue at {mismatched[0].onset:g} s is followed by one "
                "of another class. Remove data.paired_cues, or correct the markers.",
                "paired_cues",
            )
        content.used_settings.add("paired_cues")
        return first_cues if config.paired_cues == "first" else second_cues
    if len(second_cues) >= 4 and not mismatched and all(cue.group is None for cue in cues):
        # Real pairs show in the timing: the intervals within and between pairs clearly differ.
        intervals = np.diff([cue.onset for cue in cues])
        within, between = intervals[::2], intervals[1::2]
        if within.max() < 0.9 * between.min() or between.max() < 0.9 * within.min():
            content.notes.append(
                f"the cues come in pairs, {np.median(within):.2g} s apart, and both cues of a pair "
                "have the same class. At present, each cue starts its own trial. If only one cue "
                "of each pair starts the task, set data.paired_cues=first or "
                "data.paired_cues=second."
            )
    return cues


def _marker_notes(
    cues: tuple[Cue, ...], markers: list[Marker], class_by_marker: dict[str, str], config: Files
) -> list[str]:
    """Return notes on missing classes, likely typos, merged trials and spans marked as bad."""
    notes = []
    if config.events is None:
        others = natural_order(
            marker.text for marker in markers if marker.text not in class_by_marker
        )
        exceptions = f" except {format_list(others, 8)}" if others else ""
        notes.append(
            f"data.events is not set, so every marker{exceptions} is a class. To choose the "
            "classes, set data.events."
        )
    else:
        present = {cue.label for cue in cues}
        # The entry `T1@4` means marker T1 in EEG run 4 only. A class that has only such entries
        # need not be in every file.
        absent = [
            label
            for label, entries in config.events.items()
            if label not in present and not all("@" in entry for entry in entries)
        ]
        if absent:
            noun = "class" if len(absent) == 1 else "classes"
            notes.append(
                f"the file has no marker of the {noun} {format_list(map(repr, absent))}. If every "
                "file should contain every class, check data.events."
            )
    typos = list(_likely_typos(markers, class_by_marker))
    if typos:
        notes.append(
            "these markers are left out, although they are spelt almost like a class: "
            f"{format_list(typos, 5)}. To use them, add them to data.events."
        )
    # With a column of labels, two consecutive trials of one class look like one long trial. That
    # does no harm if data.window is set, because long trials are then cut into several windows.
    trial_seconds = None if config.window else _length_of_merged_trials(cues)
    if trial_seconds:
        notes.append(
            f"the shortest trial lasts {trial_seconds:g} s, and some trials are two or more times "
            "as long. Such a long trial may really be several trials of the same class in a row. "
            f"To separate them, set data.window={trial_seconds:g}, or set data.variables.trial to "
            "the name of the column that contains the trial numbers."
        )
    bad_onsets = [
        f"{marker.onset:g} s"
        for marker in markers
        if re.match("(?i)(comment/)?bad", marker.text) and not BREAK_MARKER.search(marker.text)
    ]
    if bad_onsets:
        notes.append(
            f"the signal is marked bad at {format_list(bad_onsets, 5)}. Trials at those times are "
            "still used."
        )
    return notes


def _length_of_merged_trials(cues: tuple[Cue, ...]) -> float | None:
    """Return one trial's length in seconds if consecutive trials seem merged, or else None.

    Trials seem merged if the durations differ within a class, and all durations are multiples of
    the shortest. For example, durations of 4, 8 and 12 s suggest trials of 4 s.
    """
    durations_by_class: dict[str, set[float]] = {}
    for cue in cues:
        if cue.duration:
            durations_by_class.setdefault(cue.label, set()).add(round(cue.duration, 6))
    if all(len(distinct) == 1 for distinct in durations_by_class.values()):
        return None
    durations = np.array(list(set().union(*durations_by_class.values())))
    ratios = durations / durations.min()
    are_multiples = ratios.max() > 1.5 and np.allclose(ratios, ratios.round(), atol=1e-3)
    return float(durations.min()) if are_multiples else None


def _likely_typos(markers: list[Marker], class_by_marker: dict[str, str]) -> Iterator[str]:
    """Yield each unused marker that is spelt almost like a class's marker, with its count.

    Suppose that `left` is a class's marker. Then `Left.` counts as a typo, and so does
    `<b>left</b>` if it occurs only once. A marker `left_end` that follows every trial does not.
    """
    class_keys = set(map(_spelling_key, class_by_marker))
    class_words = [key for key in class_keys if len(key) > 2 and not key.isdigit()]
    for text, count in Counter(m.text for m in markers if m.text not in class_by_marker).items():
        key = _spelling_key(text)
        if key in class_keys or (count == 1 and any(word in key for word in class_words)):
            yield f"{text!r} ({count})"


def _spelling_key(text: str) -> str:
    """Return the text in lower case, with only its letters, digits, hyphens and underscores."""
    return re.sub(r"[^\w-]", "", normalize("NFKC", text).casefold()) or text
