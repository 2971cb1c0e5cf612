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
DataSettings = dict[str, Any]  # Values from the `data` config by key, such as {"sfreq": 250}.
ARRAY = "The array"  # Messages and tables use this as the origin of an array.
SIGNAL_KEYS = ("channels", "sfreq", "unit")
_LAYOUT_KEYS = ("variables", "axes", "onset_unit", "label_file", "paired_cues")
FILE_KEYS = (*SIGNAL_KEYS, *_LAYOUT_KEYS, "events", "label_column", "pattern", "subjects", "runs")
TIME_KEYS = ("tmin", "tmax", "window", "stride")


def check_keys(overrides: DataSettings, allowed: tuple[str, ...], what: str) -> None:
    """Raise a UserError if one of the user's settings does not apply to this kind of input.

    Args:
        overrides: The `data` settings that the user gave.
        allowed: The keys that apply.
        what: The input's name in the message, such as "an array".
    """
    for key in overrides:
        if key not in allowed:
            raise UserError(
                f"The setting data.{key} does not apply to {what}. Remove it, or use another "
                f"setting. {suggestion(key, allowed)}"
            )


def find_decoder_channels(decoder: "Decoder", present: Sequence[str], origin: str) -> list[int]:
    """Return the index of each of the decoder's channels in a signal.

    Args:
        decoder: The decoder.
        present: The signal's channel names.
        origin: The signal's name in messages.

    Raises:
        UserError: The signal lacks one of the decoder's channels.
    """
    present_keys = set(map(channel_key, present))
    missing = [f"'{name}'" for name in decoder.channels if channel_key(name) not in present_keys]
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


def recordings(decoder: "Decoder", source: Any, overrides: DataSettings) -> Iterator[Recording]:
    """Read a decoder's input.

    Args:
        decoder: The decoder, whose training data supplies the default settings.
        source: A file or folder, MNE Epochs or Raw, or an array.
        overrides: The settings that differ from the training data's, such as `{"sfreq": 250}`.

    Yields:
        One recording for each file, or a single one for a source in memory.
    """
    if not is_path_or_raw(source):
        if as_epochs_list(source):
            check_keys(overrides, TIME_KEYS, "Epochs")
        else:
            check_keys(overrides, SIGNAL_KEYS + TIME_KEYS, "an array")
        yield array_or_epochs_to_recording(
            source, signal_settings(overrides), decoder.channels, decoder.sfreq
        )
        return
    check_keys(overrides, FILE_KEYS + TIME_KEYS, "a recording to decode")
    if isinstance(source, str | PathLike):
        yield from _from_files(decoder, Path(source), overrides)
        return
    # A Raw is saved and read back, so that its markers are interpreted exactly as a file's are.
    with tempfile.TemporaryDirectory() as folder:
        source.save(Path(folder, "raw.fif"), fmt="double", verbose="ERROR")
        yield from _from_files(decoder, Path(folder, "raw.fif"), overrides, "The Raw")


def signal_settings(overrides: DataSettings) -> Files:
    """Validate the `channels`, `sfreq` and `unit` in `overrides`, and return them as a config."""
    given = {key: overrides[key] for key in SIGNAL_KEYS if overrides.get(key) is not None}
    if isinstance(given.get("channels"), np.ndarray):
        given["channels"] = given["channels"].tolist()
    # `Files`, the config for reading files, has the rules for these three settings. It also
    # requires a source and a path, which are not used here.
    placeholders = {"source": "files", "path": "."}
    return validate(Files, placeholders | given, "data")


def array_or_epochs_to_recording(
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
    decoder: "Decoder", path: Path, overrides: DataSettings, origin: str | None = None
) -> Iterator[Recording]:
    """Yield the recordings at `path`.

    The files are read with the user's settings in `overrides`. Every other setting is inherited
    from the decoder's training data. If an inherited setting does not fit the files, it is dropped
    and reading starts again. If `origin` is given, it replaces the file's name in the recordings.
    """
    from mi_lightning.data.formats.content import SettingMismatchError
    from mi_lightning.data.sources import files

    given = {key: value for key, value in overrides.items() if key in FILE_KEYS}
    inherited = _inherited_settings(decoder, given)
    should_correct_units = _should_correct_units(decoder)
    while True:
        config = _files_config(path, inherited, given)
        has_yielded = False
        try:
            for recording in files.read(config, labelled=False, mend_units=should_correct_units):
                for note in recording.notes:
                    log.warning(note)
                has_yielded = True
                yield replace(recording, origin=origin or recording.origin)
            return
        except SettingMismatchError as error:
            # For example, a new file may lack the label column, or have another sampling rate.
            was_inherited = _drop_setting(inherited, error.key)
            if has_yielded or not was_inherited:
                raise


def _inherited_settings(decoder: "Decoder", given: DataSettings) -> DataSettings:
    """Return the `data` settings from the decoder's training that the user has not replaced.

    `given` has the user's settings. The setting `variables` is a dict that says which variable of a
    file has which content, as in {"labels": "y"}. Each of its entries is inherited separately.
    """
    from_training = _training_settings(decoder)
    inherited = {key: value for key, value in from_training.items() if key not in given}
    given_variables = given.get("variables", {})
    if not isinstance(given_variables, dict):  # Such a value replaces the whole setting.
        return inherited
    inherited["variables"] = {
        content: name
        for content, name in (from_training.get("variables") or {}).items()
        if name and content not in given_variables
    }
    # Either of two settings can say where the labels are. If the user gives one, neither is kept.
    if given.get("label_column") or given_variables.get("labels"):
        inherited["variables"].pop("labels", None)
        inherited.pop("label_column", None)
    return inherited


def _files_config(path: Path, inherited: DataSettings, given: DataSettings) -> Files:
    """Combine the settings from training and from the user into a config for reading `path`."""
    settings = {"source": "files", "path": str(path)} | inherited | given
    if "variables" in inherited:  # This setting is a dict, whose entries are combined one by one.
        settings["variables"] = inherited["variables"] | given.get("variables", {})
    return validate(Files, settings, "data")


def _drop_setting(settings: DataSettings, dotted_key: str) -> bool:
    """Remove a key such as "sfreq" or "variables.labels", and return whether it had a value."""
    key, _, entry = dotted_key.partition(".")
    if entry:
        return bool(settings.get("variables", {}).pop(entry, None))
    return bool(settings.pop(key, None))


def _should_correct_units(decoder: "Decoder") -> bool:
    """Return whether to correct a file that states a wrong unit, as the decoder's training did.

    Older releases made no such correction when they read a user's own files. Their decoders can be
    recognised because they lack the setting `data.axes`, which was added later.
    """
    training_data = decoder.about["data"]
    is_from_older_release = training_data["source"] == "files" and "axes" not in training_data
    return not is_from_older_release


def _training_settings(decoder: "Decoder") -> DataSettings:
    """Return the `data` settings with which new files are read like the training data."""
    training = decoder.about["data"]  # the `data` settings that the decoder was trained with
    settings = {"channels": decoder.channels, "events": training.get("events")}
    if training["source"] == "files":  # New files should look like the user's training files.
        inherited = ("pattern", "label_column", "sfreq", "unit", "tmin", "tmax", *_LAYOUT_KEYS)
        settings |= {key: training[key] for key in inherited if key in training}
        # Trials of unequal lengths must not be cut shorter than they were in training.
        end_of_decoder_input = decoder.tmin + decoder.seconds
        return settings | {"tmax": training["tmax"] or end_of_decoder_input}
    if training["source"] == "competition_mat":  # The MATLAB files of a BCI Competition.
        settings |= {"channels": CHANNELS[training["competition"]], "sfreq": training["sfreq"]}
        settings["unit"] = training["unit"]
    # The decoder was not trained on the user's own files. Those may mark a trial with its class's
    # name, so that is accepted besides the markers that `events` lists for each class.
    markers_by_class = settings["events"] or {name: [] for name in decoder.classes}
    return settings | {"events": _add_class_names_as_markers(markers_by_class)}


def _add_class_names_as_markers(markers_by_class: dict[str, Any]) -> dict[str, Any]:
    """Return each class's markers with the class's own name added, since new files may use that.

    For example, {"left_hand": [769]} becomes {"left_hand": [769, "left_hand"]}. A name that is
    already a marker of some class is not added.
    """
    all_markers = {marker for markers in markers_by_class.values() for marker in markers}
    return {
        name: markers if name in all_markers else [*markers, name]
        for name, markers in markers_by_class.items()
    }
