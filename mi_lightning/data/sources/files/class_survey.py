"""Which of a folder's markers, or which words of its files' names, are likely to be classes."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import CLASS_WORDS, Marker, words
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.labels import MOST_CLASSES, classes_in_name, likely_classes
from mi_lightning.errors import listing

log = logging.getLogger(__name__)
_ENDING = re.compile(r"\.\w+(?=/[^/.]+$|$)")  # a sheet's or a struct's name may follow it
_BASELINE = re.compile(r"(?i)base_?line|resting|eyes?[\W_]?(open|closed?)|impedance")


@dataclass(frozen=True)
class Seen:
    """What a survey keeps of one recording."""

    path: str  # from data.path down
    name: str
    markers: list[Marker]
    sfreq: float | None
    seconds: float | None  # None if the trials are cut already, or the rate is unknown
    unit: str | None  # the override for it, if the file states none or a wrong one
    subject: str
    session: str
    official_test: bool
    form: str  # as a message names it
    n_trials: int  # of a file that is one class
    rate_is_measured: bool


def classes_among_markers(seen: list[Seen], counts: Counter[str]) -> dict[str, str]:
    """A class's name for each marker that looks like a cue. `counts` has how often each occurs."""
    classes = likely_classes(in_order(counts))
    repeated = _repeated((f, m.text, 1) for f in seen for m in f.markers if m.text in classes)
    repeated = repeated if len(repeated) > 1 else {text for text in classes if counts[text] > 1}
    if len(repeated) > 1:
        classes = {text: label for text, label in classes.items() if text in repeated}
    return _cues(classes, counts, seen)


def _repeated(trials: Iterable[tuple[Seen, str, int]]) -> set[str]:
    """The classes that some session has more than one trial of, from (file, class, count)."""
    counts = Counter[tuple[str, str, str]]()
    for file, text, count in trials:
        counts[file.subject, file.session, text] += count
    return {text for (_, _, text), count in counts.items() if count > 1}


def _cues(classes: dict[str, str], counts: Counter[str], seen: list[Seen]) -> dict[str, str]:
    """Leaves out markers that come with every trial, such as a cross or a beep."""
    named = [counts[text] for text in classes if CLASS_WORDS & set(words(text))]
    if len(named) > 1:
        kept = [
            t
            for t in classes
            if CLASS_WORDS & set(words(t)) or min(named) / 2 < counts[t] < 1.5 * max(named)
        ]
    else:
        kept = list(classes)
        for count in sorted({counts[text] for text in classes}):
            rarer = [text for text in classes if counts[text] < 0.75 * count]
            if len(rarer) > 1 and abs(sum(counts[text] for text in rarer) / count - 1) < 0.05:
                kept = rarer
                break
        fixed = set().union(*(_fixed_markers(file.markers, classes) for file in seen))
        if len(set(kept) - fixed) > 1:
            kept = [text for text in kept if text not in fixed]
    if len(kept) > 2 and counts["0"] >= sum(counts[text] for text in kept if text != "0") - 1:
        kept = [text for text in kept if text != "0"]  # the pauses between trials
    return {text: re.sub("^OVTK_GDF_(.*)", lambda m: m[1].lower(), classes[text]) for text in kept}


def _fixed_markers(markers: list[Marker], classes: dict[str, str]) -> set[str]:
    """The markers that keep their place in every trial's sequence, while the class varies."""
    texts = [m.text for m in sorted(markers, key=lambda m: m.onset) if m.text in classes]
    for period in range(2, min(len(texts) // 6, 20) + 1):
        places = [set(texts[first::period]) for first in range(period)]
        fixed = set().union(*(place for place in places if len(place) == 1))
        varying = set().union(*(place for place in places if len(place) > 1))
        if fixed and varying and not fixed & varying:
            return fixed
    return set()


def classes_among_names(seen: list[Seen], config: Files) -> tuple[Counter[str], list[Seen]]:
    """The words that tell the classes, and the files that have them. A baseline is no class."""
    tasks = [file for file in seen if not _BASELINE.search(file.name)]
    named = _telling_words(tasks, config) or _telling_words(seen, config)
    repeated = _repeated((file, word, file.n_trials) for file, word in named)
    if len(repeated) > 1:  # one recording of a class cannot be split for training and testing
        named = [(file, word) for file, word in named if word in repeated]
    kept = {file.name for file, _ in named}
    others = [file.name for file in seen if file.name not in kept]
    if named and others:
        log.warning(f"Left out, as they seem to be no class's recordings: {listing(others, 5)}.")
    return Counter(word for _, word in named), [file for file, _ in named]


def _telling_words(seen: list[Seen], config: Files) -> list[tuple[Seen, str]]:
    """Each file with the last word of its path to take a few values, each path having just one."""
    paths = [re.findall(r"[^\W\d_]+", _ENDING.sub("", f.name)) for f in seen]
    for position in range(1, min(map(len, paths), default=0) + 1):
        found = [path[-position].lower() for path in paths]
        trial = config.model_copy(update={"events": {word: [word] for word in found}})
        unique = all(len(classes_in_name(file.name, trial)) == 1 for file in seen)
        if 1 < len(set(found)) <= MOST_CLASSES and unique:
            return list(zip(seen, found, strict=True))
    return []
