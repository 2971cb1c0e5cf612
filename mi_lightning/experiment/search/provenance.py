"""A winner's config remembers its search, so a later run can tell if it tests those trials."""

from base64 import b64decode, b64encode

import numpy as np

from mi_lightning.config.schema import ChosenBy, Config
from mi_lightning.data.fingerprints import has_known_fingerprint
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

PER_SESSION = 48  # a later test of a tenth of a session's trials then shows 99 times in 100
MOST = 50_000  # a config file has a limit
_BYTES = 6


def chosen_by(name: str, config: Config, trials: Trials, folds: list[Fold]) -> ChosenBy:
    """For the winner of a search on these folds."""
    assert trials.fingerprints is not None
    rows = np.unique(np.concatenate([part for f in folds for part in (f.train, f.val, f.pretrain)]))
    sessions = trials.sessions(rows)
    each = min(PER_SESSION, max(MOST // (sessions.max() + 1), 1))
    sample = [np.unique(trials.fingerprints[rows[sessions == s], 0])[-each:] for s in set(sessions)]
    seen = np.unique(np.concatenate([*sample, _seen(config.chosen_by)]))
    text = b64encode(b"".join(int(number).to_bytes(_BYTES) for number in seen)).decode()
    return ChosenBy(search=name, trials=text)


def earlier_search(config: Config, trials: Trials, folds: list[Fold]) -> str | None:
    """How the summary describes settings that come from a search's `best.yaml`."""
    if not config.chosen_by:
        return None
    if not config.chosen_by.trials or trials.fingerprints is None:
        return "earlier search on unrecorded trials, maybe optimistic"
    tested = trials.fingerprints[np.concatenate([fold.test for fold in folds])]
    return "earlier search" + ", optimistic" * bool(
        has_known_fingerprint(tested, _seen(config.chosen_by)).any()
    )


def _seen(search: ChosenBy | None) -> np.ndarray:
    try:
        raw = b64decode((search and search.trials) or "", validate=True)
    except ValueError:
        raise UserError("chosen_by.trials is damaged. Copy the search's best.yaml again.") from None
    return np.array([int.from_bytes(raw[i : i + _BYTES]) for i in range(0, len(raw), _BYTES)], int)
