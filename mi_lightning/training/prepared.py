"""This module fits the preprocessing to a fold's training trials, and prepares the model's input.

The preprocessing is applied only to the trials that the model is allowed to see.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_lightning.config.model import members
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_digests
from mi_lightning.data.preprocessing.pipeline import apply_fitted, fit_preprocessing
from mi_lightning.data.preprocessing.step import TrainingTrials
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Predictor
from mi_lightning.training.learnt import seen_data


@dataclass(frozen=True)
class PreparedFold:
    """Copies of the preprocessed trials of one fold. The test labels are not included.

    Attributes:
        config: The run's settings.
        train: The training trials, with their labels and their table.
        val_x: The validation trials, as (trial, channel, time).
        val_y: The class index of each validation trial.
        unlabelled: The test trials' signal if an objective is transductive, and otherwise empty.
        decoder_fields: All fields of the fold's `Decoder` except its model.
    """

    config: Config
    train: TrainingTrials
    val_x: np.ndarray
    val_y: np.ndarray
    unlabelled: np.ndarray
    decoder_fields: dict[str, Any]

    @property
    def shape(self) -> dict[str, Any]:
        """The `n_chans`, `n_times`, `n_outputs` and `sfreq` that a model is built with."""
        _, n_chans, n_times = self.train.x.shape
        sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": len(self.train.classes)}
        return sizes | {"sfreq": self.decoder_fields["sfreq"]}

    @property
    def estimator_arguments(self) -> dict[str, Any]:
        """The sizes, sampling rate, and channel and class names to build an estimator with."""
        names = {"ch_names": list(self.train.channels), "class_names": list(self.train.classes)}
        return self.shape | names

    def decoder(self, model: Predictor) -> Decoder:
        """Return a decoder made of this fold's preprocessing and the fitted `model`."""
        return Decoder(**self.decoder_fields, model=model)


def prepare_fold(config: Config, trials: Trials, fold: Fold) -> PreparedFold:
    """Fit the preprocessing on a fold's training trials, and apply it to the fold's other trials.

    The other trials are the validation trials, and any trials that are used without their labels.

    Args:
        config: The training run's settings.
        trials: All trials of the training run.
        fold: The fold without its test part, as `fold.without_test()` returns it.
    """
    assert not len(fold.test), "fitting takes fold.without_test()"
    train, steps = fit_preprocessing(config.preprocess.steps_after_cutting, trials, fold.train)

    def preprocess(rows: np.ndarray) -> np.ndarray:
        """Apply the fitted steps to the trials at `rows`."""
        if not len(rows):
            return train.x[:0]
        return apply_fitted(np.asarray(trials.x[rows]), steps, trials.sessions(rows))

    decoder_fields = describe_decoder(config, trials, fold, train.notes) | {"steps": steps}
    unlabelled = preprocess(fold.unlabelled) if config.uses_unlabelled else train.x[:0]
    return PreparedFold(
        config, train, preprocess(fold.val), trials.y[fold.val], unlabelled, decoder_fields
    )


def describe_decoder(
    config: Config, trials: Trials, fold: Fold, notes: list[str]
) -> dict[str, Any]:
    """Return the fields of a `Decoder` that describe its input and how it was trained.

    These are all its fields except the two that are fitted: `steps` (the preprocessing) and
    `model`. They are also used to update a decoder that is reused from the cache.

    Args:
        config: The training run's settings.
        trials: All trials of the training run.
        fold: The fold that is fitted.
        notes: The notes from fitting, to store in the decoder.
    """
    model_names = [model["name"] for model in members(config.model)]  # several for an ensemble
    step_names = [step["name"] for step in config.preprocess.steps]
    return {
        "channels": trials.channels,
        "classes": trials.classes,
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        "n_times": trials.x.shape[-1],
        # These steps, such as filters, run on the continuous signal before it is cut into trials.
        "continuous": config.preprocess.steps_before_cutting,
        "adapt": config.adapt,
        "about": {
            "data": config.data.model_dump(mode="json"),
            "model": config.defaults["model"],
            "preprocess": config.preprocess.steps,
            "code": code_digests(model_names + step_names).sources,  # hashes of the user's files
            "transductive": config.transductive,
            "learnt": seen_data(config, trials, fold),  # the trials that the model learnt from
            "notes": notes,
        },
    }
