"""This module decodes EEG that is already recorded (not live), for `Decoder.predict_table`.

It cuts new recordings in the same way as the decoder's training data, and then decodes them.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mi_lightning.config.data import Selection
from mi_lightning.config.section import validate
from mi_lightning.data.balance import imbalance_notes
from mi_lightning.data.cutting import cut
from mi_lightning.data.rest import add_rest_trials
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.decoding.reading import (
    ARRAY,
    TIME_KEYS,
    DataSettings,
    find_decoder_channels,
    is_path_or_raw,
    recordings,
)
from mi_lightning.errors import UserError, format_list

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
_TRIALS_PER_BATCH = 1024  # This limits memory, as preprocessing copies trials several times.


class _CutRecording(NamedTuple):
    """One recording's trials: a table with a row for each, and `x` (trial, channel, time)."""

    subject_and_session: tuple[str, str]
    table: pd.DataFrame
    x: np.ndarray


def decode(decoder: "Decoder", source: Any, overrides: DataSettings) -> pd.DataFrame:
    """Decode every trial of some EEG, and return a table with a row for each trial.

    A row has the trial's origin, its label, the predicted class and each class's probability.

    Args:
        decoder: The decoder to apply.
        source: The EEG, as a path, MNE Epochs or Raw, or an array.
        overrides: The `data` settings in which this EEG differs from the training data.
    """
    tables = []
    for rows, x in cut_sessions(decoder, source, overrides):
        # If trials affect each other's results, a session must be decoded in one batch.
        batch_size = len(x) if decoder.depends_on_other_trials else _TRIALS_PER_BATCH
        parts = [
            decoder.decode_cut_trials(x[first : first + batch_size])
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
    if decoder.aligns_to_earlier_trials:
        # This decoder whitens each trial with the covariance of the session so far. That works
        # badly if most of those trials have one class, so the user is warned in that case.
        for note in imbalance_notes(table[table["label"].isin(decoder.classes)], decoder.classes):
            log.warning(note)
    return table


def cut_sessions(
    decoder: "Decoder", source: Any, overrides: DataSettings
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Read and filter some EEG, and cut it into trials, one session at a time.

    Args:
        decoder: The decoder whose channels, filters and timing are used.
        source: The EEG, as a path, MNE Epochs or Raw, or an array.
        overrides: The `data` settings in which this EEG differs from the training data.

    Yields:
        A session's table of trials, and its signal (trial, channel, time) after only the
        preprocessing steps that run before cutting, such as filters.

    Raises:
        UserError: No recording has a marker of `data.events`.
    """
    is_file_or_raw = is_path_or_raw(source)
    parts: Iterable[_CutRecording] = (
        _cut_recording(decoder, recording, overrides, is_file_or_raw)
        for recording in recordings(decoder, source, overrides)
        if not _warn_if_unmarked(recording, overrides)
    )
    subject_and_session = attrgetter("subject_and_session")
    if decoder.depends_on_other_trials:  # It needs whole sessions, however the files are ordered.
        parts = sorted(parts, key=subject_and_session)
    is_empty = True
    for _, parts_of_session in groupby(parts, subject_and_session):
        _, tables, signals = zip(*parts_of_session, strict=True)
        is_empty = False
        yield pd.concat(tables, ignore_index=True), np.concatenate(signals)
    if is_empty:
        raise UserError(
            "No marker matches data.events. `mi-lightning inspect PATH` lists a file's markers."
        )


def _warn_if_unmarked(recording: Recording, overrides: DataSettings) -> bool:
    """Warn and return True if `data.events` was given, but matches no marker in the recording."""
    if overrides.get("events") and not recording.cues:
        log.warning(
            f"{recording.origin} gets no predictions, because none of its markers is listed in "
            "data.events. To get predictions for it, add its markers to data.events."
        )
        return True
    return False


def _cut_recording(
    decoder: "Decoder", recording: Recording, overrides: DataSettings, is_file_or_raw: bool
) -> _CutRecording:
    """Filter and cut one recording, and return its table of trials and their signal.

    `overrides` has the `data` settings that the user gave. A trial that cannot be used is skipped
    if the input is a file or an MNE Raw. In an array or Epochs, it raises a UserError.
    """
    # This call is only a check: it raises a UserError if a channel is missing.
    find_decoder_channels(decoder, recording.channels, recording.origin)
    # Only a file or a Raw can have markers, so their absence in other input needs no warning.
    recording, timing = _choose_timing(
        decoder, recording, overrides, warn_if_no_markers=is_file_or_raw
    )
    # `Selection` is the part of the `data` config that says how trials are cut.
    config = validate(Selection, timing | {"resample": decoder.sfreq}, "data")
    recording, config = _add_rest_as_in_training(decoder, recording, config)
    eeg_only = replace(recording, eog=None)  # The decoder does not use the eye channels.
    preprocessing_before_cutting = decoder.continuous  # a list of steps, such as filters
    trials = cut(eeg_only, decoder.channels, preprocessing_before_cutting, config)
    if trials.x.shape[-1] != decoder.n_times:
        raise UserError(
            f"The decoder takes {decoder.seconds:g} s of signal, but data.tmin, data.tmax and "
            f"data.window give {trials.x.shape[-1] / decoder.sfreq:g} s. Change these settings so "
            f"that each trial lasts {decoder.seconds:g} s, or remove them."
        )
    was_already_cut = recording.signal.ndim == 3
    cue_index_by_trial = trials.cues  # These are positions in `recording.cues`.
    dropped = sorted(set(range(len(recording.cues))) - set(cue_index_by_trial))
    if dropped and not is_file_or_raw:  # The rows would no longer match the caller's trials.
        raise UserError(
            f"{recording.origin} has NaN or infinity in trial {format_list(dropped, 8)}. Remove "
            "those trials, or replace the invalid values."
        )
    for note in trials.notes:
        log.warning(note)
    offset_seconds = recording.start if was_already_cut else 0
    table = {
        "file": recording.origin,
        "subject": recording.subject,
        "session": recording.session,
        "start": np.array(trials.starts) / decoder.sfreq + offset_seconds,
        "label": [recording.cues[index].label for index in cue_index_by_trial],
    }
    return _CutRecording((recording.subject, recording.session), pd.DataFrame(table), trials.x)


def _add_rest_as_in_training(
    decoder: "Decoder", recording: Recording, config: Selection
) -> tuple[Recording, Selection]:
    """Mark the pauses between a recording's trials as rest trials, if training did so too.

    Returns:
        The recording with a cue for each rest trial, and `config` with the decoder's settings for
        rest. Both are unchanged if the decoder has no such class, or if pauses cannot be found.
    """
    # Pauses can be found only in a continuous signal, between cues of known classes.
    is_continuous = recording.signal.ndim == 2
    are_all_cues_labelled = all(cue.label for cue in recording.cues)
    if not (decoder.rest and is_continuous and are_all_cues_labelled):
        return recording, config
    training_settings = decoder.about["data"]
    config = config.model_copy(
        update={"rest": decoder.rest, "imagery_end": training_settings["imagery_end"]}
    )
    return add_rest_trials(recording, config, training_settings["source"]), config


def _choose_timing(
    decoder: "Decoder", recording: Recording, overrides: DataSettings, warn_if_no_markers: bool
) -> tuple[Recording, DataSettings]:
    """Decide at which times to cut a recording into trials.

    The user's settings in `overrides` take priority over those from the decoder's training.

    Returns:
        The recording, with its start or cues adjusted if needed, and the values of tmin, tmax,
        window and stride to cut it with.
    """
    user_timing = {key: overrides[key] for key in TIME_KEYS if key in overrides}
    training_timing = {key: decoder.about["data"].get(key) for key in TIME_KEYS}
    training_timing["tmin"] = decoder.tmin
    is_already_cut = recording.signal.ndim == 3

    # Case 1: the trials are already cut, and need no more cutting.
    if is_already_cut and not user_timing:
        if _can_use_trials_whole(decoder, recording):
            whole_trial = {"tmin": decoder.tmin, "tmax": decoder.tmin + decoder.seconds}
            return replace(recording, start=decoder.tmin), whole_trial
        is_plain_array = recording.origin == ARRAY
        if is_plain_array:  # It does not say where its cues are, so it cannot be cut again.
            raise _wrong_array_length_error(decoder, recording)

    # Case 2: a window slides along the whole signal. This happens if the signal has no cues, or if
    # the user asks for it by giving only a stride. For a decoder that was trained on windows within
    # each trial, a stride only sets the distance between those windows, which is case 3.
    was_trained_on_windows = bool(training_timing["window"])
    gives_only_stride = set(user_timing) == {"stride"} and not overrides.get("events")
    asks_to_slide = gives_only_stride and not was_trained_on_windows
    if not is_already_cut and (asks_to_slide or not recording.cues):
        timing = _sliding_timing(decoder, recording, training_timing["stride"])
        if warn_if_no_markers and "stride" not in user_timing:
            log.warning(
                f"{recording.origin} has no marker of the decoder's classes, so all of it is "
                f"decoded in windows of {decoder.seconds:g} s. To cut at markers, set data.events "
                "to the markers that start the trials of each class."
            )
        # The whole signal becomes one long trial, with a cue at 0 s that has no label.
        return replace(recording, cues=(Cue(label=""),)), timing | user_timing

    # Case 3: a trial is cut at each cue.
    return recording, _merge_timing(training_timing, user_timing, decoder.seconds)


def _can_use_trials_whole(decoder: "Decoder", recording: Recording) -> bool:
    """Return whether trials that are already cut can go into the decoder with no more cutting.

    They must have the decoder's length. If they state how long after the cue they start, they are
    normally cut again, to make sure that they cover the same time as the training trials.
    """
    if not _has_decoder_length(decoder, recording):
        return False
    # A decoder that was trained on sliding windows accepts signal from any time after the cue.
    was_trained_on_windows = bool(decoder.about["data"].get("window"))
    # An array does not say how long after the cue its trials start. Its `start` is then 0.
    is_start_known = bool(recording.start)
    return was_trained_on_windows or not is_start_known


def _wrong_array_length_error(decoder: "Decoder", recording: Recording) -> UserError:
    """Return the error for an array whose trials are too long or too short for the decoder."""
    trial_seconds = recording.signal.shape[-1] / recording.sfreq
    message = (
        f"The array's trials last {trial_seconds:g} s at {recording.sfreq:g} Hz, but the decoder "
        f"needs {decoder.seconds:g} s ({decoder.n_times} samples at {decoder.sfreq:g} Hz). If the "
        "array has another sampling rate, pass it as sfreq=."
    )
    if trial_seconds < decoder.seconds:
        return UserError(f"{message} Otherwise, cut longer trials from your recording.")
    return UserError(
        f"{message} To decode a part of each trial, pass the start of that part, in seconds, as "
        "tmin=."
    )


def _sliding_timing(decoder: "Decoder", recording: Recording, stride: float | None) -> DataSettings:
    """Return the settings that cut a whole signal into windows of the decoder's length.

    Raises:
        UserError: The signal is shorter than one window.
    """
    signal_seconds = recording.signal.shape[-1] / recording.sfreq
    half_a_sample = 0.5 / decoder.sfreq
    if signal_seconds < decoder.seconds - half_a_sample:
        raise UserError(
            f"{recording.origin} lasts {signal_seconds:g} s, which is too short to decode. Use a "
            f"signal that lasts at least {decoder.seconds:g} s, the length of one trial."
        )
    return {"tmin": 0.0, "tmax": signal_seconds, "window": decoder.seconds, "stride": stride}


def _merge_timing(
    training_timing: DataSettings, user_timing: DataSettings, decoder_seconds: float
) -> DataSettings:
    """Merge the user's tmin, tmax, window and stride into those from the decoder's training.

    A trial lasts from tmin to tmax seconds after its cue. If a window is set, the trial is cut
    further into pieces of that length, one every `stride` seconds. A window or tmax that the user
    leaves out is chosen to fit `decoder_seconds`, the length of the decoder's input.
    """
    timing = training_timing | user_timing
    if user_timing.get("stride") and not timing["window"]:
        timing["window"] = decoder_seconds
    # The user's values are checked later, so tmin may still be invalid, such as a text.
    is_tmin_a_number = isinstance(user_timing.get("tmin", 0), int | float)
    if not timing["window"] and is_tmin_a_number:
        timing["tmax"] = user_timing.get("tmax", timing["tmin"] + decoder_seconds)
    return timing


def _has_decoder_length(decoder: "Decoder", recording: Recording) -> bool:
    """Return whether a recording of the shape (trial, channel, time) has the decoder's length."""
    n_extra_samples = recording.signal.shape[-1] - decoder.seconds * recording.sfreq
    # Rounding may change the length by half a sample, at the lower of the two sampling rates.
    tolerance = 0.5 * max(recording.sfreq / decoder.sfreq, 1)
    # MNE's and MOABB's trials also include the sample at tmax, and so are one sample longer.
    return -tolerance <= n_extra_samples <= 1 + tolerance
