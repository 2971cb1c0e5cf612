"""Computes which parts of the EEG each fold's decoder responds to, on that fold's test trials."""

from collections import defaultdict
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import silhouette_score

from mi_lightning.analysis.explain.attribution import BATCH, DifferentiableDecoder, attribute
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork, Predictor, networks, single_models
from mi_lightning.errors import UserError
from mi_lightning.models.estimator import FittedEstimator
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import Run


@dataclass(frozen=True)
class FoldExplanation:
    """The results that show which parts of the EEG one fold's trained decoder responds to.

    Attributes:
        fold: The fold's name.
        decoder: The fold's decoder.
        maps: How much each part of the input matters, by attribution method, such as "saliency".
            Each map is averaged over the trials of each class, and its first axis is the class. It
            is scaled to a mean magnitude of 1. A model that is not a neural network has no maps.
        features: The classifier's input for the explained trials, of shape (trial, feature).
        y: The class index of each explained trial.
        n_tested: The number of the fold's test trials, which may be more than were explained.
    """

    fold: str
    decoder: Decoder
    maps: dict[str, np.ndarray]
    features: np.ndarray
    y: np.ndarray
    n_tested: int

    @property
    def separation(self) -> float:
        """The silhouette score of the classes among the features, or NaN if it is undefined."""
        is_defined = 1 < len(np.unique(self.y)) < len(self.y)
        return float(silhouette_score(self.features, self.y)) if is_defined else np.nan


def explain_fit(
    run: Run, fit: FitFolder, max_trials: int, data_path: str | None, trust_code: bool
) -> FoldExplanation:
    """Compute the attribution maps and the features of one trained model on its test trials.

    The features are the values that the model's final classifier receives.

    Args:
        run: The finished run.
        fit: The folder of one model that the run trained, on one fold and with one seed.
        max_trials: The maximum number of test trials to explain. They are drawn evenly from the
            classes.
        data_path: Where the data is, if it has moved.
        trust_code: Whether to import the user's own Python classes, if a saved decoder needs them.

    Returns:
        The fold's explanation.
    """
    held_out = run.held_out(fit, data_path, trust_code)
    # A row is the index of a trial in `trials`.
    decoder, trials, test_rows = held_out.decoder, held_out.trials, held_out.rows
    sampled_rows = _balanced_sample(test_rows, trials.y[test_rows], max_trials)
    is_sampled = np.isin(test_rows, sampled_rows)
    session_ids = trials.sessions(test_rows)
    # A method is a way to compute an attribution map, such as "saliency".
    session_sums_by_method: dict[str, list[np.ndarray]] = defaultdict(list)
    features, labels = [], []
    for session_id in np.unique(session_ids[is_sampled]):
        is_in_session = session_ids == session_id
        session_rows = test_rows[is_in_session]  # All the test trials of this session.
        is_sampled_in_session = is_sampled[is_in_session]  # One entry for each of `session_rows`.
        sampled_session_rows = session_rows[is_sampled_in_session]
        sums = _sum_maps_by_class(decoder, trials, session_rows, sampled_session_rows)
        for method, class_sums in sums.items():
            session_sums_by_method[method].append(class_sums)
        # Preprocess the whole session, because some steps adapt to all of a session's trials.
        preprocessed = decoder.preprocess_cut_trials(trials.x[session_rows])
        features.append(_classifier_input(decoder.model, preprocessed[is_sampled_in_session]))
        labels.append(trials.y[sampled_session_rows])
    y = np.concatenate(labels)
    n_trials_by_class = np.bincount(y, minlength=len(decoder.classes))
    maps = {
        method: _scaled_class_means(session_sums, n_trials_by_class)
        for method, session_sums in session_sums_by_method.items()
    }
    return FoldExplanation(fit.fold, decoder, maps, np.concatenate(features), y, len(test_rows))


def _scaled_class_means(
    session_sums: list[np.ndarray], n_trials_by_class: np.ndarray
) -> np.ndarray:
    """Return each class's mean attribution map, scaled so that the mean absolute value is 1.

    Args:
        session_sums: For each session, the maps summed over its trials, of shape (class, ...).
        n_trials_by_class: The number of trials in all the sums. A class with none becomes NaN.
    """
    with np.errstate(invalid="ignore"):
        means = (np.sum(session_sums, axis=0).T / n_trials_by_class).T
        return means / (np.nanmean(np.abs(means)) or 1)


def stability(profiles: np.ndarray) -> float:
    """Measure how similar the folds are, as the mean Pearson correlation between two folds.

    Args:
        profiles: One row for each fold, such as its attribution at each electrode. Constant rows
            are ignored.

    Returns:
        The mean over all pairs of rows. It is NaN if fewer than two rows vary, or if there are
        fewer than three columns.
    """
    varying = profiles[np.ptp(profiles, axis=1) > 1e-6]
    if len(varying) < 2 or profiles.shape[1] < 3:
        return np.nan
    return float(np.corrcoef(varying)[np.triu_indices(len(varying), 1)].mean())


def _balanced_sample(rows: np.ndarray, y: np.ndarray, max_trials: int) -> np.ndarray:
    """Draw at most `max_trials` of `rows` at random, taking one from each class in turn."""
    shuffle = np.random.default_rng(0).permutation(len(rows))
    shuffled_rows, shuffled_y = rows[shuffle], y[shuffle]
    # Number the trials within each class. Then take every class's first trial, its second, ...
    number_in_class = pd.Series(shuffled_y).groupby(shuffled_y).cumcount().to_numpy()
    alternating_rows = shuffled_rows[np.argsort(number_in_class, kind="stable")]
    return alternating_rows[:max_trials]


def _sum_maps_by_class(
    decoder: Decoder, trials: Trials, session_rows: np.ndarray, explained_rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Sum the attribution maps of some trials for each class, over all the decoder's networks.

    Args:
        decoder: The decoder to explain.
        trials: The run's trials.
        session_rows: The indices of all test trials of one session. They are needed because some
            preprocessing steps adapt to the whole session.
        explained_rows: The indices of the trials whose maps are summed, a subset of `session_rows`.

    Returns:
        The summed maps for each attribution method, such as "saliency". The first axis of each
        array is the class.
    """
    sums: dict[str, np.ndarray] = {}
    members = networks(decoder.model)
    for member in members:
        model = DifferentiableDecoder(decoder.steps, member.network, trials.x[session_rows])
        for batch in np.array_split(explained_rows, ceil(len(explained_rows) / BATCH)):
            one_hot = np.eye(len(decoder.classes))[trials.y[batch]]
            baselines = _gradient_baselines(trials, session_rows, batch)
            maps = attribute(model, trials.x[batch], trials.y[batch], baselines)
            for name, values in maps.items():
                # An ensemble's members have different features, so those maps cannot be added.
                if name != "feature_attention" or len(members) == 1:
                    sums[name] = sums.get(name, 0) + np.tensordot(one_hot.T, values, 1)
    return sums


def _gradient_baselines(trials: Trials, session_rows: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Choose the signal from which integrated gradients start, for each trial in `rows`.

    That signal is a random trial of another class. It is drawn from `session_rows`, which are the
    test trials of the same session. If they have no other class, a constant signal is used.

    A real trial is better. The attribution then shows only what differs between the classes,
    because noise that is common to both classes averages out. With a constant signal, an electrode
    that the network uses only to cancel noise would seem as important as one that records imagery.
    """
    baselines = np.zeros_like(trials.x[rows]) + trials.x[rows].mean(2, keepdims=True)
    for index, row in enumerate(rows):
        others = session_rows[trials.y[session_rows] != trials.y[row]]
        if len(others):
            baselines[index] = trials.x[np.random.default_rng(row).choice(others)]
    return baselines


@torch.no_grad()
def _classifier_input(model: Predictor, x: np.ndarray) -> np.ndarray:
    """Return the features that the model's classifier receives, of shape (trial, feature).

    For an ensemble, they come from the first member that is not a scikit-learn estimator.
    """
    members = [leaf for _, leaf in single_models(model) if not isinstance(leaf, FittedEstimator)]
    if not members:
        raise UserError(
            "explain cannot look inside a scikit-learn estimator, because the command needs a "
            "network's gradients or a built-in model's features. Use `mi-lightning audit` "
            "instead, which shows the bands, channels and times that this model relies on."
        )
    model = members[0]
    if isinstance(model, FittedNetwork):
        batches = torch.from_numpy(x.astype(np.float32)).split(BATCH)
        return torch.cat([model.network.features(batch) for batch in batches]).numpy()
    from mi_lightning.models.classical.pipeline import FittedClassicalModel

    assert isinstance(model, FittedClassicalModel)
    return model.reduction(model.features(x)) if model.reduction else model.features(x)
