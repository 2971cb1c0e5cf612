"""This module wraps any mi-lightning model as a scikit-learn classifier."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from mi_lightning.config.compose import compose
from mi_lightning.config.data import Selection
from mi_lightning.config.overrides import parse
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import forget_hashes_of_user_code
from mi_lightning.data.cutting import cut
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.trials import Recording, Trials
from mi_lightning.decoding.reading import (
    ARRAY,
    array_or_epochs_to_recording,
    as_epochs_list,
    signal_settings,
)
from mi_lightning.errors import UserError, format_list
from mi_lightning.training.fold import fit_decoder, using_threads
from mi_lightning.training.starting_point import (
    channel_conversion_notes,
    check_pretraining_source,
    match_trials_to_pretraining,
    pretrains_on_other_data,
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

    The input is MNE Epochs, or an array (trial, channel, time) in microvolts. The class works in
    scikit-learn's cross-validation and in MOABB's evaluations, and it writes no files.

    Args:
        model: The name or import path of a model. By default it is the config's default model.
        sfreq: The sampling rate of an array, in Hz. It is not needed for MNE Epochs.
        channels: The channel names of an array. For Epochs, the channels to use.
        max_epochs: The largest number of epochs to train a network for.
        seed: The seed of the fit.
        overrides: Overrides as for `mi-lightning train`, such as `["optim.lr=3e-4"]`.

    Attributes:
        classes_: The sorted class labels, in the order of `predict_proba`'s columns.
        decoder_: The fitted `Decoder`, which can be saved or run live.
        n_features_in_: The number of channels that an array must have for `predict`.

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
        forget_hashes_of_user_code()  # The user may have edited their code since the last fit.
        config = self._compose_config()
        settings = signal_settings({"sfreq": self.sfreq, "channels": self.channels})
        recording = array_or_epochs_to_recording(_check_input(X), settings)
        if self.sfreq and not np.isclose(self.sfreq, recording.sfreq):
            raise UserError(
                f"sfreq is {self.sfreq:g}, but the Epochs have {recording.sfreq:g} Hz. Remove the "
                "sfreq argument, which MNE Epochs do not need."
            )
        classes, class_indices = _encode_labels(y, recording.signal.shape)
        class_names = tuple(map(str, classes))
        trials = _cut_trials(recording, self.channels, class_names, class_indices, config)
        if pretrains_on_other_data(config):
            config, notes = match_trials_to_pretraining(config, trials)
            # The new config may have another sampling rate or trial length.
            trials = _cut_trials(recording, self.channels, class_names, class_indices, config)
            notes += channel_conversion_notes(config, trials)
            notes += check_pretraining_source(config, trials)
            for note in notes:
                log.warning(note)
        (fold,) = make_folds(config, trials.table)
        with using_threads(config.launcher.threads):
            decoder = fit_decoder(config, trials, fold, config.seeds[0])
        self.decoder_ = replace(decoder, about=decoder.about | {"data": {"source": "array"}})
        self.classes_ = classes
        self.n_features_in_ = len(decoder.channels)
        # `predict` must read its input in the same way. A plain array has no sampling rate, so
        # store the rate, and also store whether the trials were cropped in time.
        settings_for_arrays = {"sfreq": recording.sfreq}
        self._arrays = settings_for_arrays  # Pickled classifiers depend on this attribute's name.
        self._is_cropped = trials.tmin != recording.start or config.data.tmax is not None
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities (trial, class), with the columns in the order of `classes_`.

        Args:
            X: MNE Epochs, or an array (trial, channel, time) in microvolts, cut as for `fit`.
        """
        check_is_fitted(self)
        X = _check_input(X)
        channels = self.decoder_.channels
        if isinstance(X, np.ndarray) and X.shape[1] != len(channels):
            # The first sentence is scikit-learn's standard wording, which calls axis 1 "features".
            raise UserError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(channels)} features as input. The features are the channels "
                f"{format_list(channels, 8)}, so X should be (trial, {len(channels)}, time)."
            )
        # Unlike MNE Epochs, a plain array has no sampling rate. It gets the rate that `fit` used.
        settings_for_arrays = self._arrays  # {"sfreq": the rate in Hz}
        # Convert `X` only to check it, and to find out whether it is a plain array or Epochs.
        recording = array_or_epochs_to_recording(X, signal_settings(settings_for_arrays), channels)
        is_plain_array = recording.origin == ARRAY
        settings = settings_for_arrays if is_plain_array else {}
        # If `fit` cropped its trials in time, these trials must start at the same time. A
        # classifier that was pickled by an earlier release lacks the attribute.
        if getattr(self, "_is_cropped", False):
            settings = settings | {"tmin": self.decoder_.tmin}
        return self.decoder_.predict_proba(X, **settings)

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
                    f"The setting {key} has no effect in a Classifier, which only fits the X and y "
                    f"that you give it. Remove {key} from the overrides argument."
                )
        values = {"model": self.model, "trainer.max_epochs": self.max_epochs, "seeds": self.seed}
        parameters = [f"{key}={value}" for key, value in values.items() if value is not None]
        # The config needs some data source, but nothing is ever loaded from it.
        base = ["data=simulated", "data.tmax=null", "protocol=final"]
        config = compose([*base, *parameters, *overrides])
        if config.trainer.devices != 1:
            raise UserError("A Classifier trains on one device: set trainer.devices=1.")
        return config


def _check_input(X: Any) -> Any:
    """Return MNE Epochs unchanged, and any other input as an array (trial, channel, time).

    The messages contain the phrases that scikit-learn's own estimators use for the same mistakes.
    """
    if as_epochs_list(X):
        return X
    if issparse(X):
        raise UserError("Sparse data is not supported. Give a dense array (trial, channel, time).")
    try:
        array = np.asarray(X)
    except ValueError:
        raise UserError("The trials in X differ in shape. Cut them all to one length.") from None
    if array.ndim == 0:
        raise UserError(
            f"X cannot be a {type(X).__name__}. Give MNE Epochs, or an array of numbers (trial, "
            "channel, time)."
        )
    if array.ndim != 3:
        raise UserError(
            f"X has the shape {array.shape}. Reshape your data to (trial, channel, time)."
        )
    if np.iscomplexobj(array):
        raise UserError("Complex data not supported. Give real values, in microvolts.")
    return array.astype(np.float64) if array.dtype == object else array


def _encode_labels(y: Any, x_shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Check the labels, and return the sorted classes and each trial's index among them."""
    if y is None:
        raise UserError(
            "Classifier requires y to be passed, but the target y is None. Call fit(X, y) with "
            "one label for each trial."
        )
    y = np.asarray(y)
    if y.shape[1:] == (1,):
        y = column_or_1d(y, warn=True)
    if y.shape != x_shape[:1]:
        raise UserError(
            f"X should be (trial, channel, time) and y (trial,), but they are {x_shape} and "
            f"{y.shape}. Pass exactly one label for each trial."
        )
    check_classification_targets(y)
    classes, indices = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise UserError(
            "Training needs two classes or more, but y has only one class. Add trials of another "
            "class."
        )
    return classes, indices


def _cut_trials(
    recording: Recording,
    channels: Sequence[str] | None,
    classes: tuple[str, ...],
    y: np.ndarray,
    config: Config,
) -> Trials:
    """Filter and crop the caller's trials, and return them as one session of one subject.

    `y` is each trial's index in `classes`. If any trial has to be dropped, this raises a UserError.
    """
    names = recording.channels if channels is None else tuple(map(str, channels))
    tmin = recording.start
    if config.earliest_tmin is not None:  # This setting is a lower limit on `tmin`.
        tmin = max(tmin, config.earliest_tmin)
    selection = Selection(tmin=tmin, tmax=config.data.tmax, resample=config.data.resample)
    filter_steps = config.preprocess.steps_before_cutting  # such as a band-pass filter
    # `recording` already consists of trials, so `cut` only filters, crops and resamples each one.
    cut_result = cut(recording, names, filter_steps, selection)
    has_dropped_trials = len(cut_result.x) < len(y)
    if has_dropped_trials:
        what_is_wrong = cut_result.notes[0]  # The notes on unusable trials come first.
        raise UserError(what_is_wrong)
    for note in cut_result.notes:
        log.warning(note)
    # A split never separates trials of the same group. Here each trial is a group of its own.
    numbers = np.arange(len(y))
    table = pd.DataFrame({"trial": numbers, "group": numbers, "label": np.array(classes)[y]})
    # Every table of trials has these columns. `official_test` marks a data set's own test trials.
    table = table.assign(subject="1", session="1", run="1", official_test=False, onset=np.nan)
    return Trials(
        x=cut_result.x,
        y=y,
        table=table,
        channels=names,
        classes=classes,
        sfreq=cut_result.sfreq,
        tmin=tmin,
        eog=cut_result.eog,
        fingerprints=np.array(cut_result.fingerprints),  # hashes that reveal copies of a trial
    )
