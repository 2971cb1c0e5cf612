"""Users' own recordings. A format's reader gives a Content, and the config makes it a Recording."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, SettingMismatchError
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.on_disk import scaled_rows
from mi_lightning.data.sources.files.channels import channel_names, scales
from mi_lightning.data.sources.files.cues import with_cues
from mi_lightning.data.sources.files.discovery import Found, find
from mi_lightning.data.sources.files.labels import PHYSIONET_FILE
from mi_lightning.data.sources.files.opening import companions, contents
from mi_lightning.data.sources.files.review import Numbering, check_found, idle_keys, pooled
from mi_lightning.data.trials import Recording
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
    numbering = Numbering(config)
    skipped: list[str] = []
    for found, content, progress in contents(config, labelled, skipped):
        recording = _recording(found, content, config, mend_units)
        if labelled:
            numbering.check(found.name, content)
        seen.update([found.names.get("label", ""), *(marker.text for marker in content.markers)])
        recording, entries = with_cues(recording, found, content, config, labelled)
        applied |= content.used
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
        check_found(config, seen, used, labels, notes + skipped)
        skipped += [*idle_keys(config, applied), *pooled(origins, config)]
        if skipped:  # with no cues, a recording carries nothing but its notes
            yield replace(recording, cues=(), notes=tuple(skipped))
    else:
        for note in skipped:
            log.warning(note)


def _recording(found: Found, content: Content, config: Files, mend_units: bool) -> Recording:
    names = channel_names(content, config.channels)
    eeg, eog = sort_channels(names, content.kinds, config.channels)
    if not eeg:
        raise UserError(f"{found.name} has no EEG channel among {listing(names)}.")
    if others := [name for row, name in enumerate(names) if row not in eeg]:
        content.notes.append(f"left out as not EEG: {listing(others, 12)}.")
    scale = scales(content, eeg, config, found.name, mend_units)[:, None]
    signal = scaled_rows(content.signal, eeg, scale)
    return Recording(
        origin=found.name,
        signal=signal if config.channels else np.asarray(signal),
        eog=content.signal[..., eog, :] * scale[eog] if eog else None,
        sfreq=_rate(content, config, found.name),
        channels=tuple(names[row] for row in eeg),
        cues=(),
        start=content.start,
        gaps=tuple(content.gaps),
        skips=tuple(content.skips),
        group_scope=found.name if signal.ndim == 3 else "",
        files=(content.paired_with,) if content.paired_with else (),
        subject=found.names["subject"],
        session=found.names["session"],
        run=found.names["run"],
        official_test=found.official_test,
    )


def _rate(content: Content, config: Files, origin: str) -> float:
    if content.sfreq and config.sfreq and abs(content.sfreq / config.sfreq - 1) > 0.02:
        raise SettingMismatchError(
            f"{origin} is at {content.sfreq:g} Hz, but data.sfreq is {config.sfreq:g}. Leave "
            "data.sfreq out; to change the rate, set data.resample.",
            "sfreq",
        )
    if sfreq := config.sfreq or content.sfreq:
        return float(sfreq)
    raise UserError(f"{origin} does not state its sampling rate. Set data.sfreq, in Hz.")
