"""This module scans a folder of recordings, and suggests settings for cutting them into trials.

`mi-lightning inspect` prints the result.
"""

import logging
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.config.pattern import compile_pattern
from mi_lightning.data.checks import amplitude_and_offset
from mi_lightning.data.cutting import SLACK_SECONDS
from mi_lightning.data.formats.content import Content, Marker
from mi_lightning.data.formats.electrodes import find_eeg_and_eog
from mi_lightning.data.names import channel_key, natural_order
from mi_lightning.data.sources.files.channels import corrected_unit, likely_unit
from mi_lightning.data.sources.files.class_survey import (
    RecordingSummary,
    classes_from_markers,
    classes_from_names,
)
from mi_lightning.data.sources.files.discovery import RecordingFile
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    GDF_UNKNOWN_CUE,
    MAX_CLASSES,
    PHYSIONET_FILE,
)
from mi_lightning.data.sources.files.opening import read_contents
from mi_lightning.data.trials import DEFAULT_SECONDS
from mi_lightning.errors import format_list

log = logging.getLogger(__name__)
# The files of these devices state no rate. Each has its number of EEG channels, some channel names
# that identify it, and its rate in Hz.
_DEVICES = {
    "Muse": (4, ("TP9", "AF7", "AF8", "TP10"), 256),
    "Unicorn": (8, ("EEG 8", "Accelerometer X", "Gyroscope X"), 250),
}
_TYPICAL_SFREQ = 256  # With no rate, this is close enough to tell a long block from a trial.
_PHYSIONET_HAND_IMAGERY_RUNS = {4, 8, 12}
_FILE_ENDING = re.compile(r"([_-](raw|epo|eeg))?\.\w+(\.gz)?$")
# An override's value or key must match these to be read as plain text without quotes.
_PLAIN_VALUE = re.compile(r"(?i)(?!(true|false|null|nan|inf)$)([a-z]\w*|0|[1-9]\d*)")
_PLAIN_KEY = re.compile(r"(?i)(?!(true|false|null|nan|inf)$)([^\W\d]\w*|0|[1-9]\d*)")
# The user must fill in these two overrides.
RATE_PLACEHOLDER = "data.sfreq=RATE_IN_HZ"
UNIT_PLACEHOLDER = "data.unit=V_OR_mV_OR_uV"


@dataclass(frozen=True)
class Survey:
    """A summary of a folder of EEG recordings, with suggested settings to cut them into trials.

    Attributes:
        markers: How often each marker occurs. With `from_names`, it counts the files that have
            each class word in their name.
        overrides: Suggested overrides for the keys that the config leaves unset.
        from_names: Whether the classes come from the files' names, and not from markers.
    """

    markers: dict[str, int]
    overrides: list[str]
    from_names: bool


def survey(config: Files) -> Survey:
    """Read the user's files, and suggest the settings that are needed to cut trials from them.

    Args:
        config: The data settings so far, without `events`.

    Returns:
        The markers that were found, and the settings as overrides such as `data.tmax=3`.
    """
    all_recordings = []
    for file, content, _ in read_contents(config, labelled=False, notes=[]):
        device_rate = None if config.sfreq or content.sfreq else _rate_of_known_device(content)
        if device_rate:
            # The file states no rate, but its headset is known. Start again with that rate.
            result = survey(config.model_copy(update={"sfreq": device_rate}))
            return replace(result, overrides=[*result.overrides, f"data.sfreq={device_rate}"])
        all_recordings.append(_summarise(file, content, config))
    if any(marker.stage for recording in all_recordings for marker in recording.markers):
        log.warning(
            "Each trial seems to have an event for each of its stages, such as fixation, cue and "
            "task. In data.events, keep only the stage in which the subject performs the task."
        )
    user_chose_files = bool(config.pattern)
    # A folder may mix continuous signals with trials that are already cut. Use the common kind.
    candidates = all_recordings if user_chose_files else _keep_majority_layout(all_recordings)
    # If the classes come from the files' names, files with no class in their name are dropped.
    classes, counts, kept, from_file_names = _guess_classes(candidates, config)

    overrides = []
    # These are PhysioNet's markers. T1 and T2 mean the left and right hand only in some runs.
    if not from_file_names and set(counts) == {"T0", "T1", "T2"} and not config.runs:
        runs = _physionet_hand_runs(kept)
        if runs:
            classes = {"T1": "left_hand", "T2": "right_hand"}
            overrides.append(f"data.runs=[{','.join(map(str, runs))}]")

    if 0 < len(classes) <= MAX_CLASSES:
        overrides.insert(0, _events_override(classes))
        overrides += _timing_overrides(kept, classes, from_file_names, config)
    if not user_chose_files:
        overrides += _pattern_overrides(kept, all_recordings)
    overrides += _rate_overrides(kept, config)
    unit_overrides = {r.unit_override for r in kept if r.unit_override}
    if len(unit_overrides) == 1 and not config.unit:  # One unit is suggested only if all agree.
        overrides += unit_overrides
    if _has_train_and_test_sessions(kept, classes):
        overrides.append("protocol=cross_session")
    sorted_counts = {text: counts[text] for text in natural_order(counts)}
    return Survey(sorted_counts, overrides, from_file_names)


class _ClassGuess(NamedTuple):
    """The EEG classes that a folder of recordings seems to have.

    Attributes:
        classes: The class of each marker text, or of each word in the files' names.
        counts: How often each marker occurs, or how many recordings have each word in their name.
        recordings: The recordings to use.
        from_names: Whether the classes come from the files' names, and not from markers.
    """

    classes: dict[str, str]
    counts: Counter[str]
    recordings: list[RecordingSummary]
    from_names: bool


def _guess_classes(recordings: list[RecordingSummary], config: Files) -> _ClassGuess:
    """Guess the classes from the markers or, if those give fewer than two, from the file names."""
    marker_counts = Counter(m.text for r in recordings for m in r.markers if m.text)
    class_by_marker = classes_from_markers(recordings, marker_counts)
    if len(class_by_marker) < 2:
        word_counts, recordings_with_word = classes_from_names(recordings, config)
        if len(word_counts) > 1:
            class_by_word = {word: word.lower() for word in word_counts}
            return _ClassGuess(class_by_word, word_counts, recordings_with_word, from_names=True)
    return _ClassGuess(class_by_marker, marker_counts, recordings, from_names=False)


def _summarise(file: RecordingFile, content: Content, config: Files) -> RecordingSummary:
    """Return the facts about a recording that are needed to suggest `data` settings for it."""
    signal, sfreq = content.signal, config.sfreq or content.sfreq
    is_cut = signal.ndim == 3
    seconds = None
    if not is_cut and sfreq:
        seconds = signal.shape[-1] / sfreq
        if content.cue_time:  # The file is one trial, whose length counts from its cue.
            seconds -= content.cue_time
    elif not is_cut and not content.markers:
        # The rate is unknown, so guess it. That is enough to see whether the file is very long.
        seconds = signal.shape[-1] / _TYPICAL_SFREQ
    if "label" in file.ids:  # The whole file has one label.
        markers = [Marker(file.ids["label"], onset=0, duration=seconds)]
    else:
        # A trial may have several markers with the same text, such as `left` at the cue and `left`
        # at the start of the imagery. `marker.stage` then has a distinct name, such as `left/cue`.
        markers = [marker._replace(text=marker.stage or marker.text) for marker in content.markers]
    return RecordingSummary(
        path=file.name.removesuffix(f"/{content.name_in_file}"),
        name=file.name,
        markers=markers,
        sfreq=sfreq,
        seconds=seconds,
        unit_override=_unit_override(content),  # a suggestion such as "data.unit=uV", or None
        subject=file.ids["subject"],
        session=file.ids["session"],
        official_test=file.official_test,  # whether the file's name marks it as test data
        layout="cut trials" if is_cut else "a continuous signal",
        n_trials=len(signal) if is_cut else 1,
        rate_is_measured=content.rate_is_measured,
    )


def _physionet_hand_runs(recordings: list[RecordingSummary]) -> list[int]:
    """Return which of PhysioNet's left/right hand imagery runs (4, 8, 12) are in `recordings`."""
    matches = (PHYSIONET_FILE.search(recording.name) for recording in recordings)
    return sorted({int(match["run"]) for match in matches if match} & _PHYSIONET_HAND_IMAGERY_RUNS)


def _keep_majority_layout(recordings: list[RecordingSummary]) -> list[RecordingSummary]:
    """Keep only the more common kind of file: continuous signals, or trials that are already cut.

    The same settings rarely suit both kinds. If there are equally many of each, all are kept.
    """
    layout_by_path = {recording.path: recording.layout for recording in recordings}
    ranking = Counter(layout_by_path.values()).most_common()
    if len(ranking) < 2:
        return recordings
    (majority, n_majority), (minority, n_minority) = ranking
    if n_majority == n_minority:
        return recordings
    kept = {recording.path for recording in recordings if recording.layout == majority}
    left_out = [path for path in layout_by_path if path not in kept]
    if left_out:
        log.warning(
            f"Most files contain {majority}, so the files with {minority} are left out: "
            f"{format_list(left_out, 5)}. To choose the files yourself, set data.pattern."
        )
    return [recording for recording in recordings if recording.path in kept]


def _pattern_overrides(
    kept: list[RecordingSummary], all_recordings: list[RecordingSummary]
) -> list[str]:
    """Return a `data.pattern` override that selects only the `kept` files, or [] if none is needed.

    The pattern is a glob such as `*.edf` if that is enough, and otherwise a regular expression.
    """
    kept_paths = {recording.path for recording in kept}
    unwanted = [recording for recording in all_recordings if recording.path not in kept_paths]
    # Loading already skips a file whose name contains no class, such as `s1_baseline.csv` beside
    # `s1_left.csv`. So a pattern is needed only for an unwanted file that is unlike all kept files:
    # none of them has both its subject and its layout (continuous, or cut into trials).
    kept_subjects_and_layouts = {(recording.subject, recording.layout) for recording in kept}
    needs_pattern = any(
        (recording.subject, recording.layout) not in kept_subjects_and_layouts
        for recording in unwanted
    )
    if not needs_pattern:
        return []

    # If all kept files have one ending, and no unwanted file has it, a glob is enough.
    unwanted_paths = [recording.path for recording in unwanted]
    endings = sorted({match[0] for match in map(_FILE_ENDING.search, kept_paths) if match})
    glob = f"*{endings[0]}"
    if len(endings) == 1 and not any(compile_pattern(glob).search(path) for path in unwanted_paths):
        return [f"data.pattern={glob}"]

    # Exclude a whole top folder if it has no kept file, and otherwise the single file.
    kept_folders = {path.partition("/")[0] for path in kept_paths}
    exclusions = set()
    for path in unwanted_paths:
        folder, slash, _ = path.partition("/")
        if slash and folder not in kept_folders:
            exclusions.add(f"{re.escape(folder)}/")
        else:
            exclusions.add(f"{re.escape(path)}$")
    any_exclusion = "|".join(sorted(exclusions))
    any_ending = "|".join(map(re.escape, endings))
    # This matches a path that starts with none of the exclusions, and has one of the endings.
    expression = f"^(?!{any_exclusion}).*({any_ending})$"
    return [f"data.pattern={_quote_value(expression)}"]


def _rate_overrides(recordings: list[RecordingSummary], config: Files) -> list[str]:
    """Return an override that makes all files use one known sampling rate, or [] if they do.

    An override is a setting for the command line, such as `data.resample=250`. If a file states no
    rate, the override contains a placeholder for the user to fill in.
    """
    rates = [recording.sfreq for recording in recordings if recording.sfreq]
    if len(rates) < len(recordings):
        return [RATE_PLACEHOLDER]
    if len(set(rates)) == 1 or config.resample:
        return []
    are_measured = all(recording.rate_is_measured for recording in recordings)
    if are_measured and max(rates) < 1.04 * min(rates):  # The difference is only clock error.
        log.warning(
            f"The time stamps give rates from {min(rates):g} to {max(rates):g} Hz. Set data.sfreq "
            "to the device's true rate."
        )
        return [f"data.sfreq={round(np.median(rates))}"]
    return [f"data.resample={min(rates):g}"]


def _rate_of_known_device(content: Content) -> int | None:
    """Return the sampling rate in Hz of a headset that is recognised by its channels, or None.

    A warning tells the user that the rate was assumed.
    """
    names = content.channels or []
    keys = set(map(channel_key, names))
    eeg, _ = find_eeg_and_eog(names, None, None)
    for device, (n_channels, typical_names, sfreq) in _DEVICES.items():
        if len(eeg) == n_channels and set(map(channel_key, typical_names)) <= keys:
            log.warning(
                f"The file states no sampling rate. Its channels are those of a {device} headset, "
                f"which records at {sfreq} Hz, so that rate is assumed. If your headset used "
                "another rate, change data.sfreq."
            )
            return sfreq
    return None


def _unit_override(content: Content) -> str | None:
    """Suggest a setting such as `data.unit=uV` if the file states no unit or a clearly wrong one.

    If the unit cannot be guessed either, the setting has a placeholder for the user to fill in.
    """
    n_channels = content.signal.shape[-2]
    if content.channels:
        eeg, _ = find_eeg_and_eog(content.channels, content.channel_types, None)
    else:
        eeg = list(range(n_channels))
    # `content.microvolts` is each channel's factor to microvolts, or NaN if no unit is stated.
    stated_scales = np.broadcast_to(content.microvolts, n_channels)[eeg]
    amplitude = amplitude_and_offset(content.signal, eeg)[0]
    if np.isnan(stated_scales).all():
        unit = likely_unit(amplitude)
        return f"data.unit={unit}" if unit else UNIT_PLACEHOLDER
    unit = corrected_unit(float(np.nanmedian(stated_scales)), amplitude)
    return f"data.unit={unit}" if unit else None


def _has_train_and_test_sessions(
    recordings: list[RecordingSummary], classes: dict[str, str]
) -> bool:
    """Return whether every subject has cues both in training data and in official test data."""
    cue_texts = {*classes, GDF_UNKNOWN_CUE}  # Test files may have a code for "class unknown".
    with_cues = [r for r in recordings if any(marker.text in cue_texts for marker in r.markers)]
    subjects_with_training = {r.subject for r in with_cues if not r.official_test}
    subjects_with_test = {r.subject for r in with_cues if r.official_test}
    all_subjects = {recording.subject for recording in recordings}
    return subjects_with_training == subjects_with_test == all_subjects


def _events_override(classes: dict[str, str]) -> str:
    """Write `classes` as a command-line setting: {"T1": "left"} gives `data.events={left:T1}`."""
    entries: dict[str, str] = {}
    for text, label in classes.items():
        key = _as_class_key(label)
        while key in entries:  # Different labels, such as `a b` and `a-b`, can give the same key.
            key += "_"
        entries[key] = text if _PLAIN_VALUE.fullmatch(text) else _quote_value(text)
    pairs = ",".join(f"{key}:{value}" for key, value in entries.items())
    return f"data.events={{{pairs}}}"


def _as_class_key(label: str) -> str:
    """Turn a label into a key that needs no quotes: `-1` gives `minus_1`, `a b` gives `a_b`."""
    if label.startswith("-"):
        label = f"minus_{label[1:]}"
    key = re.sub(r"\W+", "_", label).strip("_")
    return key if _PLAIN_KEY.fullmatch(key) else f"class_{key}"


def _quote_value(text: str) -> str:
    """Put text in double quotes for an override, escaping quotes and `${`.

    In Hydra's grammar a backslash is special only before a quote, so only the backslashes before a
    quote are doubled.
    """

    def escape(match: re.Match[str]) -> str:
        """Double the backslashes before a quote or the end of the text, and escape the quote."""
        backslashes, quote = match.groups()
        return 2 * backslashes + quote.replace('"', '\\"')

    escaped = re.sub(r'(\\*)("|$)', escape, text).replace("${", "\\${")
    return f'"{escaped}"'


def _timing_overrides(
    recordings: list[RecordingSummary], classes: dict[str, str], from_names: bool, config: Files
) -> list[str]:
    """Suggest a setting for the length of a trial, or return [] if there is nothing to suggest.

    If the subject performs each task for a long time, the suggestion is `data.window`, which cuts
    such a block into many short trials. Otherwise it is `data.tmax`, the time at which a trial
    ends. That time is chosen so that most trials end before the next cue.

    `from_names` is True if each whole file has one class, given by its name.
    """
    seconds_to_next_cue: list[float] = []  # For a file's last cue, this counts to the file's end.
    seconds_to_file_end: list[float] = []  # one value for each file, counted from its last cue
    task_seconds: list[float] = []  # how long each task lasts, where its marker says so
    for recording in recordings:
        if not recording.seconds:
            continue
        if from_names:
            cues = [Marker("", onset=0, duration=recording.seconds)]
        else:
            cues = [marker for marker in recording.markers if marker.text in classes]
        cue_times = {cue.onset for cue in cues}
        edges = sorted(cue_times | {recording.seconds})  # the cues, and the end of the file
        seconds_to_next_cue += [end - start for start, end in pairwise(edges)]
        if seconds_to_next_cue:
            seconds_to_file_end.append(seconds_to_next_cue[-1])
        # In the GDF format, a cue's duration is only how long the arrow was shown, so skip it.
        task_seconds += [cue.duration for cue in cues if cue.duration and cue.text not in GDF_CUES]
    if config.tmax is not None or config.window or not seconds_to_next_cue:
        return []
    # A task counts as a long block if it has room for this many trials of the default length. The
    # limit is lower if the task fills a whole file, which would otherwise give only one trial.
    min_trials_per_block = 2 if from_names else 3
    if task_seconds and np.median(task_seconds) >= min_trials_per_block * DEFAULT_SECONDS:
        return ["data.window=2"]
    # Without a sampling rate, a file's length in seconds is too uncertain to suggest data.tmax.
    if any(recording.sfreq is None for recording in recordings):
        return []
    tmax = _longest_safe_trial(seconds_to_next_cue, seconds_to_file_end, task_seconds)
    return [f"data.tmax={max(tmax, config.tmin + 0.1):g}"]


def _longest_safe_trial(
    intervals: list[float], final_intervals: list[float], durations: list[float]
) -> float:
    """Return a trial length in seconds for which almost every trial has enough signal.

    Unusually short trials are ignored. The result is a multiple of 0.1 s. It is never more than the
    default length of a trial, because the aim is only to shorten trials that would not fit.

    Args:
        intervals: The seconds from each cue to the next cue, or to the end of its file.
        final_intervals: The intervals from each file's last cue to the end of that file.
        durations: The seconds that each label lasts, where that is known.
    """
    shortest_normal = 0.8 * np.percentile(intervals, 50, method="lower")
    seconds = min(interval for interval in intervals if interval >= shortest_normal)
    if durations:
        # At least 90% of the labels must last as long as the trial.
        tenth_percentile = sorted(durations)[len(durations) // 10]
        seconds = min(seconds, tenth_percentile)
    # Marker times vary a little, so add some slack before rounding down: 3.98 s then gives 4 s,
    # not 3.9 s. Very short trials get no slack, so that they do not overlap the next trial.
    if seconds > 1:
        seconds += SLACK_SECONDS
    # No trial may continue after the end of its file.
    for interval in final_intervals:
        if interval >= shortest_normal:
            seconds = min(seconds, interval + 1e-6)
    rounded_down = int(10 * seconds) / 10
    return min(rounded_down, DEFAULT_SECONDS)
