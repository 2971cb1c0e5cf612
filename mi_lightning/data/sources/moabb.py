"""Public data sets, read through MOABB's loaders but filtered and cut by ours."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.moabb import Moabb
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.names import in_order, select
from mi_lightning.data.sources import moabb_files
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.sources.moabb_dataset import create
from mi_lightning.data.sources.moabb_files import loading, settings
from mi_lightning.data.sources.moabb_log import listening
from mi_lightning.data.sources.moabb_requirements import check_requirements
from mi_lightning.data.sources.moabb_sets import EXECUTED, QUIRKS, Quirks
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError, listing

_PHYSIONET_SECONDS = 4.1  # each task's length in the files; MOABB's interval is the first 3 s
_NO_TRIALS = "left out, as it has no trial of the chosen classes."


def files(config: Moabb) -> list[Path]:
    """Asking MOABB would cost its import, so each recording names its own files. These paths only
    tell one default folder from another."""
    if config.path:
        return []
    import mne

    stored = sorted(mne.get_config().items())
    return [Path(folder, config.name) for key, folder in stored if key.startswith("MNE_DATA")]


def read(config: Moabb) -> Iterator[Recording]:
    quirks = QUIRKS.get(config.name, Quirks())
    with settings(config.path):
        dataset = create(config, quirks)
    classes = _classes(config, dataset, quirks)
    physionet = config.name == "PhysionetMI"
    seconds = float(dataset.interval[1] - dataset.interval[0])
    duration = _PHYSIONET_SECONDS if physionet else seconds
    subjects = _subjects(config, dataset, quirks)
    with settings(config.path):
        check_requirements(dataset, subjects.values(), quirks)
    for done, (subject, theirs) in enumerate(subjects.items(), 1):
        what = f"subject {subject} of {config.name}"
        with loading(what, config.path, quirks):
            sessions, remarks = _fetch(dataset, theirs, quirks)
            paths = moabb_files.watched(dataset, theirs, sessions, quirks)
        remarks += moabb_files.missing(paths, theirs, quirks)
        notes = [f"{config.name}: {note}" for note in _set_notes(config, dataset, quirks, classes)]
        notes += [f"{config.name} subject {subject}: {remark}" for remark in remarks]
        for session, session_name in _numbered(sessions, quirks.first_session):
            runs = sessions[session_name]
            if not any(classes.keys() & set(raw.annotations.description) for raw in runs.values()):
                notes.append(f"{config.name} subject {subject}, session {session}: {_NO_TRIALS}")
            if physionet:  # MOABB lists the runs by task; they alternated
                runs = {Path(raw.filenames[0]).name: raw for raw in runs.values()}
            for run, run_name in _numbered(runs, 0 if quirks.first_session == 0 else None):
                raw = runs[run_name]
                official_test = "test" in session_name or run_name.endswith("test")
                eeg, eog, channel_notes = _sorted_channels(raw, config.name)
                with loading(what, config.path, quirks):  # some loaders leave the reading until now
                    microvolts = _microvolts(raw, dataset, quirks)
                yield Recording(
                    origin=f"{config.name} subject {subject}, session {session}, run {run}",
                    signal=microvolts[eeg],
                    eog=microvolts[eog] if eog else None,
                    sfreq=raw.info["sfreq"],
                    channels=tuple(raw.ch_names[row] for row in eeg),
                    cues=tuple(_cues(raw, classes, duration, quirks, official_test)),
                    seconds=seconds,
                    subject=subject,
                    session=session,
                    run=run,
                    official_test=official_test,
                    files=paths,
                    progress=done / len(subjects),
                    notes=(*notes, *channel_notes, *moabb_files.truncation(raw, quirks)),
                )


def _classes(config: Moabb, dataset: Any, quirks: Quirks) -> dict[str, str]:
    numbers = dict(dataset.event_id)
    if quirks.merged_in_test and config.events:  # it overlaps two classes, so only by name
        numbers.setdefault(quirks.merged_in_test[1], max(numbers.values()) + 1)
    return classes_by_name(config, numbers)


def _subjects(config: Moabb, dataset: Any, quirks: Quirks) -> dict[str, int]:
    """Our name for each chosen subject, and MOABB's."""
    shift = 1 if 0 in dataset.subject_list else 0  # a few sets number their subjects from 0
    known = {str(subject + shift): subject for subject in dataset.subject_list}
    chosen = {name: known[name] for name in select(config.subjects, known, "subject")}
    groups = [[name for name in chosen if chosen[name] in cap] for cap in quirks.caps]
    if sum(map(bool, groups)) > 1 and not config.channels:  # said before any download
        choices = " or ".join(f"'data.subjects=[{','.join(group)}]'" for group in groups if group)
        raise UserError(
            f"{config.name}'s subjects were recorded in groups with different channels. "
            f"Choose one: {choices}."
        )
    return chosen


def _fetch(dataset: Any, subject: int, quirks: Quirks) -> tuple[dict[str, Any], list[str]]:
    """A subject's sessions, and what is missing from them."""
    moabb_files.prepare(dataset, subject)
    with listening() as logged:
        sessions = dataset.get_data([subject])[subject]
    remarks = [f"MOABB warns: {remark}" for remark in logged]
    if not any(sessions.values()):
        raise UserError(
            " ".join(["It has no recording with these settings.", *remarks])
            + " Check the data keys, or leave it out with data.subjects."
        )
    if len(sessions) < dataset.n_sessions and not getattr(dataset, "sessions", None):
        remarks.append(
            f"{len(sessions)} of the set's {dataset.n_sessions} sessions were found."
            + " MOABB counts what it finds, so later ones may have moved up." * quirks.by_position
        )
    return sessions, remarks


def _numbered(parts: dict[str, Any], first: int | None) -> Iterator[tuple[str, str]]:
    """Sessions or runs, numbered from 1. MOABB starts each one's name with a number of its own."""
    for count, name in enumerate(in_order(parts), 1):
        yield str(count if first is None else int(re.split(r"\D", name)[0]) - first + 1), name


def _sorted_channels(raw: Any, set_name: str) -> tuple[list[int], list[int], list[str]]:
    """The rows of EEG, the rows of EOG, and a note if names overruled the loader's types.

    Some loaders type every channel as EEG. A name that says nothing, as in an earpiece, stays EEG.
    """
    names, kinds = list(raw.ch_names), raw.get_channel_types()
    eeg, eog = sort_channels(names, kinds, asked=names)
    mistyped = [name for row, name in enumerate(names) if kinds[row] == "eeg" and row not in eeg]
    if not mistyped:
        return eeg, eog, []
    note = (
        f"{set_name}: MOABB gives {listing(mistyped)} as EEG, but their names say otherwise. "
        "No model reads them."
    )
    return eeg, eog, [note]


def _set_notes(
    config: Moabb, dataset: Any, quirks: Quirks, classes: dict[str, str]
) -> Iterator[str]:
    yield from quirks.notes
    yield from (note for marker, note in quirks.marker_notes.items() if marker in classes)
    for (key, value), note in quirks.argument_notes.items():
        given = config.arguments.get(key)
        if given == value or (isinstance(given, list) and value in given):
            yield note
    if getattr(dataset, "executed", False):
        if dataset.imagined:
            yield "executed movements are pooled with imagined ones, as data.executed asks."
        elif EXECUTED not in quirks.notes:
            yield EXECUTED
    if config.arguments.get("return_all_modalities"):
        yield "data.return_all_modalities has no effect: models read only the EEG."
    if quirks.joined and config.tmin < 0:
        yield "its trials come cut, so what lies before time 0 is padding or another trial."
    if quirks.merged_in_test and (merged := quirks.merged_in_test[1]) not in classes:
        yield (
            f"its test run does not tell two classes apart, so their trials there are left out. "
            f"To keep them, give the marker {merged} a class in data.events."
        )


def _microvolts(raw: Any, dataset: Any, quirks: Quirks) -> np.ndarray:
    signal = raw.get_data() * dataset.unit_factor
    # Were MOABB to scale them itself, they would no longer be integers.
    if quirks.integer_microvolts != 1 and np.allclose(signal[0], signal[0].round()):
        signal *= quirks.integer_microvolts
    return signal


def _cues(
    raw: Any, classes: dict[str, str], duration: float, quirks: Quirks, official_test: bool
) -> Iterator[Cue]:
    """MOABB's annotations already start at the cue: it adds `interval[0]` in."""
    renamed = dict([quirks.merged_in_test]) if quirks.merged_in_test and official_test else {}
    for index, marker in enumerate(raw.annotations):
        name = renamed.get(marker["description"], marker["description"])
        group = index // quirks.windows_per_trial if quirks.windows_per_trial > 1 else None
        if name in classes:
            yield Cue(classes[name], float(marker["onset"] - raw.first_time), duration, group)
