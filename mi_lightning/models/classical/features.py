"""Filters trials into bands and joins the chosen features into one vector for each trial."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from mi_lightning.data.covariances import covariances
from mi_lightning.data.preprocessing.csp import csp_filters
from mi_lightning.errors import UserError
from mi_lightning.models.classical import measures, packets
from mi_lightning.models.classical.bands import Mixed, band_covariances, chunks, filtered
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
_USED_BY = {"pairs": ("csp",), "shrinkage": ("csp", "tangent"), "baseline": ("erd",)}
_OF_COVARIANCES = {"csp", "tangent"}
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

    @property
    def reads_only_covariances(self) -> bool:
        return set(self.names) <= _OF_COVARIANCES

    def fit(
        self, x: np.ndarray, y: np.ndarray, mixed: Mixed | None = None
    ) -> tuple[Self, np.ndarray]:
        """The fitted features, and their values (trial, feature) for these trials.

        `mixed` is `x` again, in a form whose covariances other fits may have found.
        """
        csp, tangent, blocks = [], [], []
        for band in self.bands if _OF_COVARIANCES & set(self.names) else []:
            trials = (
                mixed.covariances(band, self.sfreq)
                if mixed
                else band_covariances(x, band, self.sfreq)
            )
            if "csp" in self.names:
                csp.append(csp_filters(trials, y, self.pairs, self.shrinkage))
                blocks.append(_log_variances(trials, csp[-1]))
            if "tangent" in self.names:
                space, vectors = fit_tangent(trials, self.shrinkage)
                tangent.append(space)
                blocks.append(vectors)
        basis = packets.best_basis(chunks(x), self.sfreq) if "best_basis" in self.names else []
        fitted = replace(self, csp=csp, tangent=tangent, basis=basis)
        return fitted, np.hstack(blocks) if self.reads_only_covariances else fitted(x)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.shape[1] < 2 and {"plv", "wpli"} & set(self.names):
            raise UserError("plv and wpli need two channels or more. Change model.features.")
        return np.block(
            [[block.reshape(len(part), -1) for block in self._blocks(part)] for part in chunks(x)]
        )

    def of_mixed(self, mixed: Mixed) -> np.ndarray:
        """What a call gives, to round-off. Only for features that read only covariances."""
        blocks: list[np.ndarray] = []
        for index, band in enumerate(self.bands):
            blocks += self._of_covariances(index, mixed.covariances(band, self.sfreq))
        return np.hstack(blocks)

    def _blocks(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Stored classifiers depend on this order."""
        for index, band in enumerate(self.bands):
            if "erd" in self.names:
                yield measures.erd(x, self.sfreq, band, self.baseline)
            if not set(self.names) & {*_OF_COVARIANCES, *_OF_ONE_BAND}:
                continue
            in_band = filtered(x, band, self.sfreq)
            if set(self.names) & _OF_COVARIANCES:
                yield from self._of_covariances(index, covariances(in_band))
            yield from (f(in_band) for name, f in _OF_ONE_BAND.items() if name in self.names)
        if "wavelet_packets" in self.names:
            yield packets.wavelet_packets(x, self.sfreq, self.bands)
        if "entropy" in self.names:
            span = [np.min(self.bands), np.max(self.bands)]
            yield measures.approximate_entropy(filtered(x, span, self.sfreq))
        if "best_basis" in self.names:
            yield packets.basis_packets(x, self.sfreq, self.bands, self.basis)

    def _of_covariances(self, index: int, trials: np.ndarray) -> Iterator[np.ndarray]:
        if "csp" in self.names:
            yield _log_variances(trials, self.csp[index])
        if "tangent" in self.names:
            yield tangent_vectors(trials, self.shrinkage, **self.tangent[index])


def _log_variances(trials: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """(trial, filter), from the trials' covariances."""
    variances = (filters @ trials * filters).sum(axis=-1)
    return np.log(np.maximum(variances, 0) + measures.FLOOR)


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
