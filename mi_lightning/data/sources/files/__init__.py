"""Users' own recordings. A format's reader gives a Content, and the config makes it a Recording."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, Marker, Misfit
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.channels import channel_names, scales
from mi_lightning.data.sources.files.finding import Found, find
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    MOST_CLASSES,
    PHYSIONET_FILE,
    UNKNOWN_CUE,
    classes_in_name,
    classes_of,
    continuous_cues,
    one_class,
)
from mi_lightning.data.sources.files.opening import companions, contents
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError, listing

log = logging.getLogger(__name__)
_PHYSIONET_TASKS = ({"03", "04", "07", "08", "11", "12"}, {"05", "06", "09", "10", "13", "14"})


def files(config: Files) -> list[Path]:
    return companions(find(config), config)


def read(config: Files, labelled: bool = True, mend_units: bool = True) -> Iterator[Recording]:
    """Unless `labelled`, missing labels are no fault: such a cue's label is empty.

    `mend_units` overrules a stated unit that cannot be right.
    """
    seen: Counter[str] = Counter()
    used: set[str] = set()
    labels: dict[str, set[str]] = {}
    runs: set[str] = set()
    applied = {"variables.labels"}
    origins: list[Found] = []
    skipped: list[str] = []
    for found, content, progress in contents(config, labelled, skipped):
        recording = _recording(found, content, config, mend_units)
        applied |= content.used
        seen.update(marker.text for marker in content.markers)
        recording, entries = _label(recording, found, content, config, labelled)
        used |= entries
        origins += [found] if recording.cues else []
        labels.setdefault(recording.subject, set()).update(cue.label for cue in recording.cues)
        notes = [f"{found.name}: {note}" for note in content.notes]
        if {"T1", "T2"} & entries and (match := PHYSIONET_FILE.search(found.name)):
            runs.add(match["run"])
            if all(runs & task for task in _PHYSIONET_TASKS):
                notes.append(
                    "In PhysioNet's files T1 and T2 are left and right hand in runs 4, 8 and 12, "
                    "but both hands and feet in runs 6, 10 and 14. These are mixed: set "
                    "'data.runs=[4,8,12]'."
                )
        yield replace(recording, notes=tuple(notes), progress=progress)
    if labelled:
        _check_found(config, seen, used, labels)
        skipped += [*_idle_keys(config, applied), *_pooled(origins, config)]
        if skipped:  # with no cues, a recording carries nothing but its notes
            yield replace(recording, cues=(), notes=tuple(skipped))
    else:
        for note in skipped:
            log.warning(note)


def _idle_keys(config: Files, applied: set[str]) -> Iterator[str]:
    given = config.model_dump(include={"axes", "onset_unit"}, exclude_none=True)
    roles = config.variables.model_dump(exclude_none=True) if config.variables else {}
    for key in (*given, *(f"variables.{role}" for role in roles)):
        if key not in applied:
            yield f"data.{key} has no effect on these files."


def _pooled(origins: list[Found], config: Files) -> Iterator[str]:
    names = list(dict.fromkeys(found.path.name for found in origins))
    if len(tasks := {task for name in names for task in re.findall(r"_task-([^\W_]+)", name)}) > 1:
        yield (
            f"The tasks {listing(in_order(tasks))} are pooled. To take one, set "
            f"data.pattern='*task-{min(tasks)}_*'."
        )
    unnamed = all(found.names["subject"] == found.names["session"] == "1" for found in origins)
    told = any("label" in f.names or classes_in_name(f.name, config) for f in origins)
    if len(names) > 1 and unnamed and not told and not config.pattern:
        yield (
            f"{listing(names, 3)} are taken to be runs of one subject's session. If they are not, "
            "say what their names mean, as in data.pattern='{subject}_{session}.*'."
        )


def _recording(found: Found, content: Content, config: Files, mend_units: bool) -> Recording:
    names = channel_names(content, config.channels)
    eeg, eog = sort_channels(names, content.kinds, config.channels)
    if not eeg:
        raise UserError(f"{found.name} has no EEG channel among {listing(names)}.")
    if others := [name for row, name in enumerate(names) if row not in eeg]:
        content.notes.append(f"left out as not EEG: {listing(others, 12)}.")
    scale = scales(content, eeg, config, found.name, mend_units)[:, None]
    # These names go into the names of folders.
    who = {key: re.sub(r"[/\\]", "_", name) for key, name in found.names.items()}
    signal = content.signal.take(eeg, axis=-2).astype(np.float64, copy=False)
    signal *= scale[eeg]
    return Recording(
        origin=found.name,
        signal=signal,
        eog=content.signal[..., eog, :] * scale[eog] if eog else None,
        sfreq=_rate(content, config, found.name),
        channels=tuple(names[row] for row in eeg),
        cues=(),
        start=content.start,
        gaps=tuple(content.gaps),
        subject=who["subject"],
        session=who["session"],
        run=who["run"],
        official_test=found.official_test,
    )


def _rate(content: Content, config: Files, origin: str) -> float:
    if content.sfreq and config.sfreq and abs(content.sfreq / config.sfreq - 1) > 0.02:
        raise Misfit(
            f"{origin} is at {content.sfreq:g} Hz, but data.sfreq is {config.sfreq:g}. Leave "
            "data.sfreq out; to change the rate, set data.resample.",
            "sfreq",
        )
    if sfreq := config.sfreq or content.sfreq:
        return float(sfreq)
    raise UserError(f"{origin} does not state its sampling rate. Set data.sfreq, in Hz.")


def _label(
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
        block = [Cue(whole, 0.0, signal.shape[-1] / recording.sfreq)] if whole else []
        cues = block or continuous_cues(markers, classes, recording.sfreq)
        if len(cues) == 1 and cues[0].duration == signal.shape[-1] / recording.sfreq:
            # A file that is one short trial ends where it ends.
            recording = replace(recording, seconds=min(recording.seconds, cues[0].duration or 0))
    else:
        names = [whole or classes.get(m.text, "") for m in markers or [Marker("")] * len(signal)]
        rows = [row for row, name in enumerate(names) if name or not labelled]
        cues = [Cue(names[row]) for row in rows]
        if others := Counter(
            m.text
            for m, name in zip(markers, names, strict=False)
            if m.text and not name and labelled
        ):
            counts = listing((f"'{text}' ({count})" for text, count in others.items()), 8)
            content.notes.append(f"left out trials that are not in data.events: {counts}.")
        eog = None if recording.eog is None else recording.eog[rows]
        recording = replace(recording, signal=signal[rows], eog=eog)
    if labelled:
        if unmarked := sum(not marker.text for marker in markers if not whole):
            content.notes.append(f"dropped {unmarked} trial(s) with no label.")
        content.notes += _label_notes(cues, whole, markers, classes, config)
    return replace(recording, cues=tuple(cues)), used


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
    if bad := [f"{m.onset:g} s" for m in markers if m.text.lower().startswith("bad")]:
        notes.append(f"marked bad at {listing(bad, 5)}. Trials there are kept.")
    return notes


def _check_found(
    config: Files, seen: Counter[str], used: set[str], labels: dict[str, set[str]]
) -> None:
    markers = listing((f"'{text}' ({count})" for text, count in seen.most_common() if text), 20)
    hint = (
        f"The markers found are: {markers}. A class can also be a word of the file's name. "
        "data.label_column names a column or variable of labels, and `mi-lightning inspect PATH` "
        "prints overrides that fit."
    )
    classes = set().union(*labels.values())
    unused = [entry for entry in config.markers if entry not in used]
    if unused:
        raise UserError(f"data.events: no file has the marker {listing(map(repr, unused))}. {hint}")
    if not config.events and not 0 < len(classes) <= MOST_CLASSES:
        raise UserError(f"Name the classes, as in 'data.events={{left:1,right:2}}'. {hint}")
    if empty := [subject for subject, found in labels.items() if not found]:
        raise UserError(
            f"Subject {listing(empty)} has no trial of any class. Check data.events, or leave "
            f"the subject out with data.subjects. {hint}"
        )
