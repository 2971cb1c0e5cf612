"""This module computes a vector of hand-designed features for each trial, over frequency bands."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from mi_lightning.data.covariances import covariances
from mi_lightning.data.preprocessing.csp import csp_filters
from mi_lightning.errors import UserError
from mi_lightning.models.classical import measures, packets
from mi_lightning.models.classical.bands import (
    CachedCovariances,
    band_covariances,
    centred_chunks,
    filter_to_band,
)
from mi_lightning.models.classical.riemann import fit_tangent, tangent_vectors

Feature = Literal[
    "band_power",
    "hilbert",
    "erd",
    "wavelet_packets",
    "best_basis",
    "entropy",
    "csp",
    "tangent",
    "plv",
    "wpli",
]
_FEATURES_USING_SETTING = {"pairs": ("csp",), "shrinkage": ("csp", "tangent"), "baseline": ("erd",)}
# These features need only each trial's covariance in a band.
_COVARIANCE_FEATURES = {"csp", "tangent"}
# These features are functions of the trials after filtering to a band.
_BAND_SIGNAL_FEATURES = {
    "band_power": measures.band_power,
    "hilbert": measures.hilbert_power,
    "plv": measures.plv,
    "wpli": measures.wpli,
}


@dataclass(frozen=True, kw_only=True)
class Features:
    """The hand-designed EEG features that a model uses, with their settings and fitted values.

    The names of the fields are keys in stored decoders. The last three are empty until `fit`.

    Attributes:
        names: The features to compute.
        bands: The [low, high] edges of each frequency band, in Hz.
        sfreq: The sampling rate in Hz.
        pairs: The number of pairs of CSP filters in each band, for each class against the rest.
        shrinkage: How far csp and tangent move covariances towards a multiple of the identity.
        baseline: The length of the erd feature's reference period at the start of a trial, in
            seconds.
        csp: The CSP filters (filter, channel) of each band.
        tangent: The tangent space of each band, as `fit_tangent` returns it.
        basis: The nodes of the best wavelet packet basis.
    """

    names: list[str]
    bands: list[list[float]]
    sfreq: float
    pairs: int = 2
    shrinkage: float = 0.05
    baseline: float = 0.5
    csp: list[np.ndarray] = field(default_factory=list)
    tangent: list[dict[str, np.ndarray]] = field(default_factory=list)
    basis: list[list[int]] = field(default_factory=list)

    @property
    def reads_only_covariances(self) -> bool:
        """Whether all the chosen features can be computed from covariances, without the signal."""
        return set(self.names) <= _COVARIANCE_FEATURES

    def fit(
        self, x: np.ndarray, y: np.ndarray, cached: CachedCovariances | None = None
    ) -> tuple[Self, np.ndarray]:
        """Learn the CSP filters, tangent spaces and wavelet basis that the chosen features need.

        Args:
            x: The preprocessed training trials, (trial, channel, time).
            y: The index of each trial's class, (trial,).
            cached: Provides these trials' covariances from a cache that the folds share. With None,
                the covariances are computed from `x`.

        Returns:
            A fitted copy of this object, and the features (trial, feature) of these trials.
        """
        csp, tangent, blocks = [], [], []
        if self._uses_any(_COVARIANCE_FEATURES):
            for band in self.bands:
                if cached:
                    trial_covariances = cached.covariances(band, self.sfreq)
                else:
                    trial_covariances = band_covariances(x, band, self.sfreq)
                if "csp" in self.names:
                    filters = csp_filters(trial_covariances, y, self.pairs, self.shrinkage)
                    csp.append(filters)
                    blocks.append(_log_variances(trial_covariances, filters))
                if "tangent" in self.names:
                    space, vectors = fit_tangent(trial_covariances, self.shrinkage)
                    tangent.append(space)
                    blocks.append(vectors)
        basis = []
        if "best_basis" in self.names:
            basis = packets.best_basis(centred_chunks(x), self.sfreq)

        fitted = replace(self, csp=csp, tangent=tangent, basis=basis)
        if self.reads_only_covariances:  # Fitting has already computed every feature.
            return fitted, np.hstack(blocks)
        return fitted, fitted(x)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the features (trial, feature) of preprocessed trials (trial, channel, time)."""
        if x.shape[1] < 2 and self._uses_any(["plv", "wpli"]):
            raise UserError(
                "The features plv and wpli need two channels or more, but the trials have only one "
                "channel. Remove plv and wpli from model.features, or use more channels."
            )
        rows = []
        for chunk in centred_chunks(x):
            rows.append([block.reshape(len(chunk), -1) for block in self._blocks(chunk)])
        return np.block(rows)

    def from_cached_covariances(self, cached: CachedCovariances) -> np.ndarray:
        """Return the features (trial, feature) of some trials, from their cached covariances.

        Call this only if `reads_only_covariances` is true. The result then equals `self(x)` for the
        preprocessed trials `x`, apart from rounding error.
        """
        blocks: list[np.ndarray] = []
        for band_index, band in enumerate(self.bands):
            blocks.extend(self._covariance_blocks(band_index, cached.covariances(band, self.sfreq)))
        return np.hstack(blocks)

    def _uses_any(self, names: Iterable[str]) -> bool:
        """Return whether any feature in the argument `names` is among the features to compute."""
        return any(name in self.names for name in names)

    def _blocks(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield an array (trial, ...) for each chosen kind of feature, computed from trials `x`.

        Most kinds yield a separate array for each band. The order must never change, because the
        weights of stored classifiers depend on it.
        """
        for band_index, band in enumerate(self.bands):
            if "erd" in self.names:
                yield measures.erd(x, self.sfreq, band, self.baseline)
            if not self._uses_any([*_COVARIANCE_FEATURES, *_BAND_SIGNAL_FEATURES]):
                continue
            in_band = filter_to_band(x, band, self.sfreq)
            if self._uses_any(_COVARIANCE_FEATURES):
                yield from self._covariance_blocks(band_index, covariances(in_band))
            for name, measure in _BAND_SIGNAL_FEATURES.items():
                if name in self.names:
                    yield measure(in_band)
        if "wavelet_packets" in self.names:
            yield packets.wavelet_packets(x, self.sfreq, self.bands)
        if "entropy" in self.names:
            span_of_bands = [np.min(self.bands), np.max(self.bands)]
            yield measures.approximate_entropy(filter_to_band(x, span_of_bands, self.sfreq))
        if "best_basis" in self.names:
            yield packets.basis_packets(x, self.sfreq, self.bands, self.basis)

    def _covariance_blocks(
        self, band_index: int, trial_covariances: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield one band's csp and tangent features, from covariances (trial, channel, channel)."""
        if "csp" in self.names:
            yield _log_variances(trial_covariances, self.csp[band_index])
        if "tangent" in self.names:
            yield tangent_vectors(trial_covariances, self.shrinkage, **self.tangent[band_index])


def _log_variances(trial_covariances: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Return the log variance (trial, filter) of the output of each spatial filter.

    For a filter w and a trial with the covariance C, that variance is `w @ C @ w`.
    """
    variances = (filters @ trial_covariances * filters).sum(axis=-1)
    return np.log(np.maximum(variances, 0) + measures.FLOOR)


def make_features(
    names: list[Feature], bands: list[list[float]], sfreq: float, **settings: Any
) -> Features:
    """Build unfitted `Features` from a model's settings.

    Args:
        names: The features to compute.
        bands: The [low, high] edges of each frequency band, in Hz.
        sfreq: The sampling rate in Hz.
        **settings: Any of `pairs`, `shrinkage` and `baseline`. None keeps a setting's default.

    Raises:
        UserError: If a setting is given, but none of the chosen features uses it.
    """
    given = {key: value for key, value in settings.items() if value is not None}
    for key in given:
        features_using_setting = _FEATURES_USING_SETTING[key]
        if not any(name in names for name in features_using_setting):
            raise UserError(
                f"model.{key} has no effect without {' or '.join(features_using_setting)} in "
                f"model.features. Add {' or '.join(features_using_setting)} to model.features, or "
                f"remove model.{key}."
            )
    return Features(names=list(names), bands=bands, sfreq=float(sfreq), **given)
