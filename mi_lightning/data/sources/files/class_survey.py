"""This module guesses the EEG classes in a folder of recordings, from markers or file names.

`survey` turns the guess into a suggestion for `data.events`.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import CLASS_WORDS, Marker, split_words
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.labels import MAX_CLASSES, classes_in_name, likely_classes
from mi_lightning.errors import format_list

log = logging.getLogger(__name__)
_EXTENSION = re.compile(r"\.\w+(?=/[^/.]+$|$)")  # The name of a sheet or a struct may follow it.
_BASELINE = re.compile(r"(?i)base_?line|resting|eyes?[\W_]?(open|closed?)|impedance")
_LETTERS = re.compile(r"[^\W\d_]+")  # one word, in any alphabet
_MIN_CLASSES = 2
_MIN_TRIALS_FOR_SEQUENCE = 6
_MAX_MARKERS_PER_TRIAL = 20


@dataclass(frozen=True)
class RecordingSummary:
    """The facts about one recording that are kept, without its signal, when a folder is scanned.

    Attributes:
        path: The file's path, relative to `data.path`.
        name: The same, followed by the recording's name if the file holds several.
        markers: Its markers.
        sfreq: The sampling rate in Hz, or None if it is unknown.
        seconds: The length of a continuous signal. If the file is one trial, the length is counted
            from its cue. The value is None for cut trials. If the sampling rate is unknown, the
            value is None or only a rough guess.
        unit_override: A `data.unit=...` override, if the file states no unit or a wrong one.
        subject: The subject's name.
        session: The session's name.
        official_test: Whether its name marks it as test data.
        layout: "cut trials" or "a continuous signal", for use in messages.
        n_trials: The number of trials if the whole file is one class: 1 for a continuous signal.
        rate_is_measured: Whether `sfreq` was measured from time stamps.
    """

    path: str
    name: str
    markers: list[Marker]
    sfreq: float | None
    seconds: float | None
    unit_override: str | None
    subject: str
    session: str
    official_test: bool
    layout: str
    n_trials: int
    rate_is_measured: bool


class _TrialCount(NamedTuple):
    """A number of trials of one class in one recording."""

    recording: RecordingSummary
    label: str
    n_trials: int


def classes_from_markers(
    recordings: list[RecordingSummary], counts: Counter[str]
) -> dict[str, str]:
    """Guess which markers are the cues of classes.

    Args:
        recordings: The folder's recordings.
        counts: How often each marker text occurs in them.

    Returns:
        A class name for each marker text that looks like a cue.
    """
    classes = likely_classes(natural_order(counts))
    # A real cue occurs more than once in a session. Each occurrence would start one trial.
    possible_trials = (
        _TrialCount(recording, marker.text, n_trials=1)
        for recording in recordings
        for marker in recording.markers
        if marker.text in classes
    )
    repeated = _classes_repeated_in_a_session(possible_trials)
    if len(repeated) < _MIN_CLASSES:
        # That leaves too few classes, so also accept markers that repeat across sessions.
        repeated = {text for text in classes if counts[text] > 1}
    # Drop the markers that do not repeat, but only if enough classes remain.
    if len(repeated) >= _MIN_CLASSES:
        classes = {text: label for text, label in classes.items() if text in repeated}
    # Remove markers that all trials share, whatever their class, such as a fixation cross.
    cues = _keep_class_markers(list(classes), counts, recordings)
    return {text: _without_openvibe_prefix(classes[text]) for text in cues}


def _without_openvibe_prefix(label: str) -> str:
    """Shorten a label such as `OVTK_GDF_Left` to `left`, and leave any other as it is."""
    return label.removeprefix("OVTK_GDF_").lower() if label.startswith("OVTK_GDF_") else label


def _classes_repeated_in_a_session(trial_counts: Iterable[_TrialCount]) -> set[str]:
    """Return the classes that have more than one trial in at least one session."""
    totals = Counter[tuple[str, str, str]]()
    for recording, label, n_trials in trial_counts:
        totals[recording.subject, recording.session, label] += n_trials
    return {label for (_, _, label), total in totals.items() if total > 1}


def _keep_class_markers(
    texts: list[str], counts: Counter[str], recordings: list[RecordingSummary]
) -> list[str]:
    """Return the markers in `texts` that seem to be class labels.

    A marker that occurs in every trial, such as a fixation cross or a beep, is left out. `counts`
    says how often each marker occurs.
    """
    with_class_word = [text for text in texts if CLASS_WORDS & set(split_words(text))]
    if len(with_class_word) > 1:
        # Markers such as `left` and `right` are classes, and so is any that is about as frequent.
        class_counts = [counts[text] for text in with_class_word]
        low, high = min(class_counts) / 2, 1.5 * max(class_counts)
        kept = [text for text in texts if text in with_class_word or low < counts[text] < high]
    else:
        # The names do not show the classes. Use the markers' counts, and then their order: a
        # marker that has the same place in every trial is not a class.
        kept = _class_markers_by_count(texts, counts)
        fixed = set().union(*(_fixed_in_sequence(r.markers, set(texts)) for r in recordings))
        if len(set(kept) - fixed) >= _MIN_CLASSES:
            kept = [text for text in kept if text not in fixed]
    # In a sequence such as 1, 0, 2, 0, 1, the marker 0 is the pause between trials, not a class.
    nonzero = [text for text in kept if text != "0"]
    n_trials = sum(counts[text] for text in nonzero)
    n_pauses_between_trials = n_trials - 1
    can_drop_one_class = len(kept) > _MIN_CLASSES
    if can_drop_one_class and counts["0"] >= n_pauses_between_trials:
        return nonzero
    return kept


def _class_markers_by_count(texts: list[str], counts: Counter[str]) -> list[str]:
    """Use the markers' counts to separate class markers from a marker that is in every trial.

    For example, if `beep` occurs 40 times, and `a` and `b` occur 20 times each, the result is `a`
    and `b`, because their counts add up to the count of `beep`. If no counts add up in this way,
    the result is all `texts`.
    """
    for count in sorted({counts[text] for text in texts}):
        rarer = [text for text in texts if counts[text] < 0.75 * count]
        if len(rarer) > 1 and abs(sum(counts[text] for text in rarer) / count - 1) < 0.05:
            return rarer
    return texts


def _fixed_in_sequence(markers: list[Marker], candidates: set[str]) -> set[str]:
    """Return the marker texts that have the same place in every trial, while other markers vary.

    Only the texts in `candidates` are considered. For example, in a long sequence such as `cross,
    a, cross, b, cross, b, cross, a`, the result is `cross`. The result is empty if the markers have
    no such pattern.
    """
    texts = [m.text for m in sorted(markers, key=lambda m: m.onset) if m.text in candidates]
    max_period = min(len(texts) // _MIN_TRIALS_FOR_SEQUENCE, _MAX_MARKERS_PER_TRIAL)
    for period in range(2, max_period + 1):
        places = [set(texts[first::period]) for first in range(period)]
        fixed = set().union(*(place for place in places if len(place) == 1))
        varying = set().union(*(place for place in places if len(place) > 1))
        if fixed and varying and not fixed & varying:
            return fixed
    return set()


def classes_from_names(
    recordings: list[RecordingSummary], config: Files
) -> tuple[Counter[str], list[RecordingSummary]]:
    """Guess the classes from a word that differs between the recordings' names.

    For example, `s1_left.csv` and `s1_right.csv` suggest the classes `left` and `right`. Baseline
    recordings are ignored, unless no classes can be found without them.

    Args:
        recordings: The folder's recordings.
        config: The data settings.

    Returns:
        The number of recordings for each class word, and the recordings whose names contain a class
        word.
    """
    non_baseline = [recording for recording in recordings if not _BASELINE.search(recording.name)]
    labelled = _label_by_varying_word(non_baseline, config)
    if not labelled:
        labelled = _label_by_varying_word(recordings, config)
    # A class with only one trial in each session cannot be split for training and testing. Such
    # classes are dropped, provided that enough classes remain.
    usable_classes = _classes_repeated_in_a_session(
        _TrialCount(recording, word, recording.n_trials) for recording, word in labelled
    )
    if len(usable_classes) >= _MIN_CLASSES:
        labelled = [(recording, word) for recording, word in labelled if word in usable_classes]
    kept = {recording.name for recording, _ in labelled}
    others = [recording.name for recording in recordings if recording.name not in kept]
    if labelled and others:
        log.warning(
            "These files are left out, because their names contain none of the classes: "
            f"{format_list(others, 5)}. To use such a file, add a word of its name to data.events."
        )
    return Counter(word for _, word in labelled), [recording for recording, _ in labelled]


def _label_by_varying_word(
    recordings: list[RecordingSummary], config: Files
) -> list[tuple[RecordingSummary, str]]:
    """Pair each recording with the word of its path that may be its class, or return [].

    The last word of each path is tried first, then the second-last word, and so on. A position is
    accepted if 2 to `MAX_CLASSES` different words occur there, and each path contains exactly one
    of those words. For `left/trial1.csv` and `right/trial1.csv`, the words are `left` and `right`.
    """
    words_by_path = [_LETTERS.findall(_EXTENSION.sub("", r.name)) for r in recordings]
    fewest_words = min(map(len, words_by_path), default=0)
    for from_end in range(1, fewest_words + 1):
        words = [path_words[-from_end].lower() for path_words in words_by_path]
        # Try these words as the classes in data.events.
        candidate_config = config.model_copy(update={"events": {word: [word] for word in words}})
        each_has_one_class = all(
            len(classes_in_name(recording.name, candidate_config)) == 1 for recording in recordings
        )
        if _MIN_CLASSES <= len(set(words)) <= MAX_CLASSES and each_has_one_class:
            return list(zip(recordings, words, strict=True))
    return []
