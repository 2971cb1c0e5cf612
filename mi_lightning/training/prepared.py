"""A fold's trials, preprocessed for a model. It holds copies of those, and no way to the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_lightning.config.model import members
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_of
from mi_lightning.data.preprocessing.pipeline import apply_fitted, fit_preprocessing
from mi_lightning.data.preprocessing.step import TrainingTrials
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Predictor
from mi_lightning.training.learnt import learnt


@dataclass(frozen=True)
class PreparedFold:
    config: Config
    train: TrainingTrials
    val_x: np.ndarray
    val_y: np.ndarray
    unlabelled: np.ndarray
    signal: dict[str, Any]  # all of a Decoder but its model

    @property
    def shape(self) -> dict[str, Any]:
        _, n_chans, n_times = self.train.x.shape
        sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": len(self.train.classes)}
        return sizes | {"sfreq": self.signal["sfreq"]}

    @property
    def names(self) -> dict[str, Any]:
        return {"ch_names": list(self.train.channels), "class_names": list(self.train.classes)}

    def decoder(self, model: Predictor) -> Decoder:
        return Decoder(**self.signal, model=model)


def prepare_fold(config: Config, trials: Trials, fold: Fold) -> PreparedFold:
    assert not len(fold.test), "fitting takes fold.blind()"
    train, steps = fit_preprocessing(config.preprocess.per_fold, trials, fold.train)

    def preprocess(rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return train.x[:0]
        return apply_fitted(np.asarray(trials.x[rows]), steps, trials.sessions(rows))

    signal = describe_decoder(config, trials, fold, train.notes) | {"steps": steps}
    unlabelled = preprocess(fold.unlabelled[: None if config.uses_unlabelled else 0])
    return PreparedFold(config, train, preprocess(fold.val), trials.y[fold.val], unlabelled, signal)


def describe_decoder(
    config: Config, trials: Trials, fold: Fold, notes: list[str]
) -> dict[str, Any]:
    """The fields of a Decoder that are not fitted. A reused fit gets them from its new run."""
    deployed = [part["name"] for part in (*members(config.model), *config.preprocess.steps)]
    return {key: getattr(trials, key) for key in ("channels", "classes", "sfreq", "tmin")} | {
        "n_times": trials.x.shape[-1],
        "continuous": config.preprocess.continuous,
        "adapt": config.adapt,
        "about": {
            "data": config.data.model_dump(mode="json"),
            "model": config.defaults["model"],
            "preprocess": config.preprocess.steps,
            "code": code_of(deployed).sources,
            "transductive": config.transductive,
            "learnt": learnt(config, trials, fold),
            "notes": notes,
        },
    }
