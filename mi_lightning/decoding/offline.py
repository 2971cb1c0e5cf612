"""This module decodes EEG that is already recorded (not live), for `Decoder.predict_table`.

It cuts new recordings in the same way as the decoder's training data, and then decodes them.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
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
    is_path_or_raw,
    recordings,
)
from mi_lightning.errors import UserError, format_list

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
_TRIALS_PER_BATCH = 1024  # This limits memory, as preprocessing copies trials several times.


def decode(decoder: "Decoder", source: Any, keys: Keys) -> pd.DataFrame:
    """Decode every trial of some EEG, and return a table with a row for each trial.

    A row has the trial's origin, its label, the predicted class and each class's probability.

    Args:
        decoder: The decoder to apply.
        source: The EEG, as a path, MNE Epochs or Raw, or an array.
        keys: The `data` settings in which this EEG differs from the training data.
    """
    tables = []
    for rows, x in cut_sessions(decoder, source, keys):
        batch_size = len(x) if decoder.remembers_trials else _TRIALS_PER_BATCH
        parts = [
            decoder.decode_cut(x[first : first + batch_size])
            for first in range(0, len(x), batch_size)
        ]
        probabilities = np.concatenate(parts)
        if not np.isfinite(probabilities).all():
            raise UserError(
                f"The decoder's probabilities are NaN for {rows['file'][0]}. The signal's unit "
                "may be wrong: check data.unit."
            )
        columns = zip(decoder.classes, probabilities.T, strict=True)
        rows["predicted"] = np.array(decoder.classes)[probabilities.argmax(1)]
        tables.append(rows.assign(**{f"p_{name}": column for name, column in columns}))
    table = pd.concat(tables, ignore_index=True)
    table.insert(3, "trial", table.groupby(["subject", "session"]).cumcount())
    if decoder.follows_sessions:
        for note in imbalance_notes(table[table["label"].isin(decoder.classes)], decoder.classes):
            log.warning(note)
    return table


def cut_sessions(
    decoder: "Decoder", source: Any, keys: Keys
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Read and filter some EEG, and cut it into trials, one session at a time.

    Args:
        decoder: The decoder whose channels, filters and timing are used.
        source: The EEG, as a path, MNE Epochs or Raw, or an array.
        keys: The `data` settings in which this EEG differs from the training data.

    Yields:
        A session's table of trials, and its signal (trial, channel, time) after only the
        preprocessing steps that run before cutting, such as filters.

    Raises:
        UserError: No recording has a marker of `data.events`.
    """
    may_drop = is_path_or_raw(source)
    parts: Any = (
        (
            (recording.subject, recording.session),
            *_cut_recording(decoder, recording, keys, may_drop),
        )
        for recording in recordings(decoder, source, keys)
        if not _warn_if_unmarked(recording, keys)
    )
    subject_and_session = itemgetter(0)
    if decoder.remembers_trials:  # It needs whole sessions, however the files are ordered.
        parts = sorted(parts, key=subject_and_session)
    is_empty = True
    for _, group in groupby(parts, subject_and_session):
        _, tables, signals = zip(*group, strict=True)
        is_empty = False
        yield pd.concat(tables, ignore_index=True), np.concatenate(signals)
    if is_empty:
        raise UserError(
            "No marker matches data.events. `mi-lightning inspect PATH` lists a file's markers."
        )


def _warn_if_unmarked(recording: Recording, keys: Keys) -> bool:
    """Warn and return True if `data.events` was given, but matches no marker in the recording."""
    if keys.get("events") and not recording.cues:
        log.warning(
            f"{recording.origin} is not decoded, because data.events lists none of its markers. "
            "To decode it, add its markers to data.events."
        )
        return True
    return False


def _cut_recording(
    decoder: "Decoder", recording: Recording, keys: Keys, may_drop: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """Filter and cut one recording, and return its table of trials and their signal.

    If `may_drop` is true, a trial that cannot be used is skipped. Otherwise such a trial raises a
    UserError.
    """
    decoder_rows(decoder, recording.channels, recording.origin)
    recording, timing = _choose_timing(decoder, recording, keys, may_drop)
    config = validate(Selection, timing | {"resample": decoder.sfreq}, "data")
    has_cues = recording.signal.ndim == 2 and all(cue.label for cue in recording.cues)
    # A decoder with a rest class was also tested on windows of rest, so they are cut here too.
    if decoder.rest and has_cues:
        data = decoder.about["data"]
        config = config.model_copy(
            update={"rest": decoder.rest, "imagery_end": data["imagery_end"]}
        )
        recording = with_rest(recording, config, data["source"])
    trials = cut(replace(recording, eog=None), decoder.channels, decoder.continuous, config)
    if trials.x.shape[-1] != decoder.n_times:
        raise UserError(
            f"The decoder takes {decoder.seconds:g} s of signal, but data.tmin, data.tmax and "
            f"data.window give {trials.x.shape[-1] / decoder.sfreq:g} s. Change these settings so "
            f"that each trial lasts {decoder.seconds:g} s, or remove them."
        )
    is_cut = recording.signal.ndim == 3
    dropped = sorted(set(range(len(recording.cues))) - set(trials.cues))
    if dropped and not may_drop:  # The rows would no longer match the caller's trials.
        raise UserError(
            f"{recording.origin} has NaN or infinity in trial {format_list(dropped, 8)}. Remove "
            "those trials, or replace the invalid values."
        )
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


def _choose_timing(
    decoder: "Decoder", recording: Recording, keys: Keys, is_file: bool
) -> tuple[Recording, Keys]:
    """Decide where to cut: at the cues as in training, or else in windows along the whole signal.

    Returns:
        The recording, with its start or cues adjusted if needed, and the values of tmin, tmax,
        window and stride to cut it with.
    """
    given = {key: keys[key] for key in TIME_KEYS if key in keys}
    timing = {key: decoder.about["data"].get(key) for key in TIME_KEYS} | {"tmin": decoder.tmin}
    seconds = decoder.seconds
    length = recording.signal.shape[-1] / recording.sfreq
    if recording.signal.ndim == 3 and not given:
        if _has_decoder_length(decoder, recording) and (not recording.start or timing["window"]):
            start = timing["tmin"]
            return replace(recording, start=start), {"tmin": start, "tmax": start + seconds}
        if recording.origin == ARRAY:
            raise UserError(
                f"The array's trials last {length:g} s at {recording.sfreq:g} Hz, but the decoder "
                f"needs {seconds:g} s ({decoder.n_times} samples at {decoder.sfreq:g} Hz). If the "
                "array has another sampling rate, pass it as sfreq=. To decode a part of each "
                "trial, pass the start of that part, in seconds, as tmin=."
            )
    asks_to_slide = set(given) == {"stride"} and not timing["window"] and not keys.get("events")
    if recording.signal.ndim == 2 and (asks_to_slide or not recording.cues):
        if length < seconds - 0.5 / decoder.sfreq:
            raise UserError(
                f"{recording.origin} lasts {length:g} s, which is too short to decode. Use a "
                f"signal that lasts at least {seconds:g} s, the length of one trial."
            )
        if is_file and "stride" not in given:
            log.warning(
                f"{recording.origin} has no marker of the decoder's classes, so all of it is "
                f"decoded in windows of {seconds:g} s. To cut at markers, set data.events to the "
                "markers that start the trials of each class."
            )
        whole = {"tmin": 0.0, "tmax": length, "window": seconds, "stride": timing["stride"]}
        return replace(recording, cues=(Cue(""),)), whole | given
    timing |= given
    if given.get("stride"):
        timing["window"] = timing["window"] or seconds
    # A tmin that is not a number is left for the validation of these keys to report.
    if not timing["window"] and isinstance(given.get("tmin", 0), int | float):
        timing["tmax"] = given.get("tmax", timing["tmin"] + seconds)
    return recording, timing


def _has_decoder_length(decoder: "Decoder", recording: Recording) -> bool:
    """Return whether cut trials are as long as the decoder's window, up to rounding."""
    n_extra_samples = recording.signal.shape[-1] - decoder.seconds * recording.sfreq
    rounding = 0.5 * max(recording.sfreq / decoder.sfreq, 1)
    # MNE's and MOABB's trials include their last instant, and so are a sample longer.
    return -rounding <= n_extra_samples <= 1 + rounding
