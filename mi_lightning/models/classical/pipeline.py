"""This module defines a trained non-neural model, such as CSP with LDA, and how it is saved."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mi_lightning.errors import UserError
from mi_lightning.models.classical.classifiers import CLASSIFIER_KINDS, FittedClassifier
from mi_lightning.models.classical.features import Features

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Reduction:
    """Prepares features for a classifier: selects, clips and scales them, and may apply PCA.

    Attributes:
        columns: The indices of the features to keep.
        limits: The lowest and the highest value of each kept feature, (2, kept feature).
        mean: The mean of each kept feature, which is subtracted.
        gain: One over the standard deviation of each kept feature.
        components: The principal components, (component, kept feature), or None without PCA.
    """

    columns: np.ndarray
    limits: np.ndarray
    mean: np.ndarray
    gain: np.ndarray
    components: np.ndarray | None = None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Reduce features (trial, feature) to (trial, kept feature), or to (trial, component)."""
        scaled = (z[:, self.columns].clip(*self.limits) - self.mean) * self.gain
        return scaled if self.components is None else scaled @ self.components.T


@dataclass(frozen=True)
class FittedClassicalModel:
    """A trained model that is not a neural network: hand-designed features and a classifier.

    A `Decoder` stores such a model in this form.

    Attributes:
        n_chans: The number of channels in a preprocessed trial.
        n_times: The number of samples in a preprocessed trial.
        features: The fitted features.
        reduction: The selection and scaling of the features, or None to use them as they are.
        classifier: The fitted classifier.
    """

    n_chans: int
    n_times: int
    features: Features
    reduction: Reduction | None
    classifier: FittedClassifier

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) of preprocessed trials (trial, channel, time).

        Raises:
            UserError: If the trials have a wrong shape, or contain NaN or infinity.
        """
        if x.shape[1:] != (self.n_chans, self.n_times):
            raise UserError(
                f"This model needs trials of {self.n_chans} channels and {self.n_times} samples, "
                f"but the array has the shape {x.shape}. Pass an array of shape (trial, "
                f"{self.n_chans}, {self.n_times})."
            )
        if len(x) == 0:
            # Predicting one flat trial shows how many columns the empty result must have.
            return self.predict_proba(np.zeros((1, *x.shape[1:])))[:0]
        check_finite(x)
        return self.classify(self.features(x))

    def classify(self, z: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for features (trial, feature)."""
        if self.reduction:
            z = self.reduction(z)
        return self.classifier(z)

    @property
    def n_parameters(self) -> int:
        """The number of floating-point values in the fitted arrays."""
        return sum(array.size for array in _float_arrays(self.state()))

    def state(self) -> dict[str, Any]:
        """Return a copy of the model as arrays and plain values, which a decoder file stores."""
        kind_of_class = {cls: kind for kind, cls in CLASSIFIER_KINDS.items()}
        state = {
            "format_version": FORMAT_VERSION,
            "n_chans": self.n_chans,
            "n_times": self.n_times,
            "features": vars(self.features),
            "reduction": vars(self.reduction) if self.reduction else None,
            "kind": kind_of_class[type(self.classifier)],
            "classifier": vars(self.classifier),
        }
        return _contiguous_copy(state)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild a model from the result of the `state` method, and check that it can predict.

        Raises:
            UserError: If the state has another format version, or is damaged.
        """
        if state.get("format_version") != FORMAT_VERSION:
            raise UserError(
                f"The stored classical model has format {state.get('format_version')}, but this "
                f"version of mi-lightning reads only format {FORMAT_VERSION}. Upgrade mi-lightning."
            )
        try:
            model = cls(
                state["n_chans"],
                state["n_times"],
                Features(**state["features"]),
                Reduction(**state["reduction"]) if state["reduction"] else None,
                CLASSIFIER_KINDS[state["kind"]](**state["classifier"]),
            )
            if not all(np.isfinite(array).all() for array in _float_arrays(state)):
                raise ValueError("the model's arrays contain NaN or infinity")
            # Predict one flat trial, so that arrays of the wrong shape fail now and not in use.
            # A covariance matrix has the same size for any trial length, so two samples suffice.
            n_times = 2 if model.features.reads_only_covariances else model.n_times
            model.classify(model.features(np.zeros((1, model.n_chans, n_times))))
        except (LookupError, TypeError, ValueError, AttributeError, MemoryError) as error:
            raise UserError(
                f"The stored classical model is damaged ({error}). Copy the decoder file again "
                "from its source, or train the model again."
            ) from error
        return model


def check_finite(x: np.ndarray) -> None:
    """Raise a UserError if a trial of `x` (trial, channel, time) contains NaN or infinity."""
    bad_trials = np.flatnonzero(~np.isfinite(x).all(axis=(1, 2)))
    if len(bad_trials) > 0:
        raise UserError(
            f"Trial {bad_trials[0]} contains NaN or infinity (trials are counted from 0). Replace "
            "these values, or remove the trial."
        )


def _contiguous_copy(value: Any) -> Any:
    """Return a deep copy of nested dicts and lists, in which every array is C-contiguous.

    Some arrays that scikit-learn returns are not contiguous in memory.
    """
    if isinstance(value, dict):
        return {key: _contiguous_copy(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_contiguous_copy(item) for item in value]
    if isinstance(value, np.ndarray):
        return np.array(value, order="C")
    return value


def _float_arrays(value: Any) -> Iterator[np.ndarray]:
    """Yield every floating-point array inside nested dicts and lists."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        yield value
    elif isinstance(value, dict):
        yield from _float_arrays(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _float_arrays(item)


# A `Classifier` that an earlier release pickled refers to the class by this name.
Classical = FittedClassicalModel
