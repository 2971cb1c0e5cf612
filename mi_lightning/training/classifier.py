"""This module wraps any mi-lightning model as a scikit-learn classifier."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from mi_lightning.config.compose import compose
from mi_lightning.config.data import Selection
from mi_lightning.config.overrides import parse
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import forget_code_digests
from mi_lightning.data.cutting import cut
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.trials import Recording, Trials
from mi_lightning.decoding.reading import ARRAY, in_memory, signal_settings
from mi_lightning.errors import UserError
from mi_lightning.training.fold import fit_decoder, using_threads
from mi_lightning.training.starting_point import (
    cap_notes,
    check_start,
    has_outside_start,
    match_input_to_start,
)

log = logging.getLogger(__name__)
# The caller supplies the data and the splits, and nothing is written or launched.
_UNUSED_SECTIONS = (
    "data",
    "protocol",
    "launcher",
    "tracking",
    "sweep",
    "seeds",
    "run_dir",
    "name",
    "reuse",
)
_USED_KEYS = ("data.resample", "protocol.val_fraction", "protocol.seed", "launcher.threads")


class Classifier(ClassifierMixin, BaseEstimator):
    """Train any mi-lightning model through scikit-learn's `fit` and `predict`.

    It takes MNE Epochs, or an array (trial, channel, time) in microvolts. It works in
    scikit-learn's cross-validation and in MOABB's evaluations, and it writes no files.

    Args:
        model: The name or import path of a model. By default it is the config's default model.
        sfreq: The sampling rate of an array, in Hz. Epochs state their own.
        channels: The channel names of an array. For Epochs, the channels to use.
        max_epochs: The largest number of epochs to train a network for.
        seed: The seed of the fit.
        overrides: Overrides as for `mi-lightning train`, such as `["optim.lr=3e-4"]`.

    Attributes:
        classes_: The sorted class labels, in the order of `predict_proba`'s columns.
        decoder_: The fitted `Decoder`, which can be saved or run live.

    Example:
        >>> import numpy as np
        >>> import mi_lightning as mi
        >>> X = np.random.default_rng(0).normal(0, 10, (20, 4, 128))
        >>> y = np.array(["left", "right"] * 10)
        >>> X[y == "left", 0] *= 3
        >>> classifier = mi.Classifier("csp_lda", sfreq=128).fit(X, y)
        >>> classifier.predict(X[:2]).tolist()
        ['left', 'right']
    """

    def __init__(
        self,
        model: str | None = None,
        sfreq: float | None = None,
        *,
        channels: Sequence[str] | None = None,
        max_epochs: int | None = None,
        seed: int = 0,
        overrides: Sequence[str] = (),
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.channels = channels
        self.max_epochs = max_epochs
        self.seed = seed
        self.overrides = overrides

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the preprocessing and the model.

        Args:
            X: MNE Epochs, or an array (trial, channel, time) in microvolts.
            y: The label of each trial, as numbers or text.

        Returns:
            This classifier.

        Raises:
            UserError: The data or a setting cannot be used. This is a kind of ValueError.
        """
        forget_code_digests()
        config = self._compose_config()
        recording = in_memory(X, signal_settings({"sfreq": self.sfreq, "channels": self.channels}))
        if self.sfreq and not np.isclose(self.sfreq, recording.sfreq):
            raise UserError(f"sfreq is {self.sfreq:g}, but the Epochs have {recording.sfreq:g} Hz.")
        if recording.signal.ndim != 3 or np.shape(y) != (len(recording.signal),):
            raise UserError(
                f"X should be (trial, channel, time) and y (trial,), but they are "
                f"{recording.signal.shape} and {np.shape(y)}."
            )
        check_classification_targets(y)
        classes, indices = np.unique(y, return_inverse=True)
        labelled = recording, self.channels, tuple(map(str, classes)), indices
        trials = _cut_trials(*labelled, config)
        if has_outside_start(config):
            config, notes = match_input_to_start(config, trials)
            trials = _cut_trials(*labelled, config)
            for note in notes + cap_notes(config, trials) + check_start(config, trials):
                log.warning(note)
        (fold,) = make_folds(config, trials.table)
        with using_threads(config.launcher.threads):
            decoder = fit_decoder(config, trials, fold, config.seeds[0])
        self.decoder_ = replace(decoder, about=decoder.about | {"data": {"source": "array"}})
        self.classes_ = classes
        self._arrays = {"sfreq": recording.sfreq}
        self._is_cropped = trials.tmin != recording.start or config.data.tmax is not None
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities (trial, class), with the columns in the order of `classes_`.

        Args:
            X: MNE Epochs, or an array (trial, channel, time) in microvolts, cut as for `fit`.
        """
        check_is_fitted(self)
        recording = in_memory(X, signal_settings(self._arrays), self.decoder_.channels)
        if recording.signal.ndim != 3:
            raise UserError(f"X is {recording.signal.shape}, but should be (trial, channel, time).")
        keys = self._arrays if recording.origin == ARRAY else {}
        if getattr(self, "_is_cropped", False):  # A pickle from an earlier release lacks this.
            keys = keys | {"tmin": self.decoder_.tmin}
        return self.decoder_.predict_proba(X, **keys)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable label of each trial.

        Args:
            X: MNE Epochs, or an array (trial, channel, time) in microvolts, cut as for `fit`.
        """
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(1)]

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that the input is a 3-D array, and not the usual 2-D one."""
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _compose_config(self) -> Config:
        """Build the config from the parameters, and refuse overrides that would have no effect."""
        if isinstance(self.overrides, str):
            overrides = self.overrides.split()
        else:
            overrides = list(self.overrides)
        for key in parse([text for text in overrides if "=" in text]):
            if key.split(".")[0] in _UNUSED_SECTIONS and key not in _USED_KEYS:
                raise UserError(
                    f"{key} has no effect in a Classifier, which only fits the X and y that you "
                    "give it. Remove it from overrides."
                )
        values = {"model": self.model, "trainer.max_epochs": self.max_epochs, "seeds": self.seed}
        parameters = [f"{key}={value}" for key, value in values.items() if value is not None]
        # The config needs some data source, but nothing is ever loaded from it.
        base = ["data=simulated", "data.tmax=null", "protocol=final"]
        config = compose([*base, *parameters, *overrides])
        if config.trainer.devices != 1:
            raise UserError("A Classifier trains on one device: set trainer.devices=1.")
        return config


def _cut_trials(
    recording: Recording,
    channels: Sequence[str] | None,
    classes: tuple[str, ...],
    y: np.ndarray,
    config: Config,
) -> Trials:
    """Filter and crop the caller's trials, and return them as one session of one subject.

    `y` holds each trial's index in `classes`. A trial that cannot be used is an error.
    """
    names = recording.channels if channels is None else tuple(map(str, channels))
    tmin = recording.start
    if config.earliest_tmin is not None:
        tmin = max(tmin, config.earliest_tmin)
    selection = Selection(tmin=tmin, tmax=config.data.tmax, resample=config.data.resample)
    trials = cut(recording, names, config.preprocess.continuous, selection)
    if len(trials.x) < len(y):
        raise UserError(trials.notes[0])
    for note in trials.notes:
        log.warning(note)
    order = np.arange(len(y))
    table = pd.DataFrame({"trial": order, "group": order, "label": np.array(classes)[y]})
    return Trials(
        x=trials.x,
        y=y,
        table=table.assign(subject="1", session="1", run="1", official_test=False, onset=np.nan),
        channels=names,
        classes=classes,
        sfreq=trials.sfreq,
        tmin=tmin,
        eog=trials.eog,
        fingerprints=np.array(trials.fingerprints),
    )
