"""Build preprocessing steps from a config, fit them to a fold, apply them, and store them.

Preprocessing has two stages. The leading steps that learn nothing run on the continuous signal,
through `apply_fixed`. The others are fitted to each fold's training trials by `fit_preprocessing`,
and then run on other trials through `apply_fitted`.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from mi_lightning.config.catalog import is_import_path, short_name
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.registry import STEPS, class_and_arguments, require_trust
from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials, rows_by
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

_N_CHECKED_TRIALS = 16  # On this many trials, a user's step must equal its stored copy.


def build_step(spec: StepSettings, sfreq: float, channels: Sequence[str]) -> Step:
    """Create an unfitted preprocessing step from its settings.

    Args:
        spec: The step's `name`, which may be an import path, and its constructor's arguments.
        sfreq: The sampling rate in Hz of the signal that the step will get.
        channels: The names of that signal's channels.
    """
    name, arguments = class_and_arguments(spec)
    if not is_import_path(name):  # For a built-in step, check the arguments and add the defaults.
        arguments = STEPS.complete(name, arguments, key_prefix=f"preprocess.{name}")
    step = STEPS.build(name, arguments, sfreq=sfreq, ch_names=tuple(channels))
    # The recipe is what a saved decoder needs to build the step again. Fitting fills in "learnt".
    step.recipe = {"step": spec, "sfreq": sfreq, "channels": channels, "learnt": {}}
    # A transductive step may adapt to the unlabelled test trials. Reports read this setting from
    # the config, so the config overrides any value that the step's class has set.
    step.transductive = bool(spec.get("transductive"))
    return step


def build_steps(specs: Sequence[StepSettings], sfreq: float, channels: Sequence[str]) -> list[Step]:
    """Create an unfitted preprocessing step from each dict of settings in `specs`."""
    return [build_step(spec, sfreq, channels) for spec in specs]


def apply_fixed(x: np.ndarray, steps: Sequence[Step]) -> np.ndarray:
    """Apply preprocessing steps that learn nothing, such as filters, in order.

    Args:
        x: A continuous signal (channel, time), or trials (trial, channel, time).
        steps: The steps to apply.

    Returns:
        An array of the same shape as `x`. It is not converted to float32, so no precision is lost.

    Raises:
        UserError: If a step changes the shape.
    """
    for step in steps:
        shape = x.shape
        x = step.checked(x)
        if x.shape != shape:
            raise UserError(
                f"The preprocessing step {type(step).__name__} changes the number of channels, "
                "which is not allowed before the signal is cut into trials. The signal is cut just "
                "before the first step that learns from data, such as zscore. In the preprocess "
                f"list, move {type(step).__name__} after such a step."
            )
    return x


def apply_fitted(
    x: np.ndarray, steps: Sequence[Step], sessions: np.ndarray | None = None
) -> np.ndarray:
    """Apply fitted steps to trials, in order.

    Args:
        x: Trials, (trial, channel, time).
        steps: The steps that `fit_preprocessing` returned.
        sessions: A session number for each trial, for steps that adapt to each session. By default,
            all the trials count as one session.

    Returns:
        The preprocessed trials, which may have another number of channels.
    """
    for step in steps:
        x = step(x, sessions)
    return x


def fit_preprocessing(
    specs: Sequence[StepSettings], trials: Trials, train: np.ndarray
) -> tuple[TrainingTrials, list[Step]]:
    """Fit each step in turn to a fold's training trials. No step sees any other trial.

    Args:
        specs: The settings of the steps that run for each fold.
        trials: The whole data set, which is not changed.
        train: The indices of the fold's training trials.

    Returns:
        The preprocessed training trials, and the fitted steps to apply to all other trials. A step
        that only affects training, such as `reject`, is not among the returned steps.

        If the steps together only mix the channels with one matrix, the trials' `mixing` attribute
        is that matrix. Some models use it to avoid computing the covariances again.
    """
    training = TrainingTrials(
        x=np.asarray(trials.x[train]),
        y=trials.y[train],
        table=trials.table.iloc[train],
        eog=None if trials.eog is None else np.asarray(trials.eog[train]),
        channels=trials.channels,
        classes=trials.classes,
    )
    fitted_steps = []
    # This is the product of the steps' matrices. It becomes None at a step that is not one matrix.
    combined_matrix: np.ndarray | None = np.eye(len(trials.channels))
    for spec in specs:
        step = build_step(spec, trials.sfreq, training.channels)
        fitted = _fit_step(step, training)
        if not step.training_only:
            fitted_steps.append(fitted)
        if isinstance(step, Filter) and training.eog is not None:
            training.eog = step.in_chunks(training.eog)
        n_channels = training.x.shape[1]
        if step.replaces_channels or n_channels != len(training.channels):
            # The outputs are no longer electrodes, so they get names such as CSP1 and CSP2.
            prefix = short_name(spec["name"]).upper()
            training.channels = tuple(f"{prefix}{number + 1}" for number in range(n_channels))
        matrix = _matrix_for_all_training_trials(step, fitted)
        if combined_matrix is not None and matrix is not None:
            combined_matrix = matrix @ combined_matrix
        else:
            combined_matrix = None
    training.mixing = combined_matrix
    return training, fitted_steps


def _matrix_for_all_training_trials(step: Step, fitted: Step) -> np.ndarray | None:
    """Return the matrix by which a step multiplied all training trials, or None if there is none.

    Args:
        step: The preprocessing step whose `learn` method has just processed the training trials.
        fitted: The step that `learn` returned for use on other trials. A linear step such as CSP
            returns a `SpatialMap`, which multiplies each trial by one fixed matrix.
    """
    # A step that overrides `learn`, such as `align`, may use another matrix for each session.
    overrides_learn = type(step).learn is not Step.learn
    if type(fitted) is SpatialMap and not overrides_learn:
        return fitted.matrix
    return None


def _fit_step(step: Step, training: TrainingTrials) -> Step:
    """Fit one preprocessing step, apply it to `training`, and check that it can be saved.

    Returns:
        The step to apply to other trials. Usually that is `step` itself. A linear step such as CSP
        returns a `SpatialMap` instead, because one matrix is all that it needs from then on.
    """
    attributes_before = dict(vars(step))
    sample = training.x[:_N_CHECKED_TRIALS].copy() if is_user_step(step) else None
    # By default, `learn` does two things: it calls the step's `fit`, and transforms `training.x`.
    fitted = step.learn(training)
    if fitted is step:
        # A decoder's file stores the step as the dict `recipe`, so add the fitted values there.
        step.recipe["learnt"] = _learnt_attributes(step, attributes_before)
        if sample is not None and not step.training_only:
            _check_can_be_restored(step, sample)
    elif type(fitted) is not SpatialMap:  # No other kind of replacement can be saved.
        step_name = step.recipe["step"]["name"]
        raise UserError(
            f"The fit method of the preprocessing step {step_name} returned another step, which "
            "cannot be saved in a decoder. Change the fit method so that it stores what it learns "
            "in attributes, and returns self or None."
        )
    return fitted


def _learnt_attributes(step: Step, before: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that a step's `fit` has assigned, or may have changed in place.

    Args:
        step: The fitted preprocessing step.
        before: Its attributes before it was fitted.

    Raises:
        UserError: If `fit` assigned a value that cannot be saved in a decoder's file.
    """
    learnt = {}
    for name, value in vars(step).items():
        if name == "recipe":  # This attribute is the dict in which the result will be stored.
            continue
        was_assigned = name not in before or value is not before[name]
        may_have_changed = was_assigned or isinstance(value, np.ndarray | list | dict)
        if may_have_changed and _is_storable(value):
            learnt[name] = value
        elif was_assigned:
            raise UserError(
                f"The fit method of the preprocessing step {type(step).__name__} sets "
                f"self.{name} to an object of the type {type(value).__name__}, which a decoder "
                "cannot store. Store only numbers, text and arrays of numbers, or lists and dicts "
                "that contain these types."
            )
    return learnt


def _check_can_be_restored(step: Step, sample: np.ndarray) -> None:
    """Raise a UserError if a user's step transforms `sample` differently after saving and loading.

    That happens if the step keeps learnt values in an object that is not saved, such as a
    scikit-learn estimator.
    """
    try:
        restored = from_state(_copy_as_stored(to_state(step)), trust_code=True)
        is_same = np.allclose(restored(sample), step(sample), rtol=1e-4, atol=1e-6, equal_nan=True)
    except Exception:  # The fitted step has already worked, so the restored one lacks something.
        is_same = False
    if not is_same:
        raise UserError(
            f"The preprocessing step {type(step).__name__} gives other results when it is restored "
            "from a saved decoder. Store everything that `fit` learns in attributes that are "
            "numbers, text or arrays of numbers, or lists and dicts that contain these types. Do "
            "not draw random numbers in `transform`."
        )


def _copy_as_stored(value: Any) -> Any:
    """Return a deep copy in which tuples have become lists, as they do in a decoder's file."""
    if isinstance(value, dict):
        return {key: _copy_as_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy_as_stored(item) for item in value]
    return deepcopy(value)


def _is_storable(value: Any) -> bool:
    """Return whether a decoder's file can store this value and everything inside it."""
    if isinstance(value, dict):
        return all(_is_storable(key) and _is_storable(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(_is_storable(item) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"  # boolean, integer, unsigned, float or complex
    return isinstance(value, int | float | str | None)


def held_out_notes(
    specs: Sequence[StepSettings], fitted: Sequence[Step], trials: Trials, test: np.ndarray
) -> list[str]:
    """Collect the preprocessing steps' notes on each test session, such as its bad channels.

    Args:
        specs: The settings of the steps that run for each fold.
        fitted: The steps that `fit_preprocessing` returned for those settings.
        trials: The whole data set.
        test: The indices of the fold's test trials.

    Returns:
        The notes of every step that has its own `review` method, which inspects a test session.
    """
    # A step that affects only training is in `specs`, but not in `fitted`. Leave it out here too,
    # so that `fitted_specs[i]` describes `fitted[i]`.
    fitted_specs = [spec for spec in specs if not STEPS.find(spec["name"]).training_only]
    # `fitted[i]` may be only the matrix that a step learnt, without the step's `review` method.
    # So each step that has this method is built again from its settings.
    reviewer_by_position = {}
    for position, spec in enumerate(fitted_specs):
        overrides_review = STEPS.find(spec["name"]).review is not Step.review
        if overrides_review:
            reviewer_by_position[position] = build_step(spec, trials.sfreq, trials.channels)
    if not reviewer_by_position:
        return []
    last_reviewed_position = max(reviewer_by_position.keys())
    steps_to_run = fitted[: last_reviewed_position + 1]
    notes = []
    for session, rows in rows_by(trials.table.iloc[test], "subject", "session").items():
        x = np.asarray(trials.x[test[rows]])
        for position, step in enumerate(steps_to_run):
            transformed = step(x)
            if position in reviewer_by_position:
                notes += reviewer_by_position[position].review(x, transformed, session)
            x = transformed
    return notes


def is_user_step(step: Step) -> bool:
    """Return whether a preprocessing step is a user's Python class, and not a built-in one."""
    if type(step) is SpatialMap:  # The config never names this built-in class, so test it first.
        return False
    name_in_config = step.recipe["step"]["name"]  # such as `zscore`, or a user's `my.Clip`
    return is_import_path(name_in_config)


def to_state(step: Step) -> dict[str, Any]:
    """Return the plain values and arrays from which `from_state` restores a fitted step."""
    if isinstance(step, SpatialMap) and not is_user_step(step):
        return {"kind": "spatial_map", "matrix": step.matrix, "offset": step.offset}
    # `recipe` is a dict of the step's settings, its sampling rate, channels and fitted values.
    return {"kind": "step", **step.recipe}


def from_state(state: dict[str, Any], trust_code: bool | Sequence[str] = False) -> Step:
    """Restore a fitted step from a decoder's file.

    Args:
        state: What `to_state` returned.
        trust_code: Whether a user's Python class may be imported, or a list of the allowed import
            paths.

    Raises:
        UserError: If the step is a user's Python class that is not trusted.
    """
    if state["kind"] == "spatial_map":
        return SpatialMap(state["matrix"], state["offset"])
    if state["kind"] == "session_whitening":  # Files in the old format 1 store `align` like this.
        spec = {"name": "align", "transductive": True, "floor": state.get("floor", 0)}
        return build_step(spec, sfreq=1, channels=())  # `align` needs neither of these.

    # Every other kind of step is built from its settings, and then gets its fitted values back.
    settings = state["step"]
    start_of_error_message = "This decoder's preprocessing has"
    require_trust(settings["name"], trust_code, start_of_error_message)
    step = build_step(settings, state["sfreq"], state["channels"])
    fitted_values = state.get("learnt", {})
    vars(step).update(fitted_values)
    # `recipe` is the dict that is written to the file if the step is saved again.
    step.recipe["learnt"] = fitted_values
    return step
