"""This module reads the input of a decoder: files, MNE objects or arrays.

All of them become `Recording` objects. Settings that the user does not give are taken from the
decoder's training data.
"""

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
from mi_lightning.errors import UserError, format_list, suggestion

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
Keys = dict[str, Any]  # Keys of the `data` config, without the prefix "data.".
ARRAY = "The array"  # Messages and tables use this as the origin of an array.
SIGNAL_KEYS = ("channels", "sfreq", "unit")
_LAYOUT_KEYS = ("variables", "axes", "onset_unit", "label_file", "paired_cues")
FILE_KEYS = (*SIGNAL_KEYS, *_LAYOUT_KEYS, "events", "label_column", "pattern", "subjects", "runs")
TIME_KEYS = ("tmin", "tmax", "window", "stride")


def check_keys(keys: Keys, allowed: tuple[str, ...], what: str) -> None:
    """Raise a UserError if any of the keys does not apply to this kind of input.

    Args:
        keys: The keys of `data` that the user gave.
        allowed: The keys that apply.
        what: The input's name in the message, such as "an array".
    """
    for key in keys:
        if key not in allowed:
            raise UserError(f"data.{key} does not apply to {what}. {suggestion(key, allowed)}")


def decoder_rows(decoder: "Decoder", present: Sequence[str], origin: str) -> list[int]:
    """Return the index of each of the decoder's channels in a signal.

    Args:
        decoder: The decoder.
        present: The signal's channel names.
        origin: The signal's name in messages.

    Raises:
        UserError: The signal lacks one of the decoder's channels.
    """
    keys = set(map(channel_key, present))
    missing = [f"'{name}'" for name in decoder.channels if channel_key(name) not in keys]
    if missing:
        raise UserError(
            f"{origin} has no channel {format_list(missing, 8)}, which the decoder needs. The "
            f"signal's channels are {format_list(present)}. To decode this signal, train a new "
            "decoder, and list in data.channels only channels that this signal has."
        )
    return channel_rows(decoder.channels, present, origin)


def is_path_or_raw(source: object) -> bool:
    """Return whether a source is a path or an MNE Raw, which may have markers to cut trials at."""
    return isinstance(source, str | PathLike) or hasattr(source, "first_samp")


def recordings(decoder: "Decoder", source: Any, keys: Keys) -> Iterator[Recording]:
    """Read a decoder's input.

    Args:
        decoder: The decoder, whose training data supplies the default settings.
        source: A file or folder, MNE Epochs or Raw, or an array.
        keys: The keys of `data` in which the source differs from the training data.

    Yields:
        One recording for each file, or a single one for a source in memory.
    """
    if not is_path_or_raw(source):
        if as_epochs_list(source):
            check_keys(keys, TIME_KEYS, "Epochs")
        else:
            check_keys(keys, SIGNAL_KEYS + TIME_KEYS, "an array")
        yield in_memory(source, signal_settings(keys), decoder.channels, decoder.sfreq)
        return
    check_keys(keys, FILE_KEYS + TIME_KEYS, "a recording to decode")
    if isinstance(source, str | PathLike):
        yield from _from_files(decoder, Path(source), keys)
        return
    # A Raw is saved and read back, so that its markers are interpreted exactly as a file's are.
    with tempfile.TemporaryDirectory() as folder:
        source.save(Path(folder, "raw.fif"), fmt="double", verbose="ERROR")
        yield from _from_files(decoder, Path(folder, "raw.fif"), keys, "The Raw")


def signal_settings(keys: Keys) -> Files:
    """Validate the `channels`, `sfreq` and `unit` in `keys`, and return them as `data` settings."""
    given = {key: keys[key] for key in SIGNAL_KEYS if keys.get(key) is not None}
    if isinstance(given.get("channels"), np.ndarray):
        given["channels"] = given["channels"].tolist()
    return validate(Files, {"source": "files", "path": ".", **given}, "data")


def in_memory(
    source: Any, settings: Files, channels: tuple[str, ...] = (), sfreq: float | None = None
) -> Recording:
    """Convert an array or MNE Epochs to a recording in microvolts.

    Args:
        source: Epochs, a list of Epochs, or an array (trial, channel, time) or (channel, time).
        settings: The channel names, rate and unit that the user gave for an array.
        channels: The channel names to assume if `settings` has none. If this is empty too, the
            channels are called ch1, ch2 and so on.
        sfreq: The rate in Hz to assume if `settings` has none.

    Raises:
        UserError: The source is not an array of numbers, has the wrong shape, or has no rate.
    """
    parts = as_epochs_list(source)
    if parts:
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
        raise UserError(
            f"The array has the shape {x.shape}, but should be (trial, channel, time) or "
            "(channel, time), and must not be empty."
        )
    names = tuple(settings.channels or channels or (f"ch{n + 1}" for n in range(x.shape[-2])))
    if len(names) != x.shape[-2]:
        raise UserError(
            f"The array has the shape {x.shape}, but should be (trial, {len(names)}, time) for "
            f"the channels {format_list(names, 8)}. If the array has other channels, list all "
            "their names with channels=[...]."
        )
    sfreq = settings.sfreq or sfreq
    if not sfreq:
        raise UserError("An array does not state its sampling rate. Set sfreq, in Hz.")
    return Recording(
        origin=ARRAY,
        signal=x * MICROVOLTS[settings.unit or "uV"],
        sfreq=sfreq,
        channels=names,
        cues=(Cue(""),) * len(x) if x.ndim == 3 else (),
    )


def as_epochs_list(source: Any) -> list[Any]:
    """Return the MNE Epochs in `source` as a list, which is empty if `source` is anything else.

    scikit-learn's cross-validation passes Epochs as a list of Epochs with one trial each.
    """
    parts = source if isinstance(source, list) else [source]
    return parts if all(hasattr(part, "event_id") for part in parts) else []


def _from_files(
    decoder: "Decoder", path: Path, keys: Keys, origin: str | None = None
) -> Iterator[Recording]:
    """Yield the recordings at `path`.

    The files are read with the user's settings in `keys`. Every other setting is taken from the
    decoder's training data. If such an inherited setting does not fit the files, that setting is
    dropped and reading starts again. If `origin` is given, it replaces the file's name in the
    recordings.
    """
    from mi_lightning.data.formats.content import SettingMismatchError
    from mi_lightning.data.sources import files

    given = {key: value for key, value in keys.items() if key in FILE_KEYS}
    inherited = {key: value for key, value in _training_keys(decoder).items() if key not in given}
    roles = dict(_training_keys(decoder).get("variables") or {})
    given_roles = given.get("variables", {})
    if isinstance(given_roles, dict):  # Each entry of data.variables is inherited separately.
        given.pop("variables", None)
        roles = {role: name for role, name in roles.items() if name and role not in given_roles}
        if given.get("label_column") or given_roles.get("labels"):
            roles.pop("labels", None)
            inherited.pop("label_column", None)
    # Only decoders from older releases lack the setting `data.axes`. Those releases did not correct
    # a wrong unit in a training file, so for such a decoder the units of new files must not be
    # corrected either.
    mend_units = decoder.about["data"]["source"] != "files" or "axes" in decoder.about["data"]
    while True:
        if "variables" not in given:
            inherited["variables"] = roles | given_roles
        config = validate(Files, {"source": "files", "path": str(path)} | inherited | given, "data")
        has_yielded = False
        try:
            for recording in files.read(config, labelled=False, mend_units=mend_units):
                for note in recording.notes:
                    log.warning(note)
                has_yielded = True
                yield replace(recording, origin=origin or recording.origin)
            return
        except SettingMismatchError as error:
            # A new file may have no label column, another kind of name, or a rate of its own.
            key, _, role = error.key.partition(".")
            dropped = roles.pop(role, None) if role else inherited.pop(key, None)
            if has_yielded or not dropped:
                raise


def _training_keys(decoder: "Decoder") -> Keys:
    """Return the `data` settings with which new files are read like the training data."""
    data = decoder.about["data"]
    keys = {"channels": decoder.channels, "events": data.get("events")}
    if data["source"] == "files":
        inherited = ("pattern", "label_column", "sfreq", "unit", "tmin", "tmax", *_LAYOUT_KEYS)
        keys |= {key: data[key] for key in inherited if key in data}
        # Trials of unequal lengths must not be cut shorter than they were in training.
        return keys | {"tmax": data["tmax"] or decoder.tmin + decoder.seconds}
    if data["source"] == "competition_mat":
        keys |= {"channels": CHANNELS[data["competition"]], "sfreq": data["sfreq"]}
        keys["unit"] = data["unit"]
    # A data set's markers have a name as well as a number. A new file may use the name or the
    # number, so each class also accepts its own name as a marker.
    events = keys["events"] or {name: [] for name in decoder.classes}
    taken = {marker for markers in events.values() for marker in markers}
    keys["events"] = {
        name: markers if name in taken else [*markers, name] for name, markers in events.items()
    }
    return keys
