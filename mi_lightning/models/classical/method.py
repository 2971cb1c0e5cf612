"""What every classical model is fitted by. scikit-learn is imported late: it is slow to load."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from mi_lightning.config.section import DistinctList, Positive
from mi_lightning.errors import UserError
from mi_lightning.models.classical.bands import Mixed
from mi_lightning.models.classical.classifiers import Classifier, Linear
from mi_lightning.models.classical.features import Features
from mi_lightning.models.classical.pipeline import Classical, Reduction, check_finite

FEWEST_SAMPLES = 8
FENCE = 3  # interquartile ranges beyond the quartiles: Tukey's far outliers


def _is_band(edges: list[float]) -> list[float]:
    if len(edges) != 2 or edges[0] >= edges[1]:
        raise ValueError(f"a band is [low, high] in Hz, such as [8, 30], not {edges}")
    return edges


def _lone_band(bands: Any) -> Any:
    flat = isinstance(bands, list) and bands and not any(isinstance(b, list | tuple) for b in bands)
    return [bands] if flat else bands


Band = Annotated[list[Positive], AfterValidator(_is_band)]
Bands = Annotated[DistinctList[Band], BeforeValidator(_lone_band)]


class Method:
    """Features, their reduction, and by default LDA with Ledoit-Wolf shrinkage."""

    reduces = True

    def __init__(
        self, features: Features, select: int | None = None, pca: float | None = None
    ) -> None:
        self.features, self.select, self.pca = features, select, pca
        if (top := np.max(features.bands)) >= features.sfreq / 2:
            raise UserError(
                f"The model filters up to {top:g} Hz, which must be below {features.sfreq / 2:g} "
                "Hz, half the sampling rate. Lower model.band(s), or raise data.resample."
            )

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> Classifier:
        """`z` is (trial, feature), and `y` holds indices of classes."""
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        return Linear.of(LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(z, y))

    def fit(
        self, x: np.ndarray, y: np.ndarray, n_classes: int, seed: int, mixed: Mixed | None = None
    ) -> Classical:
        """`x` is preprocessed (trial, channel, time), and `y` holds indices of classes."""
        _check(x, np.bincount(y, minlength=n_classes))
        features, z = self.features.fit(x, y, mixed)
        reduction = fit_reduction(z, y, self.select, self.pca, seed) if self.reduces else None
        z = reduction(z) if reduction else z
        import sklearn

        # scikit-learn's checks of settings take longer than a small fit, and ours are checked.
        with sklearn.config_context(skip_parameter_validation=True):
            classifier = self.fit_classifier(z, y, seed)
        return Classical(x.shape[1], x.shape[2], features, reduction, classifier)


def _check(x: np.ndarray, counts: np.ndarray) -> None:
    if len(counts) < 2 or counts.min() < 2:
        raise UserError(
            "The model needs two or more classes with two or more training trials each, but "
            f"the counts are {counts.tolist()}. Check data.events, or train on more trials."
        )
    if x.shape[-1] < FEWEST_SAMPLES:
        raise UserError(
            f"The model needs trials of {FEWEST_SAMPLES} samples or more, not {x.shape[-1]}. "
            "Raise data.tmax or data.window."
        )
    check_finite(x)


def fit_reduction(
    z: np.ndarray, y: np.ndarray, select: int | None, pca: float | None, seed: int
) -> Reduction:
    from sklearn.decomposition import PCA
    from sklearn.feature_selection import mutual_info_classif

    # The log power of one flat or saturated trial would otherwise outweigh all the others.
    lower, upper = np.quantile(z, [0.25, 0.75], axis=0)
    limits = np.stack([lower - FENCE * (upper - lower), upper + FENCE * (upper - lower)])
    clipped = z.clip(*limits)
    columns = np.flatnonzero(clipped.std(axis=0) > 1e-9)  # a flat channel's features say nothing
    if not len(columns):
        raise UserError("Most training trials have the same features. Check data.channels.")
    if select and select < len(columns):
        information = mutual_info_classif(clipped[:, columns], y, random_state=seed)
        columns = np.sort(columns[np.argsort(-information, kind="stable")[:select]])
    kept = clipped[:, columns]
    reduction = Reduction(columns, limits[:, columns], kept.mean(axis=0), 1 / kept.std(axis=0))
    if pca:
        components = PCA(pca, svd_solver="full").fit(reduction(z)).components_
        return replace(reduction, components=components)
    return reduction
