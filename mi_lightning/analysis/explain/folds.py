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
    decoder, trials, rows = held_out.decoder, held_out.trials, held_out.rows
    chosen = np.isin(rows, _balanced_sample(rows, trials.y[rows], max_trials))
    sessions = trials.sessions(rows)
    totals: dict[str, list[np.ndarray]] = defaultdict(list)
    features, labels = [], []
    for session in np.unique(sessions[chosen]):
        session_rows, is_chosen = rows[sessions == session], chosen[sessions == session]
        chosen_rows = session_rows[is_chosen]
        for name, total in _sum_maps_by_class(decoder, trials, session_rows, chosen_rows).items():
            totals[name].append(total)
        # The whole session is preprocessed, because an alignment depends on all of its trials.
        preprocessed = decoder.preprocess_cut(trials.x[session_rows])
        features.append(_classifier_input(decoder.model, preprocessed[is_chosen]))
        labels.append(trials.y[chosen_rows])
    y = np.concatenate(labels)
    counts = np.bincount(y, minlength=len(decoder.classes))
    maps = {}
    with np.errstate(invalid="ignore"):  # A class that the fold does not test becomes NaN.
        for name, parts in totals.items():
            means = (np.sum(parts, axis=0).T / counts).T
            maps[name] = means / (np.nanmean(np.abs(means)) or 1)
    return FoldExplanation(fit.fold, decoder, maps, np.concatenate(features), y, len(rows))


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
    order = np.random.default_rng(0).permutation(len(rows))
    turn = pd.Series(y[order]).groupby(y[order]).cumcount().to_numpy()
    return rows[order[np.argsort(turn, kind="stable")[:max_trials]]]


def _sum_maps_by_class(
    decoder: Decoder, trials: Trials, session: np.ndarray, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Sum the attribution maps of some trials for each class, over all the decoder's networks.

    Args:
        decoder: The decoder to explain.
        trials: The run's trials.
        session: The row numbers of all test trials of one session.
        rows: The row numbers of those trials that are explained.

    Returns:
        The summed maps for each attribution method, such as "saliency". The first axis of each
        array is the class.
    """
    sums: dict[str, np.ndarray] = {}
    members = networks(decoder.model)
    for member in members:
        model = DifferentiableDecoder(decoder.steps, member.network, trials.x[session])
        for batch in np.array_split(rows, ceil(len(rows) / BATCH)):
            one_hot = np.eye(len(decoder.classes))[trials.y[batch]]
            baselines = _gradient_baselines(trials, session, batch)
            maps = attribute(model, trials.x[batch], trials.y[batch], baselines)
            for name, values in maps.items():
                # An ensemble's members have different features, so those maps cannot be added.
                if name != "feature_attention" or len(members) == 1:
                    sums[name] = sums.get(name, 0) + np.tensordot(one_hot.T, values, 1)
    return sums


def _gradient_baselines(trials: Trials, session: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Choose the signal from which integrated gradients start, for each trial in `rows`.

    That signal is a random trial of another class from `session`, which lists the test trials of
    the same session. If there is no such trial, a constant signal is used.

    A real trial is better. With a constant signal, an electrode that only cancels noise would seem
    as important as an electrode that records the imagery. Between two real trials, the attribution
    of the noise electrode averages to zero.
    """
    baselines = np.zeros_like(trials.x[rows]) + trials.x[rows].mean(2, keepdims=True)
    for index, row in enumerate(rows):
        others = session[trials.y[session] != trials.y[row]]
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
