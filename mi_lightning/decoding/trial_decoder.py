"""The part of a Decoder that works on trials once they are cut."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mi_lightning.config.adapt import Adapt
from mi_lightning.config.preprocess import Spec
from mi_lightning.data.preprocessing.pipeline import apply_fitted, build_steps
from mi_lightning.data.preprocessing.step import Step
from mi_lightning.decoding.adaptation import Session
from mi_lightning.decoding.predictors import Predictor
from mi_lightning.errors import UserError


@dataclass(kw_only=True)
class TrialDecoder:
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    sfreq: float
    tmin: float
    n_times: int
    continuous: list[Spec]  # applied before trials are cut
    steps: list[Step] = field(repr=False)  # applied after
    model: Predictor = field(repr=False)
    about: dict[str, Any] = field(repr=False)  # its `data` config, and how it was trained
    adapt: Adapt | None = None

    @property
    def seconds(self) -> float:
        return self.n_times / self.sfreq

    @property
    def aligns_sessions(self) -> bool:
        """Whether a trial's result depends on all the trials that come with it."""
        return any(step.transductive for step in self.steps)

    def require_single_trials(self, use: str) -> None:
        if self.aligns_sessions:
            raise UserError(
                f"This decoder adapts to a whole session's trials, so it cannot be {use}. Use "
                "`predict`, or train with no transductive step, as with align."
            )

    def preprocess_cut(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """The model's input, for trials that have been through the `continuous` steps."""
        return apply_fitted(x, self.steps, sessions)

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
        return build_steps(self.continuous, sfreq or self.sfreq, self.channels)
