"""This module defines `Method`, the base class for training a model that is not a neural network.

scikit-learn is imported only inside functions, because it is slow to load.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from mi_lightning.config.section import DistinctList, Positive
from mi_lightning.errors import UserError
from mi_lightning.models.classical.bands import CachedCovariances
from mi_lightning.models.classical.classifiers import FittedClassifier, LinearClassifier
from mi_lightning.models.classical.features import Features
from mi_lightning.models.classical.pipeline import FittedClassicalModel, Reduction, check_finite

MIN_SAMPLES = 8
# Features are clipped this many interquartile ranges beyond the quartiles (Tukey's far outliers).
OUTLIER_FENCE = 3
_MIN_FEATURE_STD = 1e-9  # A feature that varies less, such as a flat channel's, is dropped.


def _check_band(edges: list[float]) -> list[float]:
    """Return `edges` if they are a lower and a higher frequency, and raise ValueError if not."""
    if len(edges) != 2 or edges[0] >= edges[1]:
        raise ValueError(
            f"{edges} is not a frequency band. Write [low, high] in Hz, such as [8, 30]."
        )
    return edges


def _wrap_single_band(bands: Any) -> Any:
    """Turn [8, 30] into [[8, 30]], so that a user can give one band without the outer brackets."""
    if not isinstance(bands, list) or not bands:
        return bands
    is_nested = any(isinstance(item, list | tuple) for item in bands)
    return bands if is_nested else [bands]


Band = Annotated[list[Positive], AfterValidator(_check_band)]
Bands = Annotated[DistinctList[Band], BeforeValidator(_wrap_single_band)]


class Method:
    """Trains a non-neural model: it extracts features, reduces them, and fits a classifier.

    The classifier is linear discriminant analysis (LDA) with Ledoit-Wolf shrinkage, unless a
    subclass overrides `fit_classifier`.

    Args:
        features: The features to compute, not yet fitted.
        select: How many features to keep, by mutual information with the class. None keeps all.
        pca: The share of the variance that principal components must keep. None means no PCA.

    Raises:
        UserError: If a band's upper edge is at or above half the sampling rate.
    """

    # Whether `fit` clips outlying feature values, and selects and scales the features. A subclass
    # may switch this off.
    reduces_features = True

    def __init__(
        self, features: Features, select: int | None = None, pca: float | None = None
    ) -> None:
        self.features = features
        self.select = select
        self.pca = pca
        highest = np.max(features.bands)
        nyquist = features.sfreq / 2
        if highest >= nyquist:
            raise UserError(
                f"The model's frequency bands reach {highest:g} Hz, but they must stay below "
                f"{nyquist:g} Hz, which is half the sampling rate. Lower the upper edge in "
                f"model.band or model.bands, or set data.resample above {2 * highest:g}."
            )

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> FittedClassifier:
        """Fit the classifier, which is the model's last stage.

        Args:
            z: The features (trial, feature), after any clipping, selection, scaling and PCA.
            y: The index of each trial's class, (trial,).
            seed: The seed, for a classifier that draws random numbers.
        """
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
        return LinearClassifier.from_sklearn(lda.fit(z, y))

    def fit(
        self,
        x: np.ndarray,
        y: np.ndarray,
        n_classes: int,
        seed: int,
        cached: CachedCovariances | None = None,
    ) -> FittedClassicalModel:
        """Fit the features and the classifier, and return a new fitted model. `self` is unchanged.

        Args:
            x: The preprocessed training trials, (trial, channel, time).
            y: The index of each trial's class, (trial,).
            n_classes: The number of classes.
            seed: The seed for the feature selection and the classifier.
            cached: Provides these trials' covariances from a cache that the folds share. With None,
                the covariances are computed from `x`.

        Raises:
            UserError: If the trials are too few or too short, or contain NaN or infinity.
        """
        _check_training_trials(x, np.bincount(y, minlength=n_classes))
        features, z = self.features.fit(x, y, cached)
        reduction = None
        if self.reduces_features:
            reduction = fit_reduction(z, y, self.select, self.pca, seed)
            z = reduction(z)
        import sklearn

        # scikit-learn's checks of its settings take longer than a small fit, and the config has
        # already checked them.
        with sklearn.config_context(skip_parameter_validation=True):
            classifier = self.fit_classifier(z, y, seed)
        return FittedClassicalModel(x.shape[1], x.shape[2], features, reduction, classifier)


def _check_training_trials(x: np.ndarray, class_counts: np.ndarray) -> None:
    """Raise a UserError if the trials are too few or too short, or contain NaN or infinity."""
    if len(class_counts) < 2 or class_counts.min() < 2:
        raise UserError(
            "The model needs at least two classes, and at least two training trials of each class. "
            f"But the classes' trial counts are {class_counts.tolist()}. Check that data.events "
            "lists the markers of every class, or train on more trials."
        )
    if x.shape[-1] < MIN_SAMPLES:
        raise UserError(
            f"The model needs trials of {MIN_SAMPLES} samples or more, but these trials have only "
            f"{x.shape[-1]}. Raise data.tmax, or raise data.window if you have set it."
        )
    check_finite(x)


def fit_reduction(
    z: np.ndarray, y: np.ndarray, select: int | None, pca: float | None, seed: int
) -> Reduction:
    """Fit the steps between the features and the classifier: clipping, selection, scaling and PCA.

    Args:
        z: The training trials' features, (trial, feature).
        y: The index of each trial's class, (trial,).
        select: How many features to keep, by mutual information with the class. None keeps all.
        pca: The share of the variance that principal components must keep. None means no PCA.
        seed: The seed for estimating the mutual information.

    Raises:
        UserError: If no feature varies between the trials.
    """
    from sklearn.decomposition import PCA
    from sklearn.feature_selection import mutual_info_classif

    # Without clipping, the log power of one flat or saturated trial would outweigh all the others.
    lower, upper = np.quantile(z, [0.25, 0.75], axis=0)
    margin = OUTLIER_FENCE * (upper - lower)
    limits = np.stack([lower - margin, upper + margin])
    clipped = z.clip(*limits)

    columns = np.flatnonzero(clipped.std(axis=0) > _MIN_FEATURE_STD)
    if len(columns) == 0:
        raise UserError(
            "Most training trials have the same features: the values that are computed from the "
            "signal do not vary between these trials. So the model has nothing to learn from. "
            "Check that the channels in data.channels are not flat."
        )
    if select and select < len(columns):
        information = mutual_info_classif(clipped[:, columns], y, random_state=seed)
        most_informative = np.argsort(-information, kind="stable")[:select]
        columns = np.sort(columns[most_informative])

    kept = clipped[:, columns]
    reduction = Reduction(columns, limits[:, columns], kept.mean(axis=0), 1 / kept.std(axis=0))
    if pca:
        components = PCA(pca, svd_solver="full").fit(reduction(z)).components_
        return replace(reduction, components=components)
    return reduction
