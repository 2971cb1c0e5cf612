"""Records which EEG trials a hyperparameter search used, in the config of its best settings.

A later run with that config can then tell whether it tests on the same trials, which would make its
score too high. Trials are recognised by hashes of their samples (see `data/fingerprints.py`).
"""

from base64 import b64decode, b64encode

import numpy as np

from mi_lightning.config.schema import ChosenBy, Config
from mi_lightning.data.fingerprints import has_known_fingerprint
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

# With this many, a later test on a tenth of a session's trials is detected 99 times in 100.
FINGERPRINTS_PER_SESSION = 48
MAX_FINGERPRINTS = 50_000  # The size of a config file is limited.
_FINGERPRINT_BYTES = 6


def make_chosen_by(name: str, config: Config, trials: Trials, folds: list[Fold]) -> ChosenBy:
    """Record which EEG trials a hyperparameter search saw (trained or validated on).

    The record is saved with the best settings, as the config section `chosen_by`. A later run with
    those settings can then warn if it tests the same trials. Trials are recorded by their
    fingerprints, which are hashes of short pieces of their raw signal.

    Args:
        name: The name of the search.
        config: The search's base config. If an earlier search chose this config, the trials that
            the earlier search saw are recorded too.
        trials: The run's trials.
        folds: The folds whose training, validation and pre-training trials the search saw.

    Returns:
        The search's name, with a sample of the fingerprints of the trials that it saw.
    """
    assert trials.fingerprints is not None
    parts = [part for fold in folds for part in (fold.train, fold.val, fold.pretrain)]
    rows = np.unique(np.concatenate(parts))
    sessions = trials.sessions(rows)
    n_sessions = sessions.max() + 1
    per_session = min(FINGERPRINTS_PER_SESSION, max(MAX_FINGERPRINTS // n_sessions, 1))
    first_fingerprints = trials.fingerprints[rows, 0]  # A trial has several, but one is enough.
    samples = []
    for session in set(sessions):
        ascending = np.unique(first_fingerprints[sessions == session])
        # Keep a sample of the hashes. Their order is as good as random, so any end of the sorted
        # list would do. The top end avoids the value 0, which marks a trial without a hash.
        samples.append(ascending[-per_session:])
    seen = np.unique(np.concatenate([*samples, _recorded_fingerprints(config.chosen_by)]))
    packed = b"".join(int(fingerprint).to_bytes(_FINGERPRINT_BYTES) for fingerprint in seen)
    return ChosenBy(search=name, trials=b64encode(packed).decode())


def describe_earlier_search(config: Config, trials: Trials, folds: list[Fold]) -> str | None:
    """Say whether an earlier search chose these settings, and whether it saw the test trials.

    Args:
        config: The new run's config, which may come from a search's `best.yaml`.
        trials: The new run's trials.
        folds: The new run's folds.

    Returns:
        A phrase for the run's summary, or None if no search chose the settings. In the phrase,
        "optimistic" means that the score may be too high, because the search used test trials.
    """
    if not config.chosen_by:
        return None
    if not config.chosen_by.trials or trials.fingerprints is None:
        return "earlier search on unrecorded trials, maybe optimistic"
    tested = trials.fingerprints[np.concatenate([fold.test for fold in folds])]
    if has_known_fingerprint(tested, _recorded_fingerprints(config.chosen_by)).any():
        return "earlier search, optimistic"
    return "earlier search"


def _recorded_fingerprints(chosen_by: ChosenBy | None) -> np.ndarray:
    """Return the fingerprints (hashes) of the EEG trials that an earlier search used.

    The config section `chosen_by` stores them as base64 text. The array is empty if there are none.
    """
    encoded_eeg_trials = chosen_by.trials if chosen_by else None
    try:
        packed = b64decode(encoded_eeg_trials or "", validate=True)
    except ValueError:
        raise UserError(
            "The value of chosen_by.trials in your config is damaged. A hyperparameter search "
            "wrote that value to its best.yaml, to record which EEG trials it used. Copy the value "
            "again from that best.yaml."
        ) from None
    starts = range(0, len(packed), _FINGERPRINT_BYTES)
    return np.array([int.from_bytes(packed[i : i + _FINGERPRINT_BYTES]) for i in starts], int)
