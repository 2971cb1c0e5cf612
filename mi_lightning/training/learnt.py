"""This module records which EEG trials a decoder was trained on, so that no test reuses them.

A run that starts from a saved decoder, or pre-trains on other data sets, uses the records to refuse
test trials that its starting point has already seen.
"""

from typing import Any

import numpy as np
from pydantic import TypeAdapter

from mi_lightning.config.data import Data
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromSavedDecoder
from mi_lightning.data.fingerprints import can_be_compared, has_known_fingerprint
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.names import same_channels
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding import storage
from mi_lightning.decoding.decoder import find_decoder_file
from mi_lightning.errors import UserError, format_list
from mi_lightning.training.other_datasets import load_datasets

# A record describes one data set. It has the set's `digest` and `channels`, and the `sessions` and
# the trials' `fingerprints` that were seen.
Record = dict[str, Any]


def seen_data(config: Config, trials: Trials, fold: Fold) -> list[Record]:
    """Return a record of each data set that a model is trained or pre-trained on.

    A record is a dict that identifies the sessions and trials that were used. If training starts
    from a saved decoder, that decoder's training data counts as pre-training data.

    Args:
        config: The run's settings.
        trials: All of the run's trials.
        fold: The fold that is fitted.

    Returns:
        The records that a decoder stores as `about["learnt"]`.
    """
    used_rows = [fold.train, fold.val, fold.pretrain]
    if config.transductive:  # Training also sees the test trials' signal, without their labels.
        used_rows.append(fold.unlabelled)
    return [*_pretraining_records(config, trials), _make_record(trials, np.concatenate(used_rows))]


def check_unseen(config: Config, trials: Trials, folds: list[Fold]) -> list[str]:
    """Check that none of the run's test trials was used to pre-train the run's model.

    A run may start from a saved decoder, or may first train on other data sets. The test trials are
    compared with the trials that this decoder was trained on, or with those data sets.

    Args:
        config: The run's settings.
        trials: All of the run's trials.
        folds: The run's folds, with their test parts.

    Returns:
        A note for each reason why the check could not be made.

    Raises:
        UserError: If a test trial or its session was used in pre-training.
    """
    tested = np.concatenate([fold.test for fold in folds])
    if not len(tested):
        return []
    test_sessions = _session_names(trials)[tested]  # the session of each test trial
    source_name = "pretrain.data"
    if isinstance(config.pretrain, FromSavedDecoder):
        source_name = config.pretrain.title  # such as "the decoder at pretrain.path"
    notes = []
    for record in _pretraining_records(config, trials):  # one dict for each pre-training data set
        # First test: if this is the run's own data set, was a test session used? A data set is
        # recognised by the hash of its recordings, or in old decoder files by its name and path.
        has_same_hash = record["digest"] == trials.digest
        is_same_data = has_same_hash or record.get("origin") == _data_origin(config)
        was_seen = np.isin(test_sessions, record["sessions"]) & is_same_data
        # Second test: is a test trial a copy of a used trial? Fingerprints hash single trials.
        if "fingerprints" in record and trials.fingerprints is not None:
            was_seen |= has_known_fingerprint(trials.fingerprints[tested], record["fingerprints"])
        if was_seen.any():
            seen_sessions = format_list(dict.fromkeys(test_sessions[was_seen]), 5)
            raise UserError(
                f"The EEG signal of {seen_sessions}, which this run would test, is among the "
                f"training trials of {source_name}. The test score would be too high. Choose other "
                "data.subjects or test sessions, or set protocol=final to train without testing."
            )
        reason = None if is_same_data else _why_not_comparable(record, trials)
        if reason:
            notes.append(
                "This run's test trials cannot be checked for overlap with the training trials of "
                f"{source_name}. {reason} Make sure yourself that no test trial was used in "
                "pre-training, or the score will be too high."
            )
    return list(dict.fromkeys(notes))


def _why_not_comparable(record: Record, trials: Trials) -> str | None:
    """Return why `trials` cannot be compared with pre-training trials, or None if they can.

    `record` describes the pre-training trials. It may come from an old file of a saved decoder, and
    then lack some information. Trials are compared by their fingerprints, which are short hashes of
    their signal. The reason is given in whole sentences, for a message.
    """
    if "fingerprints" not in record:
        return (
            "The decoder does not record its trials, and its training data can no longer be found."
        )
    # A fingerprint of all channels can compare only data with the same channels. So a trial also
    # has a fingerprint of C3 and C4 alone, except in a file from an earlier release.
    lacks_c3_c4_fingerprints = record.get("lacks_central")
    if lacks_c3_c4_fingerprints:
        if not same_channels(record["channels"], trials.channels):
            return (
                "The decoder was saved by an earlier release of mi-lightning. Its training trials "
                "can be compared only with data that has exactly the same channels, and this run "
                "has other channels."
            )
    elif not can_be_compared(record["channels"], trials.channels):
        return (
            "The two data sets have different channels. Such data sets can be compared only if "
            "both have the channels C3 and C4, which is not the case here."
        )
    return None


def _make_record(trials: Trials, rows: np.ndarray) -> Record:
    """Return a record of every session that contains one of the trials at `rows`.

    The record is a dict that lists the fingerprints (short hashes of the signal) of all trials in
    these sessions, and not only of `rows`.
    """
    sessions = _session_names(trials)
    seen = [str(name) for name in dict.fromkeys(sessions[rows])]
    record = {"digest": trials.digest, "sessions": seen, "channels": list(trials.channels)}
    if trials.fingerprints is None:
        return record
    return record | {"fingerprints": np.unique(trials.fingerprints[np.isin(sessions, seen)])}


def _pretraining_records(config: Config, trials: Trials) -> list[Record]:
    """Return a record of each data set that the run's model was pre-trained on.

    A record is a dict that identifies sessions and trials. The data sets are either those in
    `pretrain.data`, or those that were used to train the saved decoder that the run starts from.
    """
    # A pre-trained model is either fine-tuned, which only a network allows, or tested as it is.
    # `protocol.calibration_trials=0` means the latter: the tested person gives no training trials.
    can_use_pretraining = config.has_network or config.has_zero_calibration_trials
    if not can_use_pretraining:
        return []
    if isinstance(config.pretrain, FromDatasets):
        datasets = load_datasets(config, trials.sfreq)
        return [_make_record(dataset, np.arange(len(dataset.y))) for dataset in datasets]
    if not isinstance(config.pretrain, FromSavedDecoder):
        return []
    state = storage.load_arrays("decoder", find_decoder_file(config.pretrain.path))
    saved_records = state["about"]["learnt"]  # the data that the saved decoder learnt from
    # A file from an earlier release lacks some hashes of its trials. Add them where possible.
    return [_complete_old_record(record, state) for record in saved_records]


def _complete_old_record(record: Record, decoder: dict[str, Any]) -> Record:
    """Add the missing fingerprints to a record from an older decoder file, where possible.

    A record describes the trials that the decoder was trained on. A fingerprint is a short hash of
    one trial's signal. Decoder files of format 1 have no fingerprints. Format 2 lacks the
    fingerprints of C3 and C4 alone, which can compare data sets that have different channels. The
    missing fingerprints are computed if the decoder's training data is still on disk and unchanged.
    Nothing is downloaded.
    """
    has_current_format = "channels" in record  # Older records do not list their channels.
    if has_current_format:
        return record
    # `lacks_central` means that the fingerprints of the central channels, C3 and C4, are missing.
    incomplete_record = record | {"channels": decoder["channels"], "lacks_central": True}
    # MOABB's data might need a download, and an array was never on disk.
    if decoder["about"]["data"]["source"] in ("moabb", "array"):
        return incomplete_record
    try:
        data = TypeAdapter(Data).validate_python(decoder["about"]["data"])
        recordings_hash = record["digest"]
        trials = load_unchanged(
            data, steps=(), digest=recordings_hash, message="The decoder's data has changed."
        )
    except ValueError:
        return incomplete_record
    seen_rows = np.flatnonzero(np.isin(_session_names(trials), record["sessions"]))
    return record | _make_record(trials, seen_rows)


def _data_origin(config: Config) -> list[Any]:
    """Return the settings that identify a data set in the old decoder files of format 1.

    These settings do not depend on which subjects or which time window a run selects.
    """
    return [getattr(config.data, key, None) for key in ("source", "name", "path", "seed")]


def _session_names(trials: Trials) -> np.ndarray:
    """Return the session of each trial, as text such as "subject 1 session 2"."""
    table = trials.table
    return ("subject " + table["subject"] + " session " + table["session"]).to_numpy(str)
