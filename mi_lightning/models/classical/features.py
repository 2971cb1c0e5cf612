"""Filters trials into bands and joins the chosen features into one vector for each trial."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from mi_lightning.data.covariances import covariances
from mi_lightning.data.preprocessing.bandpass import Bandpass
from mi_lightning.data.preprocessing.csp import csp_filters
from mi_lightning.errors import UserError
from mi_lightning.models.classical import measures, packets
from mi_lightning.models.classical.tangent import fit_tangent, tangent_vectors

CHUNK_VALUES = 1_000_000  # filtered at a time, so that a filter bank never copies a whole fold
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
_USED_BY = {"pairs": ("csp",), "shrinkage": ("csp", "tangent"), "baseline": ("erd",)}
_OF_ONE_BAND = {
    "band_power": measures.band_power,
    "hilbert": measures.hilbert_power,
    "plv": measures.plv,
    "wpli": measures.wpli,
}


@dataclass(frozen=True, kw_only=True)
class Features:
    names: list[str]
    bands: list[list[float]]
    sfreq: float
    pairs: int = 2
    shrinkage: float = 0.05
    baseline: float = 0.5  # seconds at the start of a trial that erd compares the rest with
    csp: list[np.ndarray] = field(default_factory=list)  # fitted, one for each band
    tangent: list[dict[str, np.ndarray]] = field(default_factory=list)
    basis: list[list[int]] = field(default_factory=list)  # fitted: the best basis's nodes

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        csp, tangent = [], []
        for band in self.bands if {"csp", "tangent"} & set(self.names) else []:
            trials = np.concatenate([covariances(self._filter(part, band)) for part in _chunks(x)])
            if "csp" in self.names:
                csp.append(csp_filters(trials, y, self.pairs, self.shrinkage))
            if "tangent" in self.names:
                tangent.append(fit_tangent(trials, self.shrinkage))
        basis = packets.best_basis(_chunks(x), self.sfreq) if "best_basis" in self.names else []
        return replace(self, csp=csp, tangent=tangent, basis=basis)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.shape[1] < 2 and {"plv", "wpli"} & set(self.names):
            raise UserError("plv and wpli need two channels or more. Change model.features.")
        return np.block(
            [[block.reshape(len(part), -1) for block in self._blocks(part)] for part in _chunks(x)]
        )

    def _blocks(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Stored classifiers depend on this order."""
        for index, band in enumerate(self.bands):
            if "erd" in self.names:
                yield measures.erd(x, self.sfreq, band, self.baseline)
            if not set(self.names) & {"csp", "tangent", *_OF_ONE_BAND}:
                continue
            filtered = self._filter(x, band)
            if "csp" in self.names:
                yield measures.band_power(self.csp[index] @ filtered)
            if "tangent" in self.names:
                yield tangent_vectors(covariances(filtered), self.shrinkage, **self.tangent[index])
            yield from (f(filtered) for name, f in _OF_ONE_BAND.items() if name in self.names)
        if "wavelet_packets" in self.names:
            yield packets.wavelet_packets(x, self.sfreq, self.bands)
        if "entropy" in self.names:
            span = [np.min(self.bands), np.max(self.bands)]
            yield measures.approximate_entropy(self._filter(x, span))
        if "best_basis" in self.names:
            yield packets.basis_packets(x, self.sfreq, self.bands, self.basis)

    def _filter(self, x: np.ndarray, band: list[float]) -> np.ndarray:
        return Bandpass(self.sfreq, low=band[0], high=band[1]).transform(x)


def mix_of(
    names: list[Feature], bands: list[list[float]], sfreq: float, **settings: Any
) -> Features:
    """A setting that is None keeps its default."""
    given = {key: value for key, value in settings.items() if value is not None}
    for key in given:
        if not set(_USED_BY[key]) & set(names):
            users = " or ".join(_USED_BY[key])
            raise UserError(f"model.{key} has no effect without {users} in features.")
    return Features(names=[*names], bands=bands, sfreq=float(sfreq), **given)


def _chunks(x: np.ndarray) -> Iterator[np.ndarray]:
    """In double precision, and without each trial's offset."""
    size = max(1, CHUNK_VALUES // x[0].size)
    for start in range(0, len(x), size):
        part = x[start : start + size]
        yield part - part.mean(axis=-1, keepdims=True, dtype=np.float64)
