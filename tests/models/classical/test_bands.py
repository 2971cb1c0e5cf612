"""Folds share their trials' covariances, and get what they would have alone."""

from collections import OrderedDict
from dataclasses import replace

import numpy as np
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.config.registry import CLASSICAL, class_and_arguments
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.experiment.run_fold import predict_rows
from mi_lightning.models.classical import bands
from mi_lightning.training.fold import fit_decoder
from mi_lightning.training.prepared import prepare_fold
from mi_lightning.training.seeds import derive_seed

DATA = "data.n_subjects=1 data.n_sessions=1 data.n_trials=10 protocol=within_session"


def folds_of(overrides):
    config = compose(f"{DATA} {overrides}".split())
    trials = load(config.data, config.preprocess.steps_before_cutting)
    return config, trials, make_folds(config, trials.table)


@pytest.fixture(autouse=True)
def _nothing_kept(monkeypatch):
    monkeypatch.setattr(bands, "_covariance_cache", OrderedDict())


@pytest.mark.parametrize(
    "overrides",
    [
        "model=csp_lda",
        "model=tangent_space",
        "model=fbcsp",
        "model=svm model.features=[tangent,csp,plv]",
        "model=tangent_space preprocess=[standard,csp,zscore]",
        "model=csp_lda preprocess=[standard,align]",
        "model=csp_lda preprocess=[zscore,notch]",
    ],
)
def test_a_fit_equals_one_that_filters_its_own_trials(overrides):
    config, trials, folds = folds_of(overrides)
    for fold in folds[:2]:
        decoder = fit_decoder(config, trials, fold.without_test(), 0)
        train = prepare_fold(config, trials, fold.without_test()).train
        method = CLASSICAL.build(*class_and_arguments(config.model), sfreq=trials.sfreq)
        alone = method.fit(train.x, train.y, 2, derive_seed(0, 0))
        x = decoder.preprocess_cut_trials(trials.x[fold.test])
        np.testing.assert_allclose(
            decoder.model.predict_proba(x), alone.predict_proba(x), atol=1e-4
        )
        scored = predict_rows(decoder, trials, fold.test)
        np.testing.assert_allclose(
            scored, decoder.decode_cut_trials(trials.x[fold.test]), atol=1e-5
        )


def test_a_trial_is_filtered_once_and_only_when_it_is_needed(monkeypatch):
    config, trials, folds = folds_of("model=csp_lda")
    right, counts = bands.filter_to_band, []
    monkeypatch.setattr(
        bands, "filter_to_band", lambda x, *rest: counts.append(len(x)) or right(x, *rest)
    )
    fit_decoder(config, trials, folds[0].without_test(), 0)
    assert sum(counts) == len(folds[0].train)
    for fold in folds:
        predict_rows(fit_decoder(config, trials, fold.without_test(), 0), trials, fold.test)
    assert sum(counts) == len(trials.x)


def test_what_was_kept_changes_no_bit_of_a_result():
    config, trials, folds = folds_of("model=tangent_space")

    def result(fold, trials=trials):
        return predict_rows(fit_decoder(config, trials, fold.without_test(), 0), trials, fold.test)

    cold = result(folds[0])
    bands._covariance_cache.clear()
    result(folds[1])
    np.testing.assert_array_equal(result(folds[0]), cold)
    changed = replace(trials, x=np.roll(trials.x, 1, axis=0))
    assert not np.allclose(result(folds[0], changed), cold)


def test_what_is_kept_has_a_limit(monkeypatch):
    monkeypatch.setattr(bands, "MAX_CACHE_BYTES", 3000)
    x = np.random.default_rng(0).normal(size=(20, 4, 64))
    found = bands.CachedCovariances(np.eye(4), list(x), [bytes(i) for i in range(20)]).covariances(
        [8, 30], 128
    )
    np.testing.assert_allclose(found, bands.band_covariances(x, [8, 30], 128))
    assert 0 < sum(kept.nbytes for kept in bands._covariance_cache.values()) < 1000
