"""Joins a source's recordings into Trials, one recording in memory at a time."""

import hashlib
import json
import logging
import shlex
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mi_lightning.config.data import Data
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.user_code import code_of
from mi_lightning.data import memory
from mi_lightning.data.cache import cache_root, cached, entry_folder, stamps
from mi_lightning.data.cutting import Cut, cut
from mi_lightning.data.names import channel_key, channel_rows, in_order, without_slashes
from mi_lightning.data.on_disk import signal_digest
from mi_lightning.data.rest import no_rest_message, with_rest
from mi_lightning.data.trials import Recording, Trials
from mi_lightning.errors import ChangedError, UserError, listing

log = logging.getLogger(__name__)


def source_of(config: Data) -> ModuleType:
    """The module in `data.sources` that reads this data."""
    return import_module(f"mi_lightning.data.sources.{config.source}")


def load(config: Data, steps: Sequence[StepSettings] = ()) -> Trials:
    source = source_of(config)

    def write(folder: Path) -> dict[str, Any]:
        log.info("Reading and cutting the data")
        try:
            return _write(source.read(config), config, steps, folder)
        except MemoryError as error:
            raise UserError(
                f"The data does not fit in memory. {error} {memory.LESS_DATA}"
            ) from None

    try:
        return cached(_recipe(config, steps), write)
    except OSError as error:
        raise UserError(
            f"Cannot load the data: {error}. Trials are cached in {cache_root()}; if that is full "
            "or read-only, set MI_LIGHTNING_CACHE to another folder."
        ) from None


def load_unchanged(
    config: Data, steps: Sequence[StepSettings], digest: str, refusal: str
) -> Trials:
    """As `load`, but raises `refusal` unless the recordings still have this `digest`."""
    trials = load(config, steps)
    if trials.digest != digest:
        raise ChangedError(refusal)
    return trials


def is_cached(config: Data, steps: Sequence[StepSettings] = ()) -> bool:
    """Whether `load` will most likely find these trials without reading the recordings."""
    try:
        return entry_folder(_recipe(config, steps)).exists()
    except OSError:  # `load` explains it
        return False


def _recipe(config: Data, steps: Sequence[StepSettings]) -> list[Any]:
    source = source_of(config)
    code = code_of(step["name"] for step in steps).digest
    return [config.model_dump(mode="json"), *steps, code, stamps(source.files(config))]


def _write(
    recordings: Iterable[Recording], config: Data, steps: Sequence[StepSettings], folder: Path
) -> dict[str, Any]:
    table = _Table()
    digest = hashlib.sha256()
    notes: dict[str, list[str]] = defaultdict(list)  # each with the recordings it is about
    origins: dict[bytes, str] = {}
    first: tuple[Recording, Cut] | None = None
    channels: list[str] = []
    with_eog = True
    with (folder / "x").open("wb") as x, (folder / "eog").open("wb") as eog:
        for recording in recordings:
            if recording.cues:
                recording = with_rest(recording, config, config.source)
            _collect(notes, recording.origin, recording.notes)
            table.files += recording.files
            if not recording.cues:
                continue
            if not channels:
                wanted = config.channels or recording.channels
                rows = channel_rows(wanted, recording.channels, recording.origin)
                channels = [recording.channels[row] for row in rows]
            _check_channels(recording, channels)
            trials = cut(recording, channels, steps, config)
            first = first or (recording, trials)
            _check_alike(recording, trials, *first)
            _check_room(x.tell(), trials.x.nbytes, recording.progress, folder)
            x.write(trials.x.data)
            with_eog &= (
                len({None if c.eog is None else c.eog.shape[1:] for c in (trials, first[1])}) == 1
            )
            if with_eog and trials.eog is not None:
                eog.write(trials.eog.data)
            table.add(recording, trials)
            signal = signal_digest(recording.signal)
            twin = origins.setdefault(signal, recording.origin)
            _collect(notes, recording.origin, trials.notes)
            _collect(notes, recording.origin, _oddities(recording, twin, channels, config))
            digest.update(signal)
            names = map(without_slashes, [recording.subject, recording.session])
            digest.update(json.dumps([*names, recording.cues]).encode())
    if first is None:
        raise UserError("The data holds no trials of the classes in data.events.")
    for name in table.replace_slashes():
        digest.update(name.encode())
    arrays = {"x": first[1].x, "eog": first[1].eog if with_eog else None}
    n_trials = len(table.columns["label"])
    return {
        "shapes": {name: [n_trials, *a.shape[1:]] for name, a in arrays.items() if a is not None},
        "table": table.columns,
        "fingerprints": table.fingerprints,
        "digests": "".join(table.digests),
        "channels": channels,
        "classes": _classes(config, table.columns["label"]),
        "sfreq": first[1].sfreq,
        "tmin": config.tmin,
        "digest": digest.hexdigest(),
        "notes": [
            f"{listing(dict.fromkeys(about), 3)}: {n}" if about else n for n, about in notes.items()
        ],
        "files": stamps(table.files),
    }


class _Table:
    def __init__(self) -> None:
        self.columns: dict[str, list[Any]] = defaultdict(list)
        self.files: list[Path] = []
        self.fingerprints: list[list[int]] = []
        self.digests: list[str] = []  # of each trial's samples, in hexadecimal
        self._counts: Counter[tuple[str, str]] = Counter()
        self._groups: dict[Any, int] = {}

    def add(self, recording: Recording, trials: Cut) -> None:
        session = recording.subject, recording.session
        own_scope = len(self.fingerprints)  # no other recording has this number
        self.fingerprints += trials.fingerprints
        for number, samples in enumerate(trials.x):
            eog = b"" if trials.eog is None else trials.eog[number].tobytes()
            self.digests.append(hashlib.sha256(samples.tobytes() + eog).hexdigest()[:32])
        for index, block in zip(trials.cues, _blocks(recording, trials), strict=True):
            cue = recording.cues[index]
            is_shared = recording.group_scope and block[0] == "group"
            scope = (session, recording.group_scope) if is_shared else own_scope
            row = {
                "subject": recording.subject,
                "session": recording.session,
                "run": recording.run,
                "trial": self._counts[session],
                "group": self._groups.setdefault((scope, block), len(self._groups)),
                "official_test": recording.official_test,
                "label": cue.label,
                "onset": cue.onset if recording.signal.ndim == 2 else np.nan,
            }
            self._counts[session] += 1
            for column, value in row.items():
                self.columns[column].append(value)

    def replace_slashes(self) -> list[str]:
        """Spell `a/b` as `a_b`, unless that would merge two names. Returns those that it would."""
        kept = []
        for column in ("subject", "session", "run"):
            spelt = {name: without_slashes(name) for name in self.columns[column]}
            counts = Counter(spelt.values())
            clashing = [name for name in spelt if counts[spelt[name]] > 1]
            spelt |= {name: name for name in clashing}
            self.columns[column] = [spelt[name] for name in self.columns[column]]
            kept += clashing
        return kept


def _blocks(recording: Recording, trials: Cut) -> Iterator[tuple[str, int]]:
    """What each trial is part of. Overlapping trials of one class would give each other away."""
    merged: dict[tuple[str, int], tuple[str, int]] = {}
    latest: dict[str, tuple[int, tuple[str, int]]] = {}
    for index, start in zip(trials.cues, trials.starts, strict=True):
        cue = recording.cues[index]
        block = ("cue", index) if cue.group is None else ("group", cue.group)
        end, previous = latest.get(cue.label, (0, block))
        overlaps = recording.signal.ndim == 2 and start < end - 1
        block = merged.setdefault(block, previous if overlaps else block)
        latest[cue.label] = start + trials.x.shape[-1], block
        yield block


def _collect(notes: dict[str, list[str]], origin: str, new: Iterable[str]) -> None:
    """The same remark about many recordings is made once."""
    for note in new:
        text = note.removeprefix(f"{origin}: ")
        notes[text] += [origin] if text != note else []


def _oddities(recording: Recording, twin: str, channels: list[str], config: Data) -> Iterator[str]:
    if twin != recording.origin:
        yield f"{recording.origin} holds the same signal as {twin}. A copy inflates test scores."
    known = set(map(channel_key, channels))
    extra = [name for name in recording.channels if channel_key(name) not in known]
    if extra and not config.channels:
        yield f"{recording.origin}: left out, as the first recording lacks them: {listing(extra)}."


def _check_room(written: int, more: int, progress: float, folder: Path) -> None:
    """Judges the whole from the part read so far, so that a refusal comes early."""
    total = (written + more) / progress
    memory.require(total, "The trials", memory.LESS_DATA)
    if total - written > (free := shutil.disk_usage(folder).free):
        raise UserError(
            f"The trials would take about {memory.size(total)} in {folder.parent}, where "
            f"{memory.size(free + written)} is free. Empty that cache, or set MI_LIGHTNING_CACHE "
            "to a folder on a larger disk."
        )


def _check_channels(recording: Recording, channels: list[str]) -> None:
    present = set(map(channel_key, recording.channels))
    if missing := [name for name in channels if channel_key(name) not in present]:
        shared = ",".join(name for name in channels if name not in missing)
        override = shlex.quote(f"data.channels=[{shared}]")
        cure = f"Keep the shared ones with {override}." if shared else ""
        raise UserError(
            f"{recording.origin} has no channel {listing(missing, 8)}, which the recordings "
            f"before it have. It has {listing(recording.channels)}. {cure}"
        )


def _check_alike(recording: Recording, trials: Cut, first: Recording, first_trials: Cut) -> None:
    if trials.sfreq != first_trials.sfreq:
        cure = "Set data.resample to one rate."
        if abs(trials.sfreq / first_trials.sfreq - 1) < 0.05:
            cure += " If these rates were measured from time stamps, set data.sfreq instead."
        raise UserError(
            f"Subject {recording.subject} ({recording.origin}) is at {trials.sfreq:g} Hz, but "
            f"{first.origin} is at {first_trials.sfreq:g} Hz. {cure}"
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
    if config.rest and config.rest not in found:
        raise UserError(no_rest_message(config))
    return list(dict.fromkeys([*(config.events or found), *filter(None, [config.rest])]))
