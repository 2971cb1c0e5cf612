"""A user's scikit-learn estimator as a model: how it is built, seeded, fitted and stored.

It is stored with skops, whose files list their classes, so that these can be checked before any is
imported. skops is imported late, because it loads all of scikit-learn.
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
from mi_lightning.config.registry import ESTIMATORS, class_and_arguments, is_trusted, split_path
from mi_lightning.config.user_code import current_sources
from mi_lightning.errors import UserError, listing

_CHECKED_TRIALS = 8  # on which the stored estimator must repeat the fitted one
_TOLERANCE = 1e-4  # of a probability; it allows for round-off in float32
_LIBRARIES = ("sklearn.", "pyriemann.", "mne.decoding.")  # their classes need no trust by name
_INPUT = "It is given an array (trial, channel, time), and labels that count the classes from 0."
_HOW_TO_STORE = (
    "Define its functions and classes at the top level of a module, with no lambda. Keep what it "
    "learns in its own attributes, as numbers, arrays or other estimators."
)


@dataclass(frozen=True)
class FittedEstimator:
    """A fitted estimator, as a Decoder holds it."""

    name: str  # the import path of the class or function that gave it
    n_outputs: int
    estimator: Any
    stored: bytes = field(repr=False)  # the same estimator, as a skops file

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """(trial, class) from preprocessed (trial, channel, time)."""
        if not len(x):
            return np.zeros((0, self.n_outputs))
        with _reporting(f"{self.name} cannot predict these trials"):
            return _probabilities(self.estimator, x, self.n_outputs)

    @property
    def n_parameters(self) -> int:
        """How many real numbers its arrays hold."""
        with zipfile.ZipFile(io.BytesIO(self.stored)) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = (np.load(io.BytesIO(archive.read(name))) for name in names)
            return sum(array.size for array in arrays if array.dtype.kind == "f")

    def notes(self) -> list[str]:
        """What a reader of its probabilities must know."""
        if hasattr(self.estimator, "predict_proba"):
            return []
        stand_in = "0 or 1"
        if hasattr(self.estimator, "decision_function"):
            stand_in = "a softmax of its decision_function"
        return [
            f"{self.name} has no predict_proba, so its probabilities are {stand_in}. They are not "
            "calibrated. For real ones, wrap its classifier in CalibratedClassifierCV."
        ]

    def state(self) -> dict[str, Any]:
        skops_file = np.frombuffer(self.stored, np.uint8)
        return {"name": self.name, "n_outputs": self.n_outputs, "skops": skops_file}

    @classmethod
    def from_state(cls, state: dict[str, Any], trust_code: bool | Sequence[str]) -> Self:
        """Load a stored estimator.

        Args:
            state: What `state` gave.
            trust_code: True, or import paths. These must include the estimator's own.
        """
        name, stored = state["name"], state["skops"].tobytes()
        if not is_import_path(name):
            raise ValueError("an estimator is named by an import path")
        if not is_trusted(name, trust_code):
            raise UserError(
                f"This decoder's model is the estimator '{name}', and loading it would import and "
                "run that code. If you trust it, pass --trust-code (in Python, trust_code=True)."
            )
        from skops.io import get_untrusted_types, loads

        own_modules = set(current_sources([name]))  # this imports them
        with _reporting(f"The stored estimator {name} cannot be read"):
            parts = get_untrusted_types(data=stored)
        unknown = [
            part
            for part in parts
            if not is_trusted(part, trust_code) and not _is_expected(part, own_modules)
        ]
        if unknown:
            raise UserError(
                f"Besides {name}, this decoder would import and run {listing(unknown)}. If you "
                "trust that code, name it in trust_code too, or pass trust_code=True."
            )
        cure = "It needs the classes and the libraries that it was trained with."
        with _reporting(f"The stored estimator {name} cannot be loaded", cure):
            return cls(name, int(state["n_outputs"]), loads(stored, trusted=parts), stored)


def build_estimator(model: Model, signal: dict[str, Any]) -> Any:
    """A new estimator. Its class or function gets the part of `signal` that it names."""
    name, arguments = class_and_arguments(model)
    estimator = ESTIMATORS.build(name, arguments, **signal)
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise UserError(
            f"{name} gives {type(estimator).__name__}, but must give a scikit-learn estimator, "
            "with the methods fit and predict. For a torch module, name its class instead."
        )
    # A function may return the same object every time, and no fold may learn from another.
    with _reporting(f"{name} cannot be copied", _HOW_TO_STORE):
        return deepcopy(estimator)


def fit_estimator(
    model: Model, x: np.ndarray, y: np.ndarray, signal: dict[str, Any], seed: int
) -> FittedEstimator:
    """Fit a user's estimator, and check that it gives the same outputs after it is stored.

    Args:
        model: Its import path, as `name`, and its arguments.
        x: The preprocessed training trials, (trial, channel, time).
        y: Each trial's class, as an index.
        signal: What its class or function may ask for, such as `sfreq`. It has `n_outputs`.
        seed: For each `random_state` that is None, and for the global generators.
    """
    from skops.io import dumps, get_untrusted_types, loads

    name, n_outputs, checked = model["name"], signal["n_outputs"], x[:_CHECKED_TRIALS]
    with _global_seed(seed):
        estimator = build_estimator(model, signal)
        with _reporting(f"{name} cannot be fitted", _INPUT):
            _seed_parts(estimator, seed)
            estimator.fit(_own_copy(x), y.copy())
    with _reporting(f"{name} cannot be stored in a decoder", _HOW_TO_STORE):
        stored = dumps(estimator, compression=zipfile.ZIP_DEFLATED, compresslevel=1)
        restored = loads(stored, trusted=get_untrusted_types(data=stored))
    with _reporting(f"{name} cannot predict its training trials", _INPUT):
        expected = _probabilities(estimator, checked, n_outputs)
    with _reporting(f"{name} does not work after it is stored", _HOW_TO_STORE):
        found = _probabilities(restored, checked, n_outputs)
    if not np.allclose(found, expected, rtol=0, atol=_TOLERANCE):
        raise UserError(
            f"{name} gives other outputs after it is stored, so its decoder would not be what was "
            f"fitted. It must not draw random numbers when it predicts. {_HOW_TO_STORE}"
        )
    fitted = FittedEstimator(name, n_outputs, restored, stored)
    _check_single_trials(fitted, checked, expected)
    return fitted


def _check_single_trials(fitted: FittedEstimator, x: np.ndarray, together: np.ndarray) -> None:
    """An estimator that adapts to its batch would learn from the test trials, unmarked."""
    alone = np.concatenate([fitted.predict_proba(trial[None]) for trial in x[:2]])
    if not np.allclose(alone, together[:2], rtol=0, atol=_TOLERANCE):
        raise UserError(
            f"The output of {fitted.name} for a trial depends on the other trials that it is "
            "given, as with pyRiemann's tsupdate=True. It would learn from the test trials. "
            "Adapt with a preprocessing step or with adapt=causal, which mark the run."
        )


def fixed_seeds(estimator: Any) -> list[str]:
    """The `random_state` parameters to which the user gave a value. Those are left alone."""
    return [key for key, value in _random_states(estimator).items() if value is not None]


def _random_states(estimator: Any) -> dict[str, Any]:
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return {k: v for k, v in parameters.items() if k.rpartition("__")[2] == "random_state"}


def _seed_parts(estimator: Any, seed: int) -> None:
    generator = np.random.default_rng(seed)
    for key, value in sorted(_random_states(estimator).items()):
        if value is None:
            estimator.set_params(**{key: int(generator.integers(2**31))})


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Some parts draw from the global generators, as `KFold(shuffle=True)` does."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _own_copy(x: np.ndarray) -> np.ndarray:
    """MNE and pyRiemann want float64, and an estimator may change its input in place."""
    return np.array(x, dtype=np.float64)


def _probabilities(estimator: Any, x: np.ndarray, n_outputs: int) -> np.ndarray:
    # A class that the training trials lack has no column of its own.
    classes = np.asarray(getattr(estimator, "classes_", range(n_outputs))).astype(int)
    if hasattr(estimator, "predict_proba"):
        known = np.asarray(estimator.predict_proba(_own_copy(x)), dtype=float)
    else:
        known = _without_predict_proba(estimator, x, classes)
    if known.shape != (len(x), len(classes)):
        raise ValueError(f"its probabilities have shape {known.shape}, not {len(x), len(classes)}")
    if not ((known >= 0).all() and np.allclose(known.sum(axis=1), 1, atol=1e-3)):
        raise ValueError("its probabilities are NaN or negative, or do not sum to one")
    probabilities = np.zeros((len(x), n_outputs))
    probabilities[:, classes] = known
    return probabilities


def _without_predict_proba(estimator: Any, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Stand-ins for probabilities, whose largest is always the class that `predict` gives."""
    is_predicted = np.reshape(estimator.predict(_own_copy(x)), (len(x), 1)) == classes
    if not is_predicted.any(axis=1).all():
        raise ValueError("predict gives values that are not classes, as a regressor does")
    if not hasattr(estimator, "decision_function"):
        return is_predicted.astype(float)
    scores = np.array(estimator.decision_function(_own_copy(x)), dtype=float)
    if scores.ndim == 1:  # with two classes, the second one's score against the first
        scores = np.column_stack([np.zeros(len(x)), scores])
    if scores.shape != is_predicted.shape:
        raise ValueError("its decision_function does not give one score for each class")
    # An SVC's vote can differ from its highest score.
    scores[is_predicted] = scores.max(axis=1) + 1e-9
    return softmax(scores, axis=1)


def _is_expected(path: str, own_modules: set[str]) -> bool:
    """Whether trust in an estimator covers this part of it. Nothing is imported to tell.

    It covers what the user's modules define, and the classes of the usual libraries.
    """
    home, name = split_path(path)
    part = vars(sys.modules[home]).get(name) if home in sys.modules else None
    defined_in = str(getattr(part, "__module__", ""))
    is_library_class = isinstance(part, type) and defined_in.startswith(_LIBRARIES)
    return is_library_class or defined_in in own_modules


@contextmanager
def _reporting(failure: str, cure: str = "") -> Iterator[None]:
    """The user's code can fail in any way. That is bad input, and not a fault of ours."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        raise UserError(f"{failure}: {cause}. {cure}".strip()) from error
