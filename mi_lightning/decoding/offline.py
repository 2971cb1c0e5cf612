"""Cuts new recordings as a decoder's training data was cut, and decodes them."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mi_lightning.config.data import Selection
from mi_lightning.config.section import validate
from mi_lightning.data.balance import imbalance_notes
from mi_lightning.data.cutting import cut
from mi_lightning.data.rest import with_rest
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.decoding.reading import (
    ARRAY,
    TIME_KEYS,
    Keys,
    decoder_rows,
    is_stored,
    recordings,
)
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
_AT_ONCE = 1024  # trials; preprocessing makes several copies of them


def decode(decoder: "Decoder", source: Any, keys: Keys) -> pd.DataFrame:
    tables = []
    for rows, x in sessions(decoder, source, keys):
        step = len(x) if decoder.remembers_trials else _AT_ONCE
        parts = [decoder.decode_cut(x[first : first + step]) for first in range(0, len(x), step)]
        probabilities = np.concatenate(parts)
        if not np.isfinite(probabilities).all():
            raise UserError(f"The decoder gives NaN for {rows['file'][0]}. Check its unit.")
        columns = zip(decoder.classes, probabilities.T, strict=True)
        rows["predicted"] = np.array(decoder.classes)[probabilities.argmax(1)]
        tables.append(rows.assign(**{f"p_{name}": column for name, column in columns}))
    table = pd.concat(tables, ignore_index=True)
    table.insert(3, "trial", table.groupby(["subject", "session"]).cumcount())
    if decoder.follows_sessions:
        for note in imbalance_notes(table[table["label"].isin(decoder.classes)], decoder.classes):
            log.warning(note)
    return table


def sessions(
    decoder: "Decoder", source: Any, keys: Keys
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Each session's table of trials, and their signal after the `continuous` steps."""
    parts: Any = (
        (recording.subject, recording.session, *_cut(decoder, recording, keys, is_stored(source)))
        for recording in recordings(decoder, source, keys)
        if not _is_unmarked(recording, keys)
    )
    if decoder.remembers_trials:  # it needs a session whole, however the files are ordered
        parts = sorted(parts, key=lambda part: part[:2])
    is_empty = True
    for _, group in groupby(parts, lambda part: part[:2]):
        _, _, tables, signals = zip(*group, strict=True)
        is_empty = False
        yield pd.concat(tables, ignore_index=True), np.concatenate(signals)
    if is_empty:
        raise UserError(
            "No marker matches data.events. `mi-lightning inspect PATH` lists a file's markers."
        )


def _is_unmarked(recording: Recording, keys: Keys) -> bool:
    if unmarked := bool(keys.get("events") and not recording.cues):
        log.warning(f"{recording.origin}: not decoded, as it has no marker of data.events.")
    return unmarked


def _cut(
    decoder: "Decoder", recording: Recording, keys: Keys, may_drop: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    decoder_rows(decoder, recording.channels, recording.origin)
    recording, timing = _timing(decoder, recording, keys, may_drop)
    config = validate(Selection, timing | {"resample": decoder.sfreq}, "data")
    has_cues = recording.signal.ndim == 2 and all(cue.label for cue in recording.cues)
    if decoder.rest and has_cues:  # its rest windows were among the trials that were scored
        data = decoder.about["data"]
        config = config.model_copy(
            update={"rest": decoder.rest, "imagery_end": data["imagery_end"]}
        )
        recording = with_rest(recording, config, data["source"])
    trials = cut(replace(recording, eog=None), decoder.channels, decoder.continuous, config)
    if trials.x.shape[-1] != decoder.n_times:
        raise UserError(
            f"The decoder takes {decoder.seconds:g} s of signal, but data.tmin, data.tmax and "
            f"data.window give {trials.x.shape[-1] / decoder.sfreq:g} s."
        )
    is_cut = recording.signal.ndim == 3
    lost = sorted(set(range(len(recording.cues))) - set(trials.cues))
    if lost and not may_drop:  # the rows would no longer be the caller's
        raise UserError(f"{recording.origin} has NaN or infinity in trial {listing(lost, 8)}.")
    for note in trials.notes:
        log.warning(note)
    table = {
        "file": recording.origin,
        "subject": recording.subject,
        "session": recording.session,
        "start": np.array(trials.starts) / decoder.sfreq + (recording.start if is_cut else 0),
        "label": [recording.cues[index].label for index in trials.cues],
    }
    return pd.DataFrame(table), trials.x


def _timing(
    decoder: "Decoder", recording: Recording, keys: Keys, is_file: bool
) -> tuple[Recording, Keys]:
    """Where to cut: at the cues as in training, or else all along the signal."""
    own = {key: keys[key] for key in TIME_KEYS if key in keys}
    timing = {key: decoder.about["data"].get(key) for key in TIME_KEYS} | {"tmin": decoder.tmin}
    n_samples, seconds = recording.signal.shape[-1], decoder.seconds
    length = n_samples / recording.sfreq
    if recording.signal.ndim == 3 and not own:
        # MNE's and MOABB's trials include their last instant, and so are a sample longer.
        rounding = 0.5 * max(recording.sfreq / decoder.sfreq, 1)
        is_one_window = -rounding <= n_samples - seconds * recording.sfreq <= 1 + rounding
        if is_one_window and (not recording.start or timing["window"]):
            start = timing["tmin"]
            return replace(recording, start=start), {"tmin": start, "tmax": start + seconds}
        if recording.origin == ARRAY:
            raise UserError(
                f"The array's trials last {length:g} s at {recording.sfreq:g} Hz, but the decoder "
                f"takes {seconds:g} s ({decoder.n_times} samples at {decoder.sfreq:g} Hz). Give "
                "their rate as sfreq=, or with tmin= the second at which to start."
            )
    asks_to_slide = set(own) == {"stride"} and not timing["window"] and not keys.get("events")
    if recording.signal.ndim == 2 and (asks_to_slide or not recording.cues):
        if length < seconds - 0.5 / decoder.sfreq:
            raise UserError(f"{recording.origin} lasts {length:g} s; a trial takes {seconds:g} s.")
        if is_file and "stride" not in own:
            log.warning(
                f"{recording.origin} has no marker of the decoder's classes, so all of it is "
                f"decoded in windows of {seconds:g} s. To cut at markers, set data.events."
            )
        whole = {"tmin": 0.0, "tmax": length, "window": seconds, "stride": timing["stride"]}
        return replace(recording, cues=(Cue(""),)), whole | own
    timing |= own
    if own.get("stride"):
        timing["window"] = timing["window"] or seconds
    if not timing["window"] and isinstance(own.get("tmin", 0), int | float):
        timing["tmax"] = own.get("tmax", timing["tmin"] + seconds)
    return recording, timing
