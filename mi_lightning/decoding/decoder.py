"""Fitted preprocessing and a model. Test scores come from it, so what is scored is deployed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.preprocess import FixedStep, Preprocess
from mi_lightning.data import fitted
from mi_lightning.decoding import predictors, storage
from mi_lightning.errors import UserError


@dataclass(kw_only=True)
class Decoder:
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    sfreq: float
    tmin: float
    n_times: int
    continuous: list[FixedStep]  # applied before trials are cut
    steps: list[fitted.FittedStep] = field(repr=False)  # applied after
    model: predictors.Predictor = field(repr=False)
    about: dict[str, Any] = field(repr=False)  # its `data` config, and how it was trained

    def preprocess_cut(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """The model's input, for trials that have been through the `continuous` steps."""
        for step in self.steps:
            x = step(x, sessions)
        return x

    def decode_cut(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """Probabilities (trial, class), for trials that are through the `continuous` steps."""
        return self.model.predict_proba(self.preprocess_cut(x, sessions))

    def save(self, path: str | Path) -> None:
        state = vars(self) | {
            "continuous": [step.model_dump() for step in self.continuous],
            "steps": [fitted.to_state(step) for step in self.steps],
            "model": predictors.to_state(self.model),
        }
        storage.save("decoder", storage.to_tensors(state), Path(path))

    @classmethod
    def load(cls, path: str | Path, *, trust_code: bool | str = False) -> "Decoder":
        """`trust_code` allows importing a user's own network: any class, or the one it names."""
        state = storage.to_arrays(storage.load("decoder", Path(path)))
        try:
            return cls(
                channels=tuple(state["channels"]),
                classes=tuple(state["classes"]),
                sfreq=state["sfreq"],
                tmin=state["tmin"],
                n_times=state["n_times"],
                continuous=Preprocess(steps=state["continuous"]).continuous,
                steps=[fitted.from_state(step) for step in state["steps"]],
                model=predictors.from_state(state["model"], trust_code),
                about=state["about"],
            )
        except UserError:
            raise
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise UserError(f"{path} is damaged: its parts do not fit together.") from error
