"""Which trials a decoder has met, and the guard against testing on them after a warm start."""

from typing import Any

import numpy as np
from pydantic import TypeAdapter

from mi_lightning.config.data import Data
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromFile
from mi_lightning.data.fingerprints import can_be_compared, has_known_fingerprint
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.names import same_channels
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding import storage
from mi_lightning.decoding.decoder import find_decoder_file
from mi_lightning.errors import UserError, listing
from mi_lightning.training.other_datasets import load_sets

# One set of data: its `digest`, and the `sessions`, `channels` and `fingerprints` that were met.
Record = dict[str, Any]


def learnt(config: Config, trials: Trials, fold: Fold) -> list[Record]:
    """The sessions that a decoder has met, its starting point's included."""
    unlabelled = fold.unlabelled if config.transductive else fold.train
    rows = np.concatenate([fold.train, fold.val, fold.pretrain, unlabelled])
    return [*_learnt_before(config, trials), _record(trials, rows)]


def check_unseen(config: Config, trials: Trials, folds: list[Fold]) -> list[str]:
    """Refuse a run whose starting point has met what it tests. Gives notes where that is unsure."""
    tested = np.concatenate([fold.test for fold in folds])
    if not len(tested):
        return []
    sessions, notes = _sessions(trials)[tested], []
    title = config.pretrain.title if isinstance(config.pretrain, FromFile) else "pretrain.data"
    for record in _learnt_before(config, trials):
        same_names = record["digest"] == trials.digest or record.get("origin") == _origin(config)
        met = np.isin(sessions, record["sessions"]) & same_names
        if "fingerprints" in record and trials.fingerprints is not None:
            met |= has_known_fingerprint(trials.fingerprints[tested], record["fingerprints"])
        if met.any():
            raise UserError(
                f"The signal of {listing(dict.fromkeys(sessions[met]), 5)}, which this run would "
                f"test, is among the training trials of {title}. Choose other data.subjects or "
                "test sessions, or protocol=final."
            )
        if not same_names and (doubt := _why_unchecked(record, trials)):
            notes.append(
                f"The test trials cannot be checked against {title}, because {doubt}. If this run "
                "tests a copy of its training trials, the score is too high."
            )
    return list(dict.fromkeys(notes))


def _why_unchecked(record: Record, trials: Trials) -> str | None:
    if "fingerprints" not in record:
        return "it does not record its trials, and its data is no longer where it was"
    if not record.get("lacks_central"):
        is_comparable = can_be_compared(record["channels"], trials.channels)
        return None if is_comparable else "the two caps differ, and do not both have C3 and C4"
    is_same = same_channels(record["channels"], trials.channels)
    return None if is_same else "it is from an earlier release, and knows only its own cap's trials"


def _record(trials: Trials, rows: np.ndarray) -> Record:
    sessions = _sessions(trials)
    met = [str(name) for name in dict.fromkeys(sessions[rows])]
    record = {"digest": trials.digest, "sessions": met, "channels": list(trials.channels)}
    if trials.fingerprints is None:
        return record
    return record | {"fingerprints": np.unique(trials.fingerprints[np.isin(sessions, met)])}


def _learnt_before(config: Config, trials: Trials) -> list[Record]:
    if not config.has_network and not config.is_uncalibrated:  # it starts from nothing
        return []
    if isinstance(config.pretrain, FromDatasets):
        return [_record(one, np.arange(len(one.y))) for one in load_sets(config, trials.sfreq)]
    if not isinstance(config.pretrain, FromFile):
        return []
    state = storage.load_arrays("decoder", find_decoder_file(config.pretrain.path))
    return [_up_to_date(record, state) for record in state["about"]["learnt"]]


def _up_to_date(record: Record, decoder: dict[str, Any]) -> Record:
    """Format 1 has no fingerprints, and format 2 none of C3 and C4 alone.

    The decoder's data may still be at hand to supply them. Nothing is downloaded.
    """
    if "channels" in record:
        return record
    as_stored = record | {"channels": decoder["channels"], "lacks_central": True}
    if decoder["about"]["data"]["source"] in ("moabb", "array"):
        return as_stored
    try:
        data = TypeAdapter(Data).validate_python(decoder["about"]["data"])
        trials = load_unchanged(data, (), record["digest"], "The decoder's data has changed.")
    except ValueError:
        return as_stored
    return record | _record(trials, np.flatnonzero(np.isin(_sessions(trials), record["sessions"])))


def _origin(config: Config) -> list[Any]:
    """How a decoder of format 1 knows its data, whichever subjects or window are taken."""
    return [getattr(config.data, key, None) for key in ("source", "name", "path", "seed")]


def _sessions(trials: Trials) -> np.ndarray:
    table = trials.table
    return ("subject " + table["subject"] + " session " + table["session"]).to_numpy(str)
