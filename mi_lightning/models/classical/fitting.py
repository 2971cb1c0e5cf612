"""Fits a classical model with scikit-learn, which is imported late: predicting does not need it."""

from dataclasses import replace
from typing import Any

import numpy as np

from mi_lightning.config.model import Model, resolve_model
from mi_lightning.errors import UserError
from mi_lightning.models.classical.classifiers import (
    Classifier,
    Forest,
    Linear,
    LinearSvm,
    RadialSvm,
)
from mi_lightning.models.classical.features import Features
from mi_lightning.models.classical.pipeline import Classical, Reduction, check_finite

FEWEST_SAMPLES = 8
FENCE = 3  # interquartile ranges beyond the quartiles: Tukey's far outliers
_FIXED_FEATURES = {"csp_lda": ["csp"], "fbcsp": ["csp"], "tangent_space": ["tangent"]}


def fit_classical(
    model: Model, x: np.ndarray, y: np.ndarray, *, n_classes: int, sfreq: float, seed: int
) -> Classical:
    """`x` is preprocessed (trial, channel, time), and `y` holds indices of classes."""
    model = resolve_model(model)
    features = Features(
        names=model.get("features") or _FIXED_FEATURES[model["name"]],
        bands=model.get("bands") or [model["band"]],
        sfreq=float(sfreq),
        **{k: model[k] for k in ("pairs", "shrinkage", "baseline") if model.get(k) is not None},
    )
    _check(model, features, x, np.bincount(y, minlength=n_classes))
    features = features.fit(x, y)
    z = features(x)
    reduction = None
    if model["name"] != "tangent_space":  # scaling each axis would distort Riemannian distances
        reduction = fit_reduction(z, y, model.get("select"), model.get("pca"), seed)
        z = reduction(z)
    classifier = as_arrays(model, estimator(model, z, y, seed).fit(z, y), z)
    return Classical(x.shape[1], x.shape[2], features, reduction, classifier)


def _check(model: Model, features: Features, x: np.ndarray, counts: np.ndarray) -> None:
    name, top = model["name"], np.max(features.bands)
    if top >= features.sfreq / 2:
        raise UserError(
            f"{name} filters up to {top:g} Hz, which must be below {features.sfreq / 2:g} Hz, half "
            f"the sampling rate. Lower model.{'band' if 'band' in model else 'bands'}, or raise "
            "data.resample."
        )
    if len(counts) < 2 or counts.min() < 2:
        raise UserError(
            f"{name} needs two or more classes with two or more training trials each, but the "
            f"counts are {counts.tolist()}. Check data.events, or train on more trials."
        )
    if x.shape[-1] < FEWEST_SAMPLES:
        raise UserError(
            f"{name} needs trials of {FEWEST_SAMPLES} samples or more, not {x.shape[-1]}. "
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


def estimator(model: Model, z: np.ndarray, y: np.ndarray, seed: int) -> Any:
    """The scikit-learn classifier for these features, not yet fitted."""
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.svm import SVC

    match model["name"]:
        case "tangent_space":
            return LogisticRegression(C=model["c"], max_iter=1000)
        case "svm":
            gamma = model["gamma"] or 1 / (z.shape[1] * z.var())
            machines = OneVsRestClassifier(SVC(kernel=model["kernel"], C=model["c"], gamma=gamma))
            # These folds are not shuffled, so windows of one trial mostly stay together.
            folds = min(5, int(np.bincount(y).min()))
            return CalibratedClassifierCV(machines, method="sigmoid", cv=folds, ensemble=False)
        case "random_forest":
            return RandomForestClassifier(
                model["trees"],
                max_depth=model["max_depth"],
                min_samples_leaf=model["min_leaf"],
                random_state=seed,
            )
    return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")


def as_arrays(model: Model, fitted: Any, z: np.ndarray) -> Classifier:
    if model["name"] == "svm":
        return RadialSvm.of(fitted, z) if model["kernel"] == "rbf" else LinearSvm.of(fitted)
    return Forest.of(fitted) if model["name"] == "random_forest" else Linear.of(fitted)
