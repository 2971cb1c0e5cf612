"""A fitted classical model, and the plain values that store it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mi_lightning.errors import UserError
from mi_lightning.models.classical.classifiers import KINDS, Classifier
from mi_lightning.models.classical.features import Features

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Reduction:
    """Selection, clipping, scaling and PCA."""

    columns: np.ndarray
    limits: np.ndarray  # (2, selected feature)
    mean: np.ndarray
    gain: np.ndarray
    components: np.ndarray | None = None  # (component, selected feature)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        scaled = (z[:, self.columns].clip(*self.limits) - self.mean) * self.gain
        return scaled if self.components is None else scaled @ self.components.T


@dataclass(frozen=True)
class Classical:
    n_chans: int
    n_times: int
    features: Features
    reduction: Reduction | None
    classifier: Classifier

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """(trial, class) from preprocessed (trial, channel, time)."""
        if x.shape[1:] != (self.n_chans, self.n_times):
            raise UserError(
                f"This model takes trials of {self.n_chans} channels and {self.n_times} samples, "
                f"not an array of shape {x.shape}."
            )
        if not len(x):
            return self.predict_proba(np.zeros((1, *x.shape[1:])))[:0]
        check_finite(x)
        return self.classify(self.features(x))

    def classify(self, z: np.ndarray) -> np.ndarray:
        """(trial, class) from the values of the features."""
        return self.classifier(self.reduction(z) if self.reduction else z)

    @property
    def n_parameters(self) -> int:
        """How many real numbers were fitted."""
        return sum(array.size for array in _real_arrays(self.state()))

    def state(self) -> dict[str, Any]:
        kind = next(name for name, kind in KINDS.items() if isinstance(self.classifier, kind))
        state = {
            "format_version": FORMAT_VERSION,
            "n_chans": self.n_chans,
            "n_times": self.n_times,
            "features": vars(self.features),
            "reduction": vars(self.reduction) if self.reduction else None,
            "kind": kind,
            "classifier": vars(self.classifier),
        }
        return _copy(state)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        if state.get("format_version") != FORMAT_VERSION:
            raise UserError(
                f"The stored classical model has format {state.get('format_version')}, and this "
                f"release reads format {FORMAT_VERSION}. Upgrade mi-lightning."
            )
        try:
            model = cls(
                state["n_chans"],
                state["n_times"],
                Features(**state["features"]),
                Reduction(**state["reduction"]) if state["reduction"] else None,
                KINDS[state["kind"]](**state["classifier"]),
            )
            if not all(np.isfinite(array).all() for array in _real_arrays(state)):
                raise ValueError("it holds NaN or infinity")
            # Arrays that do not fit together show here, not in the middle of a session.
            n_times = 2 if model.features.reads_only_covariances else model.n_times
            model.classify(model.features(np.zeros((1, model.n_chans, n_times))))
        except (LookupError, TypeError, ValueError, AttributeError, MemoryError) as error:
            raise UserError(
                f"The stored classical model is damaged ({error}). Copy or train it again."
            ) from error
        return model


def check_finite(x: np.ndarray) -> None:
    spoilt = np.flatnonzero(~np.isfinite(x).all(axis=(1, 2)))
    if len(spoilt):
        raise UserError(f"Trial {spoilt[0]} holds NaN or infinity. Repair it or leave it out.")


def _copy(value: Any) -> Any:
    """With every array contiguous, which not all of scikit-learn's are."""
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy(item) for item in value]
    return np.array(value, order="C") if isinstance(value, np.ndarray) else value


def _real_arrays(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _real_arrays(item)
