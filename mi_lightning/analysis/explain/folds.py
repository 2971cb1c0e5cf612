"""Each fold's decoder, explained on that fold's test trials."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import silhouette_score

from mi_lightning.analysis.explain.attribution import BATCH, FromElectrodes, attribute
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork, Predictor, networks, single_models
from mi_lightning.errors import UserError
from mi_lightning.models.estimator import FittedEstimator
from mi_lightning.runs.fold_folder import FitFolder
from mi_lightning.runs.folder import Run


@dataclass(frozen=True)
class Explained:
    fold: str
    decoder: Decoder
    maps: dict[
        str, np.ndarray
    ]  # (class, ...): means over trials, scaled to a mean magnitude of one
    features: np.ndarray  # (trial, feature)
    y: np.ndarray
    n_tested: int

    @property
    def separation(self) -> float:
        """The classes' silhouette among the features themselves, not in a t-SNE of them."""
        enough = 1 < len(np.unique(self.y)) < len(self.y)
        return float(silhouette_score(self.features, self.y)) if enough else np.nan


def explain_fit(
    run: Run, fit: FitFolder, max_trials: int, data_path: str | None, trust_code: bool
) -> Explained:
    held_out = run.held_out(fit, data_path, trust_code)
    decoder, trials, rows = held_out.decoder, held_out.trials, held_out.rows
    chosen = np.isin(rows, _sample(rows, trials.y[rows], max_trials))
    sessions = trials.sessions(rows)
    totals: dict[str, list[np.ndarray]] = defaultdict(list)
    features, labels = [], []
    for session in np.unique(sessions[chosen]):
        own, kept = rows[sessions == session], chosen[sessions == session]
        for name, total in _class_sums(decoder, trials, own, own[kept]).items():
            totals[name].append(total)
        features.append(_features(decoder.model, decoder.preprocess_cut(trials.x[own])[kept]))
        labels.append(trials.y[own[kept]])
    y = np.concatenate(labels)
    counts = np.bincount(y, minlength=len(decoder.classes))
    maps = {}
    with np.errstate(invalid="ignore"):  # a class that the fold does not test is NaN
        for name, parts in totals.items():
            means = (np.sum(parts, axis=0).T / counts).T
            maps[name] = means / (np.nanmean(np.abs(means)) or 1)
    return Explained(fit.fold, decoder, maps, np.concatenate(features), y, len(rows))


def stability(profiles: np.ndarray) -> float:
    """The mean of Pearson's r over all pairs of rows; NaN for one row, or for flat ones."""
    varying = profiles[np.ptp(profiles, axis=1) > 1e-6]
    if len(varying) < 2 or profiles.shape[1] < 3:
        return np.nan
    return float(np.corrcoef(varying)[np.triu_indices(len(varying), 1)].mean())


def _sample(rows: np.ndarray, y: np.ndarray, most: int) -> np.ndarray:
    """At random, taking from each class in turn."""
    order = np.random.default_rng(0).permutation(len(rows))
    turn = pd.Series(y[order]).groupby(y[order]).cumcount().to_numpy()
    return rows[order[np.argsort(turn, kind="stable")[:most]]]


def _class_sums(
    decoder: Decoder, trials: Trials, session: np.ndarray, rows: np.ndarray
) -> dict[str, np.ndarray]:
    sums: dict[str, np.ndarray] = {}
    members = networks(decoder.model)
    for member in members:
        model = FromElectrodes(decoder.steps, member.network, trials.x[session])
        for batch in np.array_split(rows, -(-len(rows) // BATCH)):
            one_hot = np.eye(len(decoder.classes))[trials.y[batch]]
            baselines = _baselines(trials, session, batch)
            for name, values in attribute(
                model, trials.x[batch], trials.y[batch], baselines
            ).items():
                if name != "feature_attention" or len(members) == 1:  # members' features differ
                    sums[name] = sums.get(name, 0) + np.tensordot(one_hot.T, values, 1)
    return sums


def _baselines(trials: Trials, session: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row, a test trial of another class; no signal at all, if the session has none.

    From no signal, an electrode that only cancels noise would get as much credit as the source.
    Between two real trials its share averages to nothing.
    """
    baselines = np.zeros_like(trials.x[rows]) + trials.x[rows].mean(2, keepdims=True)
    for index, row in enumerate(rows):
        if len(others := session[trials.y[session] != trials.y[row]]):
            baselines[index] = trials.x[np.random.default_rng(row).choice(others)]
    return baselines


@torch.no_grad()
def _features(model: Predictor, x: np.ndarray) -> np.ndarray:
    """What the classifier is given; in an ensemble, the first member's that has features."""
    members = [leaf for _, leaf in single_models(model) if not isinstance(leaf, FittedEstimator)]
    if not members:
        raise UserError(
            "explain cannot look inside a scikit-learn estimator: it needs a network's gradients "
            "or a built-in model's features. `mi-lightning audit` shows which bands, channels "
            "and times this model relies on."
        )
    model = members[0]
    if isinstance(model, FittedNetwork):
        batches = torch.from_numpy(x.astype(np.float32)).split(BATCH)
        return torch.cat([model.network.features(batch) for batch in batches]).numpy()
    from mi_lightning.models.classical.pipeline import Classical

    assert isinstance(model, Classical)
    return model.reduction(model.features(x)) if model.reduction else model.features(x)
