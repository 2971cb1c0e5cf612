"""Define `Step`, the base class of the built-in preprocessing steps and of users' own."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.errors import UserError

TRIALS_PER_CHUNK = 256  # Steps work on this many trials at a time, so none copies a whole fold.
_CPU_CACHE_VALUES = 2**18  # This many values stay in a core's cache from one operation to the next.


@dataclass
class TrainingTrials:
    """A fold's training trials during preprocessing. Each preprocessing step edits them in place.

    Attributes:
        x: The signal after the steps so far, as float32 (trial, channel, time).
        y: Each trial's class, as an index into `classes`.
        table: The trials' rows of `Trials.table`.
        eog: The trials' EOG, (trial, channel, time), if the data has any.
        channels: The names of the channels of `x`.
        classes: The classes' names.
        notes: What the steps report to the user.
        mixing: If all the steps together only multiply the trials by one matrix and add an offset,
            this is that matrix, (output channel, input channel). It is set after the last step.
    """

    x: np.ndarray
    y: np.ndarray
    table: pd.DataFrame
    eog: np.ndarray | None
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    notes: list[str] = field(default_factory=list)
    mixing: np.ndarray | None = None

    def keep(self, mask: np.ndarray) -> None:
        """Keep only the trials for which the boolean `mask` is true."""
        self.x, self.y, self.table = self.x[mask], self.y[mask], self.table[mask]
        if self.eog is not None:
            self.eog = self.eog[mask]


def rows_by(table: pd.DataFrame, *columns: str) -> dict[str, np.ndarray]:
    """Group a table of trials by subject or by session.

    Args:
        table: One row for each trial.
        *columns: The text columns to group by, such as "subject" and "session".

    Returns:
        The positions of each group's rows, by a name for messages such as "subject 2, session 1".
    """
    groups = {}
    for values, rows in table.groupby(list(columns)).indices.items():
        pairs = zip(columns, np.atleast_1d(values), strict=True)
        name = ", ".join(f"{column} {value}" for column, value in pairs)
        groups[name] = rows
    return groups


class Step:
    """The base class of a preprocessing step.

    To write your own, implement `transform`, and also `fit` if the step learns anything. Then name
    the class in a config, as in `'preprocess=[standard,my.Clip]'`. The constructor's arguments are
    the step's config keys. If it has arguments named `sfreq` or `ch_names`, it is given the
    sampling rate in Hz and the channels' names.

    Attributes:
        transductive: Whether `transform` adapts to the trials that it gets. If so, it is given one
            whole session at a time, and the run is marked as transductive.
        mixes_channels: Whether a channel's output depends on other channels. If not, `transform`
            may be given only a few channels at a time.
        rescales: Whether the output is no longer in microvolts.
        replaces_channels: Whether the outputs are new signals that differ from fold to fold, and
            not the electrodes.
        training_only: Whether the step changes only training trials. A decoder then leaves it out.
        recipe: The step's settings and what it learnt, from which a decoder builds it again. The
            pipeline sets this.

    Example:
        >>> class Clip(Step):
        ...     def __init__(self, share: float = 0.75):
        ...         self.share = share
        ...
        ...     def fit(self, x, y):
        ...         self.limit = np.quantile(np.abs(x), self.share)
        ...
        ...     def transform(self, x):
        ...         return x.clip(-self.limit, self.limit)
        >>> x = np.array([[[1.0, -2.0, 3.0, 4.0, 90.0]]])  # one trial with one channel
        >>> step = Clip()
        >>> step.fit(x, y=np.array([0]))
        >>> step(x).tolist()
        [[[1.0, -2.0, 3.0, 4.0, 4.0]]]
    """

    transductive = False
    mixes_channels = True
    rescales = False
    replaces_channels = False
    training_only = False
    recipe: dict[str, Any]

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Return the preprocessed trials. A subclass must implement this.

        The result for one trial must not depend on the other trials, unless this preprocessing step
        is `transductive`. Such a step is given a whole session at once, and may use all of its
        trials without their labels.

        Args:
            x: Trials, (trial, channel, time). A continuous recording comes as one long trial.

        Returns:
            An array with the same trials and times. The number of channels may differ, unless the
            step runs on the continuous recording.

        Example:
            >>> class Rectify(Step):
            ...     def transform(self, x):
            ...         return np.abs(x)
            >>> Rectify().transform(np.array([[[-1.0, 2.0]]])).tolist()
            [[[1.0, 2.0]]]
        """
        raise NotImplementedError

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Step | None":
        """Learn from a fold's training trials. By default, a preprocessing step learns nothing.

        Keep what is learnt in attributes. A decoder can store numbers, text, arrays of numbers, and
        lists and dicts of those.

        Args:
            x: The training trials, (trial, channel, time).
            y: Each trial's class, counted from 0.

        Returns:
            None or the step itself. A linear step may instead return a `SpatialMap` (a matrix that
            mixes the channels), which is then used instead of the step.

        Example:
            >>> class Centre(Step):
            ...     def fit(self, x, y):
            ...         self.mean = x.mean()
            ...
            ...     def transform(self, x):
            ...         return x - self.mean
            >>> step = Centre()
            >>> step.fit(np.array([[[1.0, 3.0]]]), np.array([0]))
            >>> float(step.mean)
            2.0
        """
        return None

    def learn(self, training: TrainingTrials) -> "Step":
        """Fit this preprocessing step, and apply it to the training trials.

        Override this instead of `fit` only if the step treats training trials differently from
        other trials, for example by dropping some.

        Args:
            training: The fold's training trials, which this method changes in place.

        Returns:
            The step to apply to all other trials.

        Example:
            >>> from mi_lightning.data.preprocessing.zscore import Zscore
            >>> x = np.array([[[10.0, 30.0]]], np.float32)
            >>> table = pd.DataFrame({"subject": ["1"], "session": ["1"]})
            >>> training = TrainingTrials(x, np.array([0]), table, None, ("C3",), ("left",))
            >>> fitted = Zscore().learn(training)
            >>> training.x.tolist()
            [[[-1.0, 1.0]]]
        """
        # `fit` may return a simpler step, such as a fixed matrix, to use in place of this one.
        replacement = self.fit(training.x, training.y)
        fitted = replacement if isinstance(replacement, Step) else self
        if fitted.transductive:
            # Such a step adapts to the trials that it is given, so it gets one session at a time.
            sessions = training.table.groupby(["subject", "session"]).ngroup().to_numpy()
            training.x = fitted(training.x, sessions)
        else:
            training.x = fitted.in_chunks(training.x)
        return fitted

    def review(self, before: np.ndarray, after: np.ndarray, session: str) -> list[str]:
        """Return notes for the user about one test session. By default, there are none.

        This method is called after the session is scored, so it cannot affect the score. It is
        called on a new, unfitted instance of the step.

        Args:
            before: The session's trials as they entered this step, (trial, channel, time).
            after: The same trials after this step.
            session: The session's name, such as "subject 2, session 1".

        Example:
            >>> class ReportPeak(Step):
            ...     def review(self, before, after, session):
            ...         return [f"The peak in {session} is {np.abs(after).max():g}."]
            >>> x = np.array([[[5.0, -80.0]]])
            >>> ReportPeak().review(x, x, "subject 2, session 1")
            ['The peak in subject 2, session 1 is 80.']
        """
        return []

    @classmethod
    def is_fixed(cls, arguments: dict[str, Any]) -> bool:
        """Return whether this preprocessing step learns nothing from the data.

        Such a step may run on the continuous recording, before the trials are cut.

        Args:
            arguments: The step's settings from the config.

        Example:
            >>> from mi_lightning.data.preprocessing.bandpass import Bandpass
            >>> from mi_lightning.data.preprocessing.zscore import Zscore
            >>> Bandpass.is_fixed({}), Zscore.is_fixed({})
            (True, False)
        """
        # A subclass learns by overriding `fit`, or by overriding `learn`, which calls `fit`.
        learns_from_training = cls.fit is not Step.fit or cls.learn is not Step.learn
        adapts_to_test_trials = arguments.get("transductive")
        return not learns_from_training and not adapts_to_test_trials

    @classmethod
    def needs_microvolts(cls, arguments: dict[str, Any]) -> bool:
        """Return whether this preprocessing step needs its input in microvolts.

        If it does, no earlier step may rescale the signal.

        Args:
            arguments: The step's settings from the config.

        Example:
            >>> from mi_lightning.data.preprocessing.reject import Reject
            >>> Reject.needs_microvolts({"peak": 150}), Reject.needs_microvolts({"peak": None})
            (True, False)
        """
        return False

    def _needs_separate_sessions(self) -> bool:
        """Return whether `transform` must be given one session at a time.

        A transductive step computes statistics from the trials that it is given, such as their mean
        covariance. Each session needs its own statistics.
        """
        return self.transductive

    def __call__(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """Apply this preprocessing step to trials, one session at a time if it needs that.

        Args:
            x: Trials, (trial, channel, time).
            sessions: A session number for each trial. By default, all are one session.

        Returns:
            The transformed trials as float32, in their original order.
        """
        if not self._needs_separate_sessions() or sessions is None:
            # `checked` applies the step to `x`, and then checks the result.
            return self.checked(x).astype(np.float32)
        by_session = [self(x[sessions == session]) for session in np.unique(sessions)]
        # The results are now sorted by session. The inverse permutation undoes that sorting.
        session_order = np.argsort(sessions, kind="stable")
        inverse_order = np.argsort(session_order)
        return np.concatenate(by_session)[inverse_order]

    def checked(self, x: np.ndarray) -> np.ndarray:
        """Call `transform`, and check the shape of its result.

        A user's `transform` is given a copy, so that it cannot change `x`.

        Args:
            x: Trials (trial, channel, time), or a continuous signal (channel, time).

        Returns:
            The transformed signal, with as many dimensions as `x`.

        Raises:
            UserError: If `transform` changes the number of trials or of samples.

        Example:
            >>> first_channel = SpatialMap(np.array([[1.0, 0.0, 0.0]]))
            >>> first_channel.checked(np.zeros((3, 500))).shape
            (1, 500)
        """
        trials = x if x.ndim == 3 else x[None]
        is_built_in = type(self).__module__.startswith("mi_lightning.")
        result = self.transform(trials if is_built_in else trials.copy())
        shape = np.shape(result)
        if len(shape) != 3 or shape[0] != trials.shape[0] or shape[2] != trials.shape[2]:
            raise UserError(
                f"{type(self).__name__}.transform must keep the trials and times of its input "
                f"(trial, channel, time), but it turned the shape {trials.shape} into {shape}. "
                "Change transform so that only the number of channels can differ."
            )
        return np.asarray(result if x.ndim == 3 else result[0])

    def in_chunks(self, x: np.ndarray) -> np.ndarray:
        """Preprocess a few trials at a time, which needs less memory and time than all at once.

        Args:
            x: Trials, (trial, channel, time). They are overwritten if the step keeps their shape.

        Returns:
            `x` itself, or a new float32 array if the step changes the number of channels.

        Example:
            >>> x = np.ones((100, 3, 500), np.float32)
            >>> doubled = SpatialMap(2 * np.eye(3)).in_chunks(x)
            >>> doubled is x, float(x.mean())
            (True, 2.0)
        """
        trial_shape = self(x[:1]).shape[1:]
        result = x if trial_shape == x.shape[1:] else np.empty((len(x), *trial_shape), np.float32)
        chunk_size = max(_CPU_CACHE_VALUES // x[0].size, 1)
        for start in range(0, len(x), chunk_size):
            chunk = slice(start, start + chunk_size)
            result[chunk] = self.checked(x[chunk])
        return result


class SpatialMap(Step):
    """A preprocessing step that mixes the EEG channels linearly: `matrix @ x + offset`.

    Most steps that learn become one of these when they are fitted. A decoder then stores only the
    two arrays.

    Args:
        matrix: The weights, (output channel, input channel).
        offset: What is added to each output channel. By default, nothing is added.
    """

    def __init__(self, matrix: np.ndarray, offset: np.ndarray | None = None) -> None:
        self.matrix = matrix
        self.offset = np.zeros(len(matrix)) if offset is None else offset

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Mix the channels and add the offset. A diagonal matrix takes a faster path."""
        gains = self.matrix.diagonal()
        only_scales = x.shape[-2] == len(gains) and np.array_equal(self.matrix, np.diag(gains))
        if only_scales:
            # Converting the type first is faster than converting it during the multiplication.
            mixed = x.astype(np.result_type(gains, x))
            mixed *= gains[:, None]
        else:
            mixed = self.matrix @ x
        mixed += self.offset[:, None]
        return mixed
