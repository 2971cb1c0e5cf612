"""Gives a recording its cues: from its markers, or from its name."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import BREAK, Content, Marker, SettingMismatchError
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.discovery import Found
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    UNKNOWN_CUE,
    classes_in_name,
    classes_of,
    continuous_cues,
    one_class,
)
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import listing


def with_cues(
    recording: Recording, found: Found, content: Content, config: Files, labelled: bool
) -> tuple[Recording, set[str]]:
    """The recording with its cues, and the entries of `data.events` that gave them."""
    signal, markers = recording.signal, content.markers
    whole: str | None = None  # the class of the whole file
    if "label" in found.names:
        classes, used = classes_of([Marker(found.names["label"])], recording.run, config)
        whole = classes.get(found.names["label"]) if config.events else found.names["label"]
        classes = {}
    else:
        classes, used = classes_of(markers, recording.run, config, signal.ndim == 3)
        if config.events is None and signal.ndim == 3:
            classes = {marker.text: GDF_CUES.get(marker.text, marker.text) for marker in markers}
        if not classes and (named := classes_in_name(found.name, config)):
            whole, used = one_class(named, found.name), set(named)
    if not labelled:
        classes = {UNKNOWN_CUE: "", "": ""} | classes
    if signal.ndim == 2:
        length = signal.shape[-1] / recording.sfreq
        onset = _cue_of_file(content, length, config) if whole else 0.0
        if whole:
            cues = [Cue(whole, onset, length - onset)]
        else:
            cues = continuous_cues(markers, classes, recording.sfreq)
            cues = _one_of_each_pair(cues, content, found.name, config)
        if len(cues) == 1 and cues[0].duration == length - onset:
            # A file that is one short trial ends where it ends.
            recording = replace(recording, seconds=min(recording.seconds, cues[0].duration or 0))
    else:
        texts = [marker.text for marker in markers] or [""] * len(signal)
        rows = [row for row, text in enumerate(texts) if whole or classes.get(text) or not labelled]
        groups = [marker.group for marker in markers] or [None] * len(signal)
        cues = [Cue(whole or classes.get(texts[row], ""), group=groups[row]) for row in rows]
        if others := Counter(filter(None, np.delete(texts, rows))):
            counts = listing((f"'{text}' ({count})" for text, count in others.items()), 8)
            content.notes.append(f"left out trials that are not in data.events: {counts}.")
        eog = None if recording.eog is None else recording.eog[rows]
        recording = replace(recording, signal=signal[rows], eog=eog)
    if labelled:
        if unmarked := sum(not marker.text for marker in markers if not whole):
            content.notes.append(f"dropped {unmarked} trial(s) with no label.")
        content.notes += _label_notes(cues, whole, markers, classes, config)
    return replace(recording, cues=tuple(cues)), used


def _cue_of_file(content: Content, length: float, config: Files) -> float:
    """The second at which a file of one class is cued."""
    if not content.cue:
        return 0.0
    if content.cue + max(config.tmax or 0, config.tmin, 0) > length + 1e-6:
        content.notes.append(
            f"it is cued at {content.cue:g} s, but from there the trial would not fit. So "
            "data.tmin and data.tmax count from its first sample."
        )
        return 0.0
    content.notes.append(
        f"it is cued at {content.cue:g} s; data.tmin and data.tmax count from there."
    )
    return content.cue


def _one_of_each_pair(cues: list[Cue], content: Content, origin: str, config: Files) -> list[Cue]:
    """Some programs send a trial's code twice: to announce the task, and again as it starts."""
    firsts, seconds = cues[::2], cues[1::2]
    unlike = [a for a, b in zip(firsts, seconds, strict=False) if a.label != b.label]
    if config.paired_cues:
        if unlike:
            raise SettingMismatchError(
                f"data.paired_cues is set, but in {origin} the cue at {unlike[0].onset:g} s is "
                "followed by one of another class. Leave the key out, or mend the markers.",
                "paired_cues",
            )
        content.used.add("paired_cues")
        return firsts if config.paired_cues == "first" else seconds
    if len(seconds) >= 4 and not unlike and all(cue.group is None for cue in cues):
        steps = np.diff([cue.onset for cue in cues])
        within, between = steps[::2], steps[1::2]
        if within.max() < 0.9 * between.min() or between.max() < 0.9 * within.min():
            content.notes.append(
                f"its cues come in pairs of one class, {np.median(within):.2g} s apart, and each "
                "is cut as a trial. If only one starts the task, set data.paired_cues=first or "
                "data.paired_cues=second."
            )
    return cues


def _label_notes(
    cues: list[Cue],
    whole: str | None,
    markers: list[Marker],
    classes: dict[str, str],
    config: Files,
) -> list[str]:
    present = {cue.label for cue in cues}
    if not cues:
        return ["not used: it has no marker of any class."]
    if whole:
        return []
    notes = []
    if config.events is None:
        others = in_order(marker.text for marker in markers if marker.text not in classes)
        but = f" but {listing(others, 8)}" if others else ""
        notes.append(f"data.events is not set, so every marker{but} is a class.")
    elif absent := [
        label
        for label, entries in config.events.items()
        if label not in present and not all("@" in entry for entry in entries)
    ]:
        notes.append(f"no marker of {listing(absent)}.")
    if near := list(_near_misses(markers, classes)):
        notes.append(
            f"left out, though spelt nearly as a class is: {listing(near, 5)}. See data.events."
        )
    if not config.window and (seconds := _merged(cues)):
        notes.append(
            f"some labels last a multiple of {seconds:g} s: trials of one class may have run "
            f"together. Set data.window={seconds:g}, or name their column in data.variables.trial."
        )
    spans = [marker for marker in markers if not BREAK.search(marker.text)]
    if bad := [f"{m.onset:g} s" for m in spans if re.match("(?i)(comment/)?bad", m.text)]:
        notes.append(f"marked bad at {listing(bad, 5)}. Trials there are kept.")
    return notes


def _merged(cues: list[Cue]) -> float | None:
    """The shortest duration, if the others are multiples of it, and differ within a class."""
    lengths = {(cue.label, round(cue.duration, 6)) for cue in cues if cue.duration}
    if len(lengths) == len(dict(lengths)):
        return None
    seconds = np.array([duration for _, duration in lengths])
    multiples = seconds / seconds.min()
    is_even = multiples.max() > 1.5 and np.allclose(multiples, multiples.round(), atol=1e-3)
    return float(seconds.min()) if is_even else None


def _near_misses(markers: list[Marker], classes: dict[str, str]) -> Iterator[str]:
    """`Left.` is one, and so is a lone `<b>left</b>`, but not a `left_end` after every trial."""
    used = set(map(_letters, classes))
    long = [word for word in used if len(word) > 2 and not word.isdigit()]
    for text, count in Counter(m.text for m in markers if m.text not in classes).items():
        if (own := _letters(text)) in used or (count == 1 and any(word in own for word in long)):
            yield f"{text!r} ({count})"


def _letters(text: str) -> str:
    return re.sub(r"[^\w-]", "", normalize("NFKC", text).casefold()) or text
