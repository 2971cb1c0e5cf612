"""This module guesses the EEG classes in a folder of recordings, from markers or file names.

`survey` turns the guess into a suggestion for `data.events`.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import CLASS_WORDS, Marker, split_words
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.labels import MAX_CLASSES, classes_in_name, likely_classes
from mi_lightning.errors import format_list

log = logging.getLogger(__name__)
_EXTENSION = re.compile(r"\.\w+(?=/[^/.]+$|$)")  # The name of a sheet or a struct may follow it.
_BASELINE = re.compile(r"(?i)base_?line|resting|eyes?[\W_]?(open|closed?)|impedance")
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
    repeated = _repeated_within_a_session(
        (recording, marker.text, 1)
        for recording in recordings
        for marker in recording.markers
        if marker.text in classes
    )
    if len(repeated) < 2:
        repeated = {text for text in classes if counts[text] > 1}
    if len(repeated) > 1:
        classes = {text: label for text, label in classes.items() if text in repeated}
    cues = _without_per_trial_markers(list(classes), counts, recordings)
    return {text: _without_openvibe_prefix(classes[text]) for text in cues}


def _without_openvibe_prefix(label: str) -> str:
    """Shorten a label such as `OVTK_GDF_Left` to `left`, and leave any other as it is."""
    return label.removeprefix("OVTK_GDF_").lower() if label.startswith("OVTK_GDF_") else label


def _repeated_within_a_session(trials: Iterable[tuple[RecordingSummary, str, int]]) -> set[str]:
    """Return the classes that have more than one trial in at least one session.

    Each item of `trials` is (recording, class, number of trials).
    """
    counts = Counter[tuple[str, str, str]]()
    for recording, text, count in trials:
        counts[recording.subject, recording.session, text] += count
    return {text for (_, _, text), count in counts.items() if count > 1}


def _without_per_trial_markers(
    texts: list[str], counts: Counter[str], recordings: list[RecordingSummary]
) -> list[str]:
    """Remove the marker texts that occur in every trial, such as a fixation cross or a beep."""
    named = [text for text in texts if CLASS_WORDS & set(split_words(text))]
    if len(named) > 1:
        # Markers such as `left` and `right` are classes, and so is any that is about as frequent.
        named_counts = [counts[text] for text in named]
        low, high = min(named_counts) / 2, 1.5 * max(named_counts)
        kept = [text for text in texts if text in named or low < counts[text] < high]
    else:
        kept = _markers_that_add_up(texts, counts)
        fixed = set().union(*(_fixed_in_sequence(r.markers, set(texts)) for r in recordings))
        if len(set(kept) - fixed) > 1:
            kept = [text for text in kept if text not in fixed]
    # A 0 that is as frequent as all the others together marks the pauses between trials.
    nonzero = [text for text in kept if text != "0"]
    if len(kept) > 2 and counts["0"] >= sum(counts[text] for text in nonzero) - 1:
        return nonzero
    return kept


def _markers_that_add_up(texts: list[str], counts: Counter[str]) -> list[str]:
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
    tasks = [recording for recording in recordings if not _BASELINE.search(recording.name)]
    labelled = _label_by_varying_word(tasks, config) or _label_by_varying_word(recordings, config)
    repeated = _repeated_within_a_session((r, word, r.n_trials) for r, word in labelled)
    if len(repeated) > 1:  # A class with one trial cannot be split for training and testing.
        labelled = [(recording, word) for recording, word in labelled if word in repeated]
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
    paths = [re.findall(r"[^\W\d_]+", _EXTENSION.sub("", r.name)) for r in recordings]
    for from_end in range(1, min(map(len, paths), default=0) + 1):
        words = [path[-from_end].lower() for path in paths]
        with_words = config.model_copy(update={"events": {word: [word] for word in words}})
        is_unambiguous = all(len(classes_in_name(r.name, with_words)) == 1 for r in recordings)
        if 1 < len(set(words)) <= MAX_CLASSES and is_unambiguous:
            return list(zip(recordings, words, strict=True))
    return []
