"""Whatever a user hands to a decoder, as Recordings. Its training data supplies the defaults."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.config.section import validate
from mi_lightning.data.epochs import from_epochs
from mi_lightning.data.formats.competition import CHANNELS
from mi_lightning.data.names import channel_key, channel_rows
from mi_lightning.data.trials import MICROVOLTS, Cue, Recording
from mi_lightning.errors import UserError, listing, suggestion

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
Keys = dict[str, Any]  # keys of `data`, without the prefix
ARRAY = "The array"
SIGNAL_KEYS = ("channels", "sfreq", "unit")
_LAYOUT_KEYS = ("variables", "axes", "onset_unit", "label_file", "paired_cues")
FILE_KEYS = (*SIGNAL_KEYS, *_LAYOUT_KEYS, "events", "label_column", "pattern", "subjects", "runs")
TIME_KEYS = ("tmin", "tmax", "window", "stride")


def check_keys(keys: Keys, allowed: tuple[str, ...], what: str) -> None:
    for key in keys:
        if key not in allowed:
            raise UserError(f"data.{key} does not apply to {what}. {suggestion(key, allowed)}")


def decoder_rows(decoder: "Decoder", present: Sequence[str], origin: str) -> list[int]:
    """Where the decoder's channels are among those of a signal."""
    keys = set(map(channel_key, present))
    if missing := [f"'{name}'" for name in decoder.channels if channel_key(name) not in keys]:
        raise UserError(
            f"{origin} has no channel {listing(missing, 8)}, which the decoder needs. It has "
            f"{listing(present)}. Train a decoder on those, with data.channels."
        )
    return channel_rows(decoder.channels, present, origin)


def is_stored(source: object) -> bool:
    """Whether it is a path or an MNE Raw: something with markers, rather than trials."""
    return isinstance(source, str | PathLike) or hasattr(source, "first_samp")


def recordings(decoder: "Decoder", source: Any, keys: Keys) -> Iterator[Recording]:
    if not is_stored(source):
        allowed = TIME_KEYS if _epochs(source) else SIGNAL_KEYS + TIME_KEYS
        check_keys(keys, allowed, "Epochs" if _epochs(source) else "an array")
        yield in_memory(source, signal_settings(keys), decoder.channels, decoder.sfreq)
        return
    check_keys(keys, FILE_KEYS + TIME_KEYS, "a recording to decode")
    if isinstance(source, str | PathLike):
        yield from _from_files(decoder, Path(source), keys)
        return
    with tempfile.TemporaryDirectory() as folder:  # so that markers are read as a file's are
        source.save(Path(folder, "raw.fif"), fmt="double", verbose="ERROR")
        yield from _from_files(decoder, Path(folder, "raw.fif"), keys, "The Raw")


def signal_settings(keys: Keys) -> Files:
    """The checked keys that say what a signal is."""
    given = {key: keys[key] for key in SIGNAL_KEYS if keys.get(key) is not None}
    if isinstance(given.get("channels"), np.ndarray):
        given["channels"] = given["channels"].tolist()
    return validate(Files, {"source": "files", "path": ".", **given}, "data")


def in_memory(
    source: Any, said: Files, channels: tuple[str, ...] = (), sfreq: float | None = None
) -> Recording:
    """An array, or Epochs. `channels` and `sfreq` are assumed where nothing says otherwise."""
    if parts := _epochs(source):
        return from_epochs(parts)
    try:
        x = np.asarray(source)
        x = x.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise UserError(
            f"Cannot decode this {type(source).__name__}. Give a path, MNE Epochs or Raw, or an "
            "array of numbers (trial, channel, time)."
        ) from None
    if x.ndim not in (2, 3) or not x.size:
        raise UserError(f"The array is {x.shape}, but should be (trial, channel, time).")
    names = tuple(said.channels or channels or (f"ch{n + 1}" for n in range(x.shape[-2])))
    if len(names) != x.shape[-2]:
        raise UserError(
            f"The array is {x.shape}, but should be (trial, {len(names)}, time) for the channels "
            f"{listing(names, 8)}. If it has others, name them all with channels=[...]."
        )
    if not (sfreq := said.sfreq or sfreq):
        raise UserError("An array does not state its sampling rate. Set sfreq, in Hz.")
    return Recording(
        origin=ARRAY,
        signal=x * MICROVOLTS[said.unit or "uV"],
        sfreq=sfreq,
        channels=names,
        cues=(Cue(""),) * len(x) if x.ndim == 3 else (),
    )


def _epochs(source: Any) -> list[Any]:
    """scikit-learn's cross-validation hands Epochs over as a list of single ones."""
    parts = source if isinstance(source, list) else [source]
    return parts if all(hasattr(part, "event_id") for part in parts) else []


def _from_files(
    decoder: "Decoder", path: Path, keys: Keys, origin: str | None = None
) -> Iterator[Recording]:
    from mi_lightning.data.formats.content import SettingMismatchError
    from mi_lightning.data.sources import files

    own = {key: value for key, value in keys.items() if key in FILE_KEYS}
    inherited = {key: value for key, value in _as_trained(decoder).items() if key not in own}
    roles = dict(_as_trained(decoder).get("variables") or {})
    if isinstance(own_roles := own.get("variables", {}), dict):  # each role is inherited by itself
        own.pop("variables", None)
        roles = {role: name for role, name in roles.items() if name and role not in own_roles}
        if own.get("label_column") or own_roles.get("labels"):
            roles.pop("labels", None)
            inherited.pop("label_column", None)
    # A decoder stored without the keys of a layout learnt from units exactly as they were stated.
    mend_units = decoder.about["data"]["source"] != "files" or "axes" in decoder.about["data"]
    while True:
        if "variables" not in own:
            inherited["variables"] = roles | own_roles
        config = validate(Files, {"source": "files", "path": str(path)} | inherited | own, "data")
        done = False
        try:
            for recording in files.read(config, labelled=False, mend_units=mend_units):
                for note in recording.notes:
                    log.warning(note)
                done = True
                yield replace(recording, origin=origin or recording.origin)
            return
        except SettingMismatchError as error:
            # A new file may have no label column, another kind of name, or a rate of its own.
            key, _, role = error.key.partition(".")
            if done or not (roles if role else inherited).pop(role or key, None):
                raise


def _as_trained(decoder: "Decoder") -> Keys:
    data = decoder.about["data"]
    keys = {"channels": decoder.channels, "events": data.get("events")}
    if data["source"] == "files":
        signal_settings = (
            "pattern",
            "label_column",
            "sfreq",
            "unit",
            "tmin",
            "tmax",
            *_LAYOUT_KEYS,
        )
        keys |= {key: data[key] for key in signal_settings if key in data}
        # Trials of unequal lengths must not be cut shorter than they were in training.
        return keys | {"tmax": data["tmax"] or decoder.tmin + decoder.seconds}
    if data["source"] == "competition_mat":
        keys |= {"channels": CHANNELS[data["competition"]], "sfreq": data["sfreq"]}
        keys["unit"] = data["unit"]
    # A data set's markers have a name as well as a number, and a file may hold either.
    events = keys["events"] or {name: [] for name in decoder.classes}
    taken = {marker for markers in events.values() for marker in markers}
    return keys | {"events": {c: m if c in taken else [*m, c] for c, m in events.items()}}
