"""Fitted preprocessing and a model. Test scores come from it, so what is scored is deployed."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mi_lightning.config.adapt import Adapt
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.presets import STARTER
from mi_lightning.config.registry import require_trust
from mi_lightning.config.user_code import current_sources, edited_modules
from mi_lightning.data.preprocessing import pipeline
from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.decoding import migration, predictors, storage
from mi_lightning.decoding.adaptation import Session
from mi_lightning.decoding.predictors import Predictor
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Decoder:
    """A fit's preprocessing and model, which turn a recording into class probabilities.

    Open one with `Decoder.load`, and use `predict`, `predict_proba` or `predict_table`. The methods
    whose names end in `_cut` take trials that have already been through the `continuous` steps.
    """

    channels: tuple[str, ...]
    classes: tuple[str, ...]
    sfreq: float
    tmin: float
    n_times: int
    continuous: list[StepSettings]  # applied before trials are cut
    steps: list[Step] = field(repr=False)  # applied after
    model: Predictor = field(repr=False)
    about: dict[str, Any] = field(repr=False)  # its `data` config, and how it was trained
    adapt: Adapt | None = None

    @property
    def seconds(self) -> float:
        return self.n_times / self.sfreq

    @property
    def rest(self) -> str | None:
        """The class that `data.rest` named in training. A stream never sends it as a command."""
        return self.about["data"].get("rest")

    @property
    def aligns_sessions(self) -> bool:
        """Whether a trial's result depends on all the trials that come with it."""
        return any(step.transductive for step in self.steps)

    @property
    def follows_sessions(self) -> bool:
        """Whether its preprocessing of a trial depends on the session's earlier trials."""
        return any(isinstance(step, AlignCausal) for step in self.steps)

    @property
    def remembers_trials(self) -> bool:
        """Whether a trial's result depends on other trials in any way."""
        return self.aligns_sessions or self.follows_sessions or bool(self.adapt)

    def require_single_trials(self, use: str) -> None:
        if self.aligns_sessions:
            raise UserError(
                f"This decoder adapts to a whole session's trials, so it cannot be {use}. Use "
                "`predict`, or train with no transductive step, as with align."
            )

    def preprocess_cut(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """The model's input, for trials that have been through the `continuous` steps."""
        return pipeline.apply_fitted(x, self.steps, sessions)

    def decode_cut(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """Probabilities (trial, class), for trials that are through the `continuous` steps.

        To a decoder that adapts, they are in order of time, and of one session unless told.
        """
        x = self.preprocess_cut(x, sessions)
        probabilities = self.model.predict_proba(x)
        if settings := self.adapt:
            states: dict[int, Session] = defaultdict(lambda: Session(settings))
            for row, session in enumerate([0] * len(x) if sessions is None else sessions):
                probabilities[row] = states[session].correct(x[row], probabilities[row])
        return probabilities

    def continuous_steps(self, sfreq: float | None = None) -> list[Step]:
        return pipeline.build_steps(self.continuous, sfreq or self.sfreq, self.channels)

    def predict_table(self, source: Any, **data: Any) -> "pd.DataFrame":
        """A row for each trial: where it is, its label if known, `predicted` and `p_<class>`.

        `source` is a path, MNE Epochs or Raw, or an array (trial, channel, time) in microvolts.
        `data` takes keys of the `data` config, such as `channels`, `sfreq` and `events`.
        """
        from mi_lightning.decoding.offline import decode

        return decode(self, source, data)

    def predict_proba(self, source: Any, **data: Any) -> np.ndarray:
        """Probabilities (trial, class), in the order of `classes`. See `predict_table`."""
        table = self.predict_table(source, **data)
        return table[[f"p_{name}" for name in self.classes]].to_numpy(copy=True)

    def predict(self, source: Any, **data: Any) -> np.ndarray:
        """Each trial's class name. See `predict_table`."""
        return np.array(self.classes)[self.predict_proba(source, **data).argmax(1)]

    def save(self, path: str | Path) -> None:
        state = vars(self) | {
            "steps": [pipeline.to_state(step) for step in self.steps],
            "model": predictors.to_state(self.model),
            "adapt": self.adapt and self.adapt.model_dump(),
        }
        storage.save_arrays("decoder", state, Path(path))

    @classmethod
    def load(cls, path: str | Path, *, trust_code: bool | Sequence[str] = False) -> "Decoder":
        """`trust_code` allows importing a user's own classes: any, or those that it names."""
        path = find_decoder_file(path)
        try:
            state = storage.load_arrays("decoder", path)
            migration.upgrade(state, trust_code)
            for step in state["continuous"]:
                require_trust(step["name"], trust_code, "This decoder's preprocessing has")
            decoder = cls(
                channels=tuple(state["channels"]),
                classes=tuple(state["classes"]),
                sfreq=state["sfreq"],
                tmin=state["tmin"],
                n_times=state["n_times"],
                continuous=state["continuous"],
                steps=[pipeline.from_state(step, trust_code) for step in state["steps"]],
                model=predictors.from_state(state["model"], trust_code),
                about=state["about"],
                adapt=Adapt(**state["adapt"]) if state.get("adapt") else None,
            )
            decoder._check_sizes()
        except UserError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise UserError(f"{path} is damaged: its parts do not fit together.") from error
        decoder._note_edited_code()
        return decoder

    def _note_edited_code(self) -> None:
        """The file holds the weights, but a user's classes come from their modules as they are."""
        names = [step["name"] for step in self.continuous]
        names += [step.recipe["step"]["name"] for step in self.steps if pipeline.is_own(step)]
        names += predictors.class_names(self.model)
        if edited := edited_modules(self.about.get("code", {}), current_sources(set(names))):
            log.warning(
                f"The module {listing(edited)} has been edited since this decoder was trained, so "
                "its predictions may differ from those that were scored."
            )

    def _check_sizes(self) -> None:
        sizes = {"n_times": self.n_times, "n_outputs": len(self.classes)}
        if not any(map(pipeline.is_own, self.steps)):  # those may give any number of channels
            maps = [step for step in self.steps if isinstance(step, SpatialMap)]
            sizes["n_chans"] = len(pipeline.apply_fitted(np.zeros((len(self.channels), 1)), maps))
        fits = all(n.arguments.items() >= sizes.items() for n in predictors.networks(self.model))
        if not (fits and self.sfreq > 0 and self.n_times > 0 and self.about["data"]["source"]):
            raise ValueError


def find_decoder_file(path: str | Path) -> Path:
    """A folder stands for the one decoder in it, and the word `starter` for the shipped one."""
    path = Path(path).expanduser()
    if path == Path("starter"):
        if not (path.is_file() or any(path.rglob("decoder.pt"))):
            return STARTER
        log.warning("`starter` means your own decoder of that name here, not the shipped one.")
    if not path.is_dir():
        return path
    # A run keeps its pre-trainings and a search's fits apart from its folds' own decoders.
    workspaces = {file.with_name("fits") for file in path.rglob("run.json")}
    found = sorted(file for file in path.rglob("decoder.pt") if workspaces.isdisjoint(file.parents))
    if not found:
        raise UserError(f"{path} holds no decoder.pt. Give a decoder, or a finished run's folder.")
    if len(found) > 1:
        raise UserError(
            f"{path} holds {len(found)} decoders. Choose one, or train a single one with "
            f"protocol=final: {listing(found, 10)}"
        )
    return found[0]
