"""Builds steps from a config, fits them to a fold, applies them, and stores them."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from mi_lightning.config.catalog import is_import_path, short_name
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.registry import STEPS, class_and_arguments, require_trust
from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials, parts_of
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

_CHECKED_TRIALS = 16


def build_step(spec: StepSettings, sfreq: float, channels: Sequence[str]) -> Step:
    name, arguments = class_and_arguments(spec)
    if not is_import_path(name):
        arguments = STEPS.complete(name, arguments, f"preprocess.{name}")
    step = STEPS.build(name, arguments, sfreq=sfreq, ch_names=tuple(channels))
    step.recipe = {"step": spec, "sfreq": sfreq, "channels": channels, "learnt": {}}
    step.transductive = bool(spec.get("transductive"))  # the key that marks a run
    return step


def build_steps(specs: Sequence[StepSettings], sfreq: float, channels: Sequence[str]) -> list[Step]:
    return [build_step(spec, sfreq, channels) for spec in specs]


def apply_fixed(x: np.ndarray, steps: Sequence[Step]) -> np.ndarray:
    """Steps that learn nothing, on trials or on a continuous signal, at its own precision."""
    for step in steps:
        before, x = x.shape, step.checked(x)
        if x.shape != before:
            raise UserError(
                f"{type(step).__name__} changes the number of channels, so it must come after a "
                "step that learns, such as zscore."
            )
    return x


def apply_fitted(
    x: np.ndarray, steps: Sequence[Step], sessions: np.ndarray | None = None
) -> np.ndarray:
    for step in steps:
        x = step(x, sessions)
    return x


def fit_preprocessing(
    specs: Sequence[StepSettings], trials: Trials, train: np.ndarray
) -> tuple[TrainingTrials, list[Step]]:
    """It is given a fold's training trials and no others."""
    eog = None if trials.eog is None else np.asarray(trials.eog[train])
    parts = np.asarray(trials.x[train]), trials.y[train], trials.table.iloc[train], eog
    training, fitted = TrainingTrials(*parts, trials.channels, trials.classes), []
    mixing: np.ndarray | None = np.eye(len(trials.channels))
    for spec in specs:
        step = build_step(spec, trials.sfreq, training.channels)
        before = dict(vars(step))
        sample = training.x[:_CHECKED_TRIALS].copy() if is_own(step) else None
        result = step.learn(training)
        step.recipe["learnt"] = _learnt(step, before) if result is step else {}
        if sample is not None and result is step and not step.training_only:
            _check_restored(step, sample)
        fitted += [] if step.training_only else [result]
        if isinstance(step, Filter) and training.eog is not None:
            training.eog = step.in_chunks(training.eog)
        if step.replaces_channels or training.x.shape[1] != len(training.channels):
            prefix = short_name(spec["name"]).upper()
            training.channels = tuple(f"{prefix}{i + 1}" for i in range(training.x.shape[1]))
        if result is not step and type(result) is not SpatialMap:
            raise UserError(
                f"{spec['name']}.fit must set attributes, and return itself or nothing."
            )
        is_linear = type(step).learn is Step.learn and type(result) is SpatialMap
        mixing = vars(result)["matrix"] @ mixing if is_linear and mixing is not None else None
    training.mixing = mixing
    return training, fitted


def _learnt(step: Step, before: dict[str, Any]) -> dict[str, Any]:
    """The attributes that fitting set, or may have changed in place."""
    learnt = {}
    for key, value in vars(step).items():
        is_new = key not in before or value is not before[key]
        if key != "recipe" and (is_new or isinstance(value, np.ndarray | list | dict)):
            if _is_storable(value):
                learnt[key] = value
            elif is_new:
                raise UserError(
                    f"{type(step).__name__}.fit sets {key} to a {type(value).__name__}. A decoder "
                    "holds only numbers, text and arrays of numbers, and lists and dicts of those."
                )
    return learnt


def _check_restored(step: Step, sample: np.ndarray) -> None:
    """A step may keep what it learns where no decoder can, such as in an estimator of its own."""
    try:
        restored = from_state(_as_stored(to_state(step)), trust_code=True)(sample)
        is_same = np.allclose(restored, step(sample), rtol=1e-4, atol=1e-6, equal_nan=True)
    except Exception:  # the fitted step has worked, so this one lacks something
        is_same = False
    if not is_same:
        raise UserError(
            f"{type(step).__name__} gives other results when it is restored from a decoder. Keep "
            "all that `fit` learns in attributes that hold numbers, text or arrays of numbers, or "
            "lists and dicts of those, and draw no random numbers in `transform`."
        )


def _as_stored(value: Any) -> Any:
    """A copy, with lists in place of tuples, as a decoder's file gives it back."""
    if isinstance(value, dict):
        return {key: _as_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_stored(item) for item in value]
    return deepcopy(value)


def _is_storable(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_storable, value.items() if isinstance(value, dict) else value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, int | float | str | None)


def held_out_notes(
    specs: Sequence[StepSettings], fitted: Sequence[Step], trials: Trials, test: np.ndarray
) -> list[str]:
    """What the steps have to say of the test sessions."""
    kept = [spec for spec in specs if not STEPS.find(spec["name"]).training_only]
    reviewers = {
        position: build_step(spec, trials.sfreq, trials.channels)
        for position, spec in enumerate(kept)
        if STEPS.find(spec["name"]).review is not Step.review
    }
    notes = []
    for session, at in (
        parts_of(trials.table.iloc[test], "subject", "session").items() if reviewers else ()
    ):
        x = np.asarray(trials.x[test[at]])
        for position, step in enumerate(fitted[: max(reviewers) + 1]):
            before, x = x, step(x)
            notes += reviewers[position].review(before, x, session) if position in reviewers else []
    return notes


def is_own(step: Step) -> bool:
    """Whether it is a user's code, which may do anything."""
    return type(step) is not SpatialMap and is_import_path(step.recipe["step"]["name"])


def to_state(step: Step) -> dict[str, Any]:
    if isinstance(step, SpatialMap) and not is_own(step):
        return {"kind": "spatial_map", "matrix": step.matrix, "offset": step.offset}
    return {"kind": "step", **step.recipe}


def from_state(state: dict[str, Any], trust_code: bool | Sequence[str] = False) -> Step:
    if state["kind"] == "spatial_map":
        return SpatialMap(state["matrix"], state["offset"])
    if state["kind"] == "session_whitening":  # of format 1, as is "trial_filter"
        spec = {"name": "align", "transductive": True, "floor": state.get("floor", 0)}
        return build_step(spec, 1, ())
    require_trust(state["step"]["name"], trust_code, "This decoder's preprocessing has")
    step = build_step(state["step"], state["sfreq"], state["channels"])
    step.recipe["learnt"] = state.get("learnt", {})
    vars(step).update(step.recipe["learnt"])
    return step
