"""Fitted preprocessing and a model. Test scores come from it, so what is scored is deployed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mi_lightning.config.preprocess import FixedStep, Preprocess
from mi_lightning.data import fitted
from mi_lightning.decoding import predictors, storage
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    import pandas as pd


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

    @property
    def seconds(self) -> float:
        return self.n_times / self.sfreq

    @property
    def aligns_sessions(self) -> bool:
        """Whether a trial's result depends on the other trials that come with it."""
        return any(isinstance(step, fitted.BySession) for step in self.steps)

    def predict_table(self, source: Any, **data: Any) -> "pd.DataFrame":
        """A row for each trial: where it is, its label if known, `predicted` and `p_<class>`.

        `source` is a path, MNE Epochs or Raw, or an array (trial, channel, time) in microvolts.
        `data` takes keys of the `data` config, such as `channels`, `sfreq` and `events`.
        """
        from mi_lightning.decoding.trials import decode

        return decode(self, source, data)

    def predict_proba(self, source: Any, **data: Any) -> np.ndarray:
        """Probabilities (trial, class), in the order of `classes`. See `predict_table`."""
        table = self.predict_table(source, **data)
        return table[[f"p_{name}" for name in self.classes]].to_numpy(copy=True)

    def predict(self, source: Any, **data: Any) -> np.ndarray:
        """Each trial's class name. See `predict_table`."""
        return np.array(self.classes)[self.predict_proba(source, **data).argmax(1)]

    def require_single_trials(self, use: str) -> None:
        if self.aligns_sessions:
            raise UserError(
                f"This decoder adapts to a whole session's trials, so it cannot be {use}. Use "
                "`predict`, or train with no transductive step, as with align."
            )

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
        path = locate(path)
        try:
            state = storage.to_arrays(storage.load("decoder", path))
            decoder = cls(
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
            decoder._check_sizes()
        except UserError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise UserError(f"{path} is damaged: its parts do not fit together.") from error
        return decoder

    def _check_sizes(self) -> None:
        x = np.zeros((len(self.channels), 1))
        for step in self.steps:
            x = step(x) if isinstance(step, fitted.SpatialMap) else x
        sizes = {"n_chans": len(x), "n_times": self.n_times, "n_outputs": len(self.classes)}
        fits = all(n.arguments.items() >= sizes.items() for n in predictors.networks(self.model))
        if not (fits and self.sfreq > 0 and self.n_times > 0 and self.about["data"]["source"]):
            raise ValueError


def locate(path: str | Path) -> Path:
    """A folder stands for the one decoder in it."""
    path = Path(path).expanduser()
    if not path.is_dir():
        return path
    found = sorted(path.rglob("decoder.pt"))
    if not found:
        raise UserError(f"{path} holds no decoder.pt. Give a decoder, or a finished run's folder.")
    if len(found) > 1:
        raise UserError(
            f"{path} holds {len(found)} decoders. Choose one, or train a single one with "
            f"protocol=final: {listing(found, 10)}"
        )
    return found[0]
