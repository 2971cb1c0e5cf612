"""Joins a source's recordings into Trials, one recording in memory at a time."""

import hashlib
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Data
from mi_lightning.config.preprocess import FixedStep
from mi_lightning.data.cache import cached, fingerprints, open_trials
from mi_lightning.data.cutting import Cut, cut
from mi_lightning.data.names import channel_rows, in_order
from mi_lightning.data.trials import Recording, Trials
from mi_lightning.errors import UserError, listing

log = logging.getLogger(__name__)


def load(config: Data, steps: Sequence[FixedStep] = ()) -> Trials:
    source = import_module(f"mi_lightning.data.sources.{config.source}")

    def write(folder: Path) -> dict[str, Any]:
        log.info("Reading and cutting the data")
        return _write(source.read(config), config, steps, folder)

    settings = [part.model_dump(mode="json") for part in (config, *steps)]
    return open_trials(cached([settings, fingerprints(source.files(config))], write))


def _write(
    recordings: Iterable[Recording], config: Data, steps: Sequence[FixedStep], folder: Path
) -> dict[str, Any]:
    table = _Table()
    digest = hashlib.sha256()
    notes: list[str] = []
    first: tuple[Recording, Cut] | None = None
    channels: list[str] = []
    with_eog = True
    with (folder / "x").open("wb") as x, (folder / "eog").open("wb") as eog:
        for recording in recordings:
            notes += recording.notes
            if not recording.cues:
                continue
            if not channels:
                wanted = config.channels or recording.channels
                rows = channel_rows(wanted, recording.channels, recording.origin)
                channels = [recording.channels[row] for row in rows]
            trials = cut(recording, channels, steps, config)
            first = first or (recording, trials)
            _check_alike(recording, trials, *first)
            x.write(trials.x.data)
            with_eog &= np.shape(trials.eog)[1:] == np.shape(first[1].eog)[1:]
            if with_eog and trials.eog is not None:
                eog.write(trials.eog.data)
            table.add(recording, trials.cues)
            notes += trials.notes
            digest.update(np.ascontiguousarray(recording.signal).data)
            digest.update(
                json.dumps([recording.subject, recording.session, recording.cues]).encode()
            )
    if first is None:
        raise UserError("The data holds no trials of the classes in data.events.")
    arrays = {"x": first[1].x, "eog": first[1].eog if with_eog else None}
    n_trials = len(table.columns["label"])
    return {
        "shapes": {name: [n_trials, *a.shape[1:]] for name, a in arrays.items() if a is not None},
        "table": table.columns,
        "channels": channels,
        "classes": _classes(config, table.columns["label"]),
        "sfreq": first[1].sfreq,
        "tmin": config.tmin,
        "digest": digest.hexdigest(),
        "notes": list(dict.fromkeys(notes)),
        "files": fingerprints(table.files),
    }


class _Table:
    def __init__(self) -> None:
        self.columns: dict[str, list[Any]] = defaultdict(list)
        self.files: list[Path] = []
        self._counts: Counter[tuple[str, str]] = Counter()
        self._n_groups = 0

    def add(self, recording: Recording, cues: list[int]) -> None:
        groups: dict[Any, int] = {}
        session = recording.subject, recording.session
        self.files += recording.files
        for index in cues:
            cue = recording.cues[index]
            block = ("cue", index) if cue.group is None else ("group", cue.group)
            row = {
                "subject": recording.subject,
                "session": recording.session,
                "run": recording.run,
                "trial": self._counts[session],
                "group": groups.setdefault(block, self._n_groups + len(groups)),
                "official_test": recording.official_test,
                "label": cue.label,
            }
            self._counts[session] += 1
            for column, value in row.items():
                self.columns[column].append(value)
        self._n_groups += len(groups)


def _check_alike(recording: Recording, trials: Cut, first: Recording, first_trials: Cut) -> None:
    if trials.sfreq != first_trials.sfreq:
        raise UserError(
            f"Subject {recording.subject} ({recording.origin}) is at {trials.sfreq:g} Hz, but "
            f"{first.origin} is at {first_trials.sfreq:g} Hz. Set data.resample to one rate."
        )
    if trials.x.shape[-1] != first_trials.x.shape[-1]:
        raise UserError(
            f"Trials have {trials.x.shape[-1]} samples in {recording.origin}, but "
            f"{first_trials.x.shape[-1]} in {first.origin}. Set data.tmax to cut them alike."
        )


def _classes(config: Data, labels: list[str]) -> list[str]:
    found = in_order(labels)
    missing = [name for name in config.events or () if name not in found]
    if missing:
        raise UserError(f"The data has no trial of {listing(missing)}. Check data.events.")
    return list(config.events or found)
