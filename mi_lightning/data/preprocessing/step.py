"""What a preprocessing step is."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.errors import UserError

CHUNK = 256  # trials at a time, so that no step copies a whole fold
_CACHED_VALUES = 2**18  # as many as stay in a core's cache from one operation to the next


@dataclass
class TrainingTrials:
    """A fold's training trials, as the steps so far leave them. A step changes them in place."""

    x: np.ndarray
    y: np.ndarray
    table: pd.DataFrame
    eog: np.ndarray | None
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    notes: list[str] = field(default_factory=list)
    mixing: np.ndarray | None = None  # if all that the steps did is this matrix and an offset

    def keep(self, mask: np.ndarray) -> None:
        self.x, self.y, self.table = self.x[mask], self.y[mask], self.table[mask]
        self.eog = None if self.eog is None else self.eog[mask]


def parts_of(table: pd.DataFrame, *keys: str) -> dict[str, np.ndarray]:
    """The positions of each subject's or session's rows, named as 'subject 2, session 1'."""
    groups = table.groupby(list(keys)).indices
    names = {key: zip(keys, np.atleast_1d(key), strict=True) for key in groups}
    return {", ".join(map(" ".join, names[key])): at for key, at in groups.items()}


class Step:
    """A preprocessing step: `transform`, and `fit` if it learns anything.

    The constructor is given `sfreq` and `ch_names` if it names them, and its keys from the config.
    """

    transductive = False  # if so, `transform` gets each session whole, to adapt to it
    mixes_channels = True  # if not, it may be given a few channels at a time
    rescales = False  # its output is not in microvolts
    replaces_channels = False  # its outputs differ from fold to fold
    training_only = False  # it leaves every other trial alone, and is not kept in the decoder
    recipe: dict[str, Any]  # what builds it again, and what it learnt

    def transform(self, x: np.ndarray) -> np.ndarray:
        """(trial, channel, time), with the same trials and times."""
        raise NotImplementedError

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Step | None":
        """Learn from the training trials: set attributes, or return the step to use instead."""
        return None

    def learn(self, training: TrainingTrials) -> "Step":
        """Fit, and apply to the training trials. For a step that treats those otherwise."""
        fitted = self.fit(training.x, training.y)
        fitted = fitted if isinstance(fitted, Step) else self
        if fitted.transductive:
            sessions = training.table.groupby(["subject", "session"]).ngroup().to_numpy()
            training.x = fitted(training.x, sessions)
        else:
            training.x = fitted.in_chunks(training.x)
        return fitted

    def review(self, before: np.ndarray, after: np.ndarray, session: str) -> list[str]:
        """Notes on a test session. Asked once it is scored, so they change nothing."""
        return []

    @classmethod
    def is_fixed(cls, arguments: dict[str, Any]) -> bool:
        return cls.fit is Step.fit and cls.learn is Step.learn and not arguments.get("transductive")

    @classmethod
    def needs_microvolts(cls, arguments: dict[str, Any]) -> bool:
        return False

    def _goes_by_session(self) -> bool:
        """Whether `transform` must be given one session at a time."""
        return self.transductive

    def __call__(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        if not self._goes_by_session() or sessions is None:
            return self.checked(x).astype(np.float32)
        order = np.argsort(sessions, kind="stable")
        parts = [self(x[sessions == session]) for session in np.unique(sessions)]
        return np.concatenate(parts)[order.argsort()]

    def checked(self, x: np.ndarray) -> np.ndarray:
        """`transform`, also of a continuous (channel, time). It may change `x` only as a copy."""
        trials = x if x.ndim == 3 else x[None]
        is_ours = type(self).__module__.startswith("mi_lightning.")
        out = self.transform(trials if is_ours else trials.copy())
        if np.shape(out)[::2] != trials.shape[::2] or np.ndim(out) != 3:
            raise UserError(
                f"{type(self).__name__}.transform must keep the trials and times of "
                f"(trial, channel, time), but turned {trials.shape} into {np.shape(out)}."
            )
        return np.asarray(out if x.ndim == 3 else out[0])

    def in_chunks(self, x: np.ndarray) -> np.ndarray:
        """In place, if the shape is kept."""
        shape = self(x[:1]).shape[1:]
        out = x if shape == x.shape[1:] else np.empty((len(x), *shape), np.float32)
        size = max(_CACHED_VALUES // x[0].size, 1)
        for start in range(0, len(x), size):
            out[start : start + size] = self.checked(x[start : start + size])
        return out


class SpatialMap(Step):
    """`matrix @ x + offset`, which most steps come down to. It is stored as those two arrays."""

    def __init__(self, matrix: np.ndarray, offset: np.ndarray | None = None) -> None:
        self.matrix, self.offset = matrix, np.zeros(len(matrix)) if offset is None else offset

    def transform(self, x: np.ndarray) -> np.ndarray:
        gains = self.matrix.diagonal()
        only_scales = x.shape[-2] == len(gains) and np.array_equal(self.matrix, np.diag(gains))
        if only_scales:
            mixed = x.astype(np.result_type(gains, x))  # quicker than converting while multiplying
            mixed *= gains[:, None]
        else:
            mixed = self.matrix @ x
        mixed += self.offset[:, None]
        return mixed
