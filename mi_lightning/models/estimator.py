"""This module builds, seeds, fits and stores a user's scikit-learn estimator.

The estimator is stored with skops. A skops file lists the classes that it needs, so they can be
checked before any of them is imported. skops itself is imported only inside functions, because it
loads all of scikit-learn.
"""

import io
import random
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model
from mi_lightning.config.registry import (
    ESTIMATORS,
    class_and_arguments,
    is_trusted,
    split_import_path,
)
from mi_lightning.config.user_code import current_source_digests
from mi_lightning.errors import UserError, format_list

_N_CHECKED_TRIALS = 8  # On this many trials, the stored estimator must agree with the fitted one.
_PROBABILITY_TOLERANCE = 1e-4  # This allows for rounding error in float32.
# A user who trusts an estimator need not name the classes that it takes from these libraries.
_TRUSTED_LIBRARIES = ("sklearn.", "pyriemann.", "mne.decoding.")
_INPUT_ADVICE = (
    "The estimator must accept an array (trial, channel, time), and the labels 0, 1, 2 and so on."
)
_STORAGE_ADVICE = (
    "Define the estimator's functions and classes at the top level of a module, and use no lambda. "
    "The estimator must keep its fitted values in its own attributes, as numbers, arrays or other "
    "estimators."
)


@dataclass(frozen=True)
class FittedEstimator:
    """A user's fitted scikit-learn estimator, as it is stored in a `Decoder`.

    Attributes:
        name: The import path of the class or function that made the estimator.
        n_outputs: The number of classes.
        estimator: The fitted scikit-learn estimator.
        stored: The same estimator as the bytes of a skops file.
    """

    name: str
    n_outputs: int
    estimator: Any
    stored: bytes = field(repr=False)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) of preprocessed trials (trial, channel, time)."""
        if len(x) == 0:
            return np.zeros((0, self.n_outputs))
        with _as_user_error(f"The estimator {self.name} cannot predict these trials"):
            return _probabilities(self.estimator, x, self.n_outputs)

    @property
    def n_parameters(self) -> int:
        """The number of floating-point values in the estimator's arrays."""
        count = 0
        with zipfile.ZipFile(io.BytesIO(self.stored)) as archive:
            for name in archive.namelist():
                if name.endswith(".npy"):
                    array = np.load(io.BytesIO(archive.read(name)))
                    if array.dtype.kind == "f":
                        count += array.size
        return count

    def notes(self) -> list[str]:
        """Return one note for the user if the estimator lacks `predict_proba`, or else []."""
        if hasattr(self.estimator, "predict_proba"):
            return []
        if hasattr(self.estimator, "decision_function"):
            substitute = "a softmax of its decision_function"
        else:
            substitute = "0 or 1"
        return [
            f"The estimator {self.name} has no predict_proba method, so the reported probabilities "
            f"are {substitute}. These values do not show how often a prediction is correct. If you "
            "need real probabilities, wrap the classifier in scikit-learn's CalibratedClassifierCV."
        ]

    def state(self) -> dict[str, Any]:
        """Return the dict that is saved in a decoder file for this estimator.

        Its entry "skops" is the fitted estimator, converted to bytes by the library skops.
        """
        skops_file = np.frombuffer(self.stored, np.uint8)
        return {"name": self.name, "n_outputs": self.n_outputs, "skops": skops_file}

    @classmethod
    def from_state(cls, state: dict[str, Any], trust_code: bool | Sequence[str]) -> Self:
        """Load an estimator from a decoder file, if the user trusts all the code that it needs.

        The estimator was saved with skops, a safer alternative to pickle. skops can list the
        classes and functions that a file needs before it imports any of them.

        Args:
            state: The result of the `state` method.
            trust_code: True to trust any code, or the import paths to trust. These must include
                the estimator's own path.

        Raises:
            UserError: If some of the code is not trusted, or the estimator cannot be loaded.
        """
        name = state["name"]
        stored = state["skops"].tobytes()
        if not is_import_path(name):
            raise ValueError(
                "The name of the scikit-learn estimator in this decoder file is not an import "
                "path, such as my_module.MyEstimator. Use a copy of the file that has not been "
                "edited, or train the model again"
            )
        if not is_trusted(name, trust_code):
            raise UserError(
                f"This decoder's model is the estimator '{name}', and loading it would import and "
                "run that code. If you trust it, pass --trust-code (in Python, trust_code=True)."
            )
        from skops.io import get_untrusted_types, loads

        digest_by_module = current_source_digests([name])  # This imports the user's code.
        estimator_modules = set(digest_by_module)  # the user's own modules that the estimator uses
        with _as_user_error(
            f"The decoder file contains the fitted estimator {name}, but that part cannot be read",
            advice="The file may be damaged. Use another copy of it, or train the model again.",
        ):
            needed = get_untrusted_types(data=stored)
        untrusted = [
            path
            for path in needed
            if not is_trusted(path, trust_code)
            and not _is_implicitly_trusted(path, estimator_modules)
        ]
        if untrusted:
            raise UserError(
                f"Besides the estimator {name}, loading this decoder would import and run "
                f"{format_list(untrusted)}. If you trust that code too, add it to the list that "
                "you pass as the argument trust_code, and keep the estimator in that list. Or pass "
                "trust_code=True to trust all code."
            )
        with _as_user_error(
            f"The fitted estimator {name} cannot be loaded from the decoder file",
            advice="Check that you can import the modules and libraries that training used.",
        ):
            return cls(name, int(state["n_outputs"]), loads(stored, trusted=needed), stored)


def build_estimator(model: Model, data_info: dict[str, Any]) -> Any:
    """Build a new, unfitted estimator by calling the user's Python class or function.

    Args:
        model: The import path, under the key `name`, and the arguments from the config.
        data_info: Facts about the data, such as `sfreq`. Each is passed to the class or function
            only if that has a parameter of the same name.

    Raises:
        UserError: If the result is not an estimator, or cannot be copied.
    """
    name, arguments = class_and_arguments(model)
    estimator = ESTIMATORS.build(name, arguments, **data_info)
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise UserError(
            f"Calling {name} gives {type(estimator).__name__}, but it must return a scikit-learn "
            "estimator: an object with the methods fit and predict. To use a torch module instead, "
            "set model to the import path of the module's class."
        )
    # The user's function may return the same object on every call. The copy ensures that what is
    # learnt in one fold cannot reach another fold.
    with _as_user_error(f"The estimator {name} cannot be copied", _STORAGE_ADVICE):
        return deepcopy(estimator)


def fit_estimator(
    model: Model, x: np.ndarray, y: np.ndarray, data_info: dict[str, Any], seed: int
) -> FittedEstimator:
    """Fit a user's estimator, and check that a stored and reloaded copy predicts the same.

    Args:
        model: The import path, under the key `name`, and the arguments from the config.
        x: The preprocessed training trials, (trial, channel, time).
        y: The index of each trial's class, (trial,).
        data_info: Facts about the data, such as `sfreq`, for the estimator's constructor. They must
            include `n_outputs`, the number of classes.
        seed: The seed for each `random_state` that is None, and for the global generators.

    Returns:
        The reloaded copy of the fitted estimator.

    Raises:
        UserError: If the estimator fails or cannot be stored, or if its prediction for one trial
            depends on the other trials in the batch.
    """
    from skops.io import dumps, get_untrusted_types, loads

    name = model["name"]
    n_outputs = data_info["n_outputs"]
    with _seeded_global_generators(seed):
        estimator = build_estimator(model, data_info)
        with _as_user_error(f"The estimator {name} cannot be fitted", _INPUT_ADVICE):
            _seed_random_states(estimator, seed)
            estimator.fit(_float64_copy(x), y.copy())
    with _as_user_error(f"The fitted estimator {name} cannot be stored in a file", _STORAGE_ADVICE):
        stored = dumps(estimator, compression=zipfile.ZIP_DEFLATED, compresslevel=1)
        restored = loads(stored, trusted=get_untrusted_types(data=stored))

    sample = x[:_N_CHECKED_TRIALS]
    with _as_user_error(f"The estimator {name} was fitted, but it cannot predict"):
        before_storing = _probabilities(estimator, sample, n_outputs)
    with _as_user_error(
        f"The estimator {name} can predict after it is fitted, but a copy that was saved and "
        "loaded again cannot. Saving has probably lost a part of the estimator",
        _STORAGE_ADVICE,
    ):
        after_storing = _probabilities(restored, sample, n_outputs)
    if not np.allclose(after_storing, before_storing, rtol=0, atol=_PROBABILITY_TOLERANCE):
        raise UserError(
            f"The estimator {name} gives other outputs after it is stored and reloaded, so the "
            "saved model would differ from the fitted one. Check that the estimator uses no random "
            f"numbers when it predicts. {_STORAGE_ADVICE}"
        )
    fitted = FittedEstimator(name, n_outputs, restored, stored)
    _check_trials_are_independent(fitted, sample, before_storing)
    return fitted


def _check_trials_are_independent(
    fitted: FittedEstimator, x: np.ndarray, in_batch: np.ndarray
) -> None:
    """Raise a UserError if the prediction for one trial depends on the other trials in the batch.

    `in_batch` contains the probabilities from predicting all trials of `x` together. The first two
    trials are predicted again, one at a time, and compared. An estimator that fails this check
    would learn from the test trials, and the results would not be marked to show that.
    """
    alone = np.concatenate([fitted.predict_proba(trial[None]) for trial in x[:2]])
    if not np.allclose(alone, in_batch[:2], rtol=0, atol=_PROBABILITY_TOLERANCE):
        raise UserError(
            f"With the estimator {fitted.name}, the prediction for one trial depends on the other "
            "trials in the same batch. So the estimator would learn from the test trials, and the "
            "results would not say so. Disable the option that causes this, such as pyRiemann's "
            "tsupdate=True. To adapt to the test data in an allowed way, set adapt=causal or "
            "preprocess=align_causal. These use only earlier test trials, and the results then "
            "say so."
        )


def fixed_seeds(estimator: Any) -> list[str]:
    """Return the names of the estimator's `random_state` parameters that the user has set.

    These parameters keep their values, so the run's seed does not affect them.
    """
    return [name for name, value in _random_states(estimator).items() if value is not None]


def _random_states(estimator: Any) -> dict[str, Any]:
    """Return the `random_state` parameters of the estimator and of the estimators inside it.

    For a pipeline with an SVC, the result is like {"svc__random_state": None}.
    """
    if not hasattr(estimator, "get_params"):
        return {}
    return {
        name: value
        for name, value in estimator.get_params().items()
        if name == "random_state" or name.endswith("__random_state")
    }


def _seed_random_states(estimator: Any, seed: int) -> None:
    """Set each `random_state` that is None to a different number, which is derived from `seed`."""
    generator = np.random.default_rng(seed)
    for name, value in sorted(_random_states(estimator).items()):
        if value is None:
            estimator.set_params(**{name: int(generator.integers(2**31))})


@contextmanager
def _seeded_global_generators(seed: int) -> Iterator[None]:
    """Seed NumPy's and Python's global generators inside a `with` block, and then restore them.

    Some parts of an estimator draw from these generators, as `KFold(shuffle=True)` does.
    """
    numpy_state, python_state = np.random.get_state(), random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _float64_copy(x: np.ndarray) -> np.ndarray:
    """Return a float64 copy of the trials.

    MNE and pyRiemann need float64. The copy protects `x` from an estimator that changes its input.
    """
    return np.array(x, dtype=np.float64)


def _probabilities(estimator: Any, x: np.ndarray, n_outputs: int) -> np.ndarray:
    """Return the estimator's probabilities (trial, class) for `x`, and check that they are valid.

    A class that was missing from the training trials gets a column of zeros.
    """
    seen_classes = np.asarray(getattr(estimator, "classes_", range(n_outputs))).astype(int)
    if hasattr(estimator, "predict_proba"):
        predicted = np.asarray(estimator.predict_proba(_float64_copy(x)), dtype=float)
    else:
        predicted = _substitute_probabilities(estimator, x, seen_classes)
    expected_shape = (len(x), len(seen_classes))
    if predicted.shape != expected_shape:
        raise ValueError(
            f"The estimator's probabilities have shape {predicted.shape}, but must have "
            f"{expected_shape}: a row for each trial and a column for each class"
        )
    if not ((predicted >= 0).all() and np.allclose(predicted.sum(axis=1), 1, atol=1e-3)):
        raise ValueError(
            "The estimator's probabilities are NaN or negative, or do not sum to one in each "
            "trial. Check what its predict_proba method returns"
        )
    probabilities = np.zeros((len(x), n_outputs))
    probabilities[:, seen_classes] = predicted
    return probabilities


def _substitute_probabilities(estimator: Any, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Compute substitute probabilities (trial, class) for an estimator without `predict_proba`.

    They are the softmax of `decision_function`. If that method is missing too, the predicted class
    gets 1 and the other classes get 0. In both cases, the class that `predict` returns gets the
    highest probability.
    """
    is_predicted = np.reshape(estimator.predict(_float64_copy(x)), (len(x), 1)) == classes
    if not is_predicted.any(axis=1).all():
        raise ValueError(
            "The estimator's predict method returns values that are not class labels. Use a "
            "classifier, not a regressor"
        )
    if not hasattr(estimator, "decision_function"):
        return is_predicted.astype(float)
    scores = np.array(estimator.decision_function(_float64_copy(x)), dtype=float)
    if scores.ndim == 1:  # With two classes, the only score is that of the second class.
        scores = np.column_stack([np.zeros(len(x)), scores])
    if scores.shape != is_predicted.shape:
        raise ValueError(
            "The estimator's decision_function does not give one score for each class. Make it "
            "return the shape (trials, classes), or add a predict_proba method"
        )
    # An SVC predicts by a vote, and the winner may not have the highest score. Give it that score.
    scores[is_predicted] = scores.max(axis=1) + 1e-9
    return softmax(scores, axis=1)


def _is_implicitly_trusted(import_path: str, estimator_modules: set[str]) -> bool:
    """Return whether loading a saved estimator may run the code at `import_path` without asking.

    Loading runs code, so the user must allow the estimator itself. That permission also covers the
    classes of scikit-learn, pyRiemann and `mne.decoding`, and everything in `estimator_modules`,
    which are the user's own modules that the estimator uses. This check imports nothing: it looks
    only in modules that are already loaded.
    """
    module_name, name = split_import_path(import_path)
    definition = vars(sys.modules[module_name]).get(name) if module_name in sys.modules else None
    defined_in = str(getattr(definition, "__module__", ""))
    is_library_class = isinstance(definition, type) and defined_in.startswith(_TRUSTED_LIBRARIES)
    return is_library_class or defined_in in estimator_modules


@contextmanager
def _as_user_error(failure: str, advice: str = "") -> Iterator[None]:
    """Turn any exception inside a `with` block into a UserError.

    The message is "<failure>. The error was: <the exception>. <advice>". The block runs the user's
    code, so an exception there means bad input and not a bug in this package.
    """
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        raise UserError(f"{failure}. The error was: {cause}. {advice}".strip()) from error
