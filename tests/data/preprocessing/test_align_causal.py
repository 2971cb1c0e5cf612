"""`align_causal` whitens a session by its trials so far, and never reads a label or later trial."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.mean import mean_logeuclid
from scipy.linalg import inv, sqrtm

import mi_lightning as mi
from mi_lightning.data.balance import imbalance_notes
from mi_lightning.data.preprocessing import running_reference
from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.step import TrainingTrials
from mi_lightning.decoding import live
from tests.probes import command

PROBABILITIES = ["p_1", "p_2"]


def session(y, seed=0, gains=(1, 1, 1), effect=0.25):
    """Return trials in which class 1 is stronger in the first channel, and class 0 in the last."""
    x = np.random.default_rng(seed).normal(0, 10, (len(y), 3, 128))
    x[:, 0] *= np.exp(effect * (y - 0.5))[:, None]
    x[:, 2] *= np.exp(effect * (0.5 - y))[:, None]
    return (x * np.array(gains)[:, None]).astype("f4")


def shuffled(n, seed=0):
    """Return `n` labels of two balanced classes, in random order."""
    return np.random.default_rng(seed).permutation(n) % 2


def fitted(effect=0.25, **arguments):
    """Fit the step to two sessions, and return it with the whitened training trials."""
    y = shuffled(120)
    table = pd.DataFrame({"subject": "1", "session": np.repeat(["1", "2"], 60)})
    x = np.r_[session(y[:60], 1, effect=effect), session(y[60:], 2, (2, 1, 1), effect)]
    training = TrainingTrials(x, y, table, None, ("C3", "Cz", "C4"), ("a", "b"))
    return AlignCausal(128, **arguments).learn(training), training


def test_with_no_class_effect_it_whitens_by_pyriemanns_mean_of_the_trials_so_far():
    step, x = fitted(prior=0)[0], session(shuffled(12), 3, (1, 2, 1.5))
    step.learnt["effects"][:] = 0
    found = step(x)
    for count in (1, 5, 12):
        covariances = np.array([np.cov(trial, bias=True) for trial in x[:count]])
        variances = np.trace(covariances, axis1=1, axis2=2)[:, None, None] / 3
        mean = mean_logeuclid(0.99 * covariances + 0.01 * variances * np.eye(3))
        np.testing.assert_allclose(found[count - 1], inv(sqrtm(mean)) @ x[count - 1], atol=1e-3)


@pytest.mark.parametrize("split", [None, 15])
def test_each_training_session_comes_out_white_in_each_band(split):
    step, training = fitted(split=split)
    for part in np.split(training.x, 2):
        for band in step.split_bands(part).swapaxes(0, 1):
            np.testing.assert_allclose(np.cov(np.hstack(list(band))), np.eye(3), atol=0.2)


def test_the_bands_add_up_and_hold_their_own_frequencies():
    low, high = np.sin(2 * np.pi * np.array([[10], [22]]) * np.arange(256) / 128)
    bands = running_reference.split_into_bands((low + high)[None, None], 128, 15)[0, :, 0]
    np.testing.assert_allclose(bands.sum(0), low + high, atol=1e-9)
    np.testing.assert_allclose(bands[:, 40:-40], np.array([low, high])[:, 40:-40], atol=0.02)


@given(st.integers(0, 19), st.floats(1e-3, 1e3), st.sampled_from([None, 15]))
def test_a_trial_depends_on_no_later_one_and_on_no_overall_gain(count, gain, split):
    step, x = fitted(split=split)[0], session(shuffled(20), count)
    found = step(x)
    np.testing.assert_array_equal(step(x[: count + 1]), found[: count + 1])
    np.testing.assert_allclose(step(gain * x), found, atol=2e-3)


def test_flat_trials_nan_and_one_loud_trial_hardly_touch_later_ones():
    step, x = fitted()[0], session(shuffled(60), 3)
    spoilt = np.r_[0 * x[:1], np.nan * x[:1], x]
    np.testing.assert_array_equal(step(spoilt)[2:], step(x))
    loud = np.r_[100 * x[:1], x]
    assert 0.9 < step(loud)[-1].std() / step(x)[-1].std() < 1


def kept_effect(step, y):
    """Return the share of the planted class difference that is left after whitening."""
    power = np.log(step(session(y, 5, (2**0.5, 1, 1))).std(axis=2))[y == 1][20:]
    return np.mean(power[:, 0] - power[:, 2]) / 0.25


def test_an_unbalanced_session_keeps_its_classes_better_than_under_a_plain_mean(monkeypatch):
    step, mostly_one = fitted()[0], (np.arange(300) % 5 > 0).astype(int)
    assert kept_effect(step, shuffled(300)) == pytest.approx(1, abs=0.15)
    assert kept_effect(step, mostly_one) == pytest.approx(1, abs=0.2)
    step.learnt["effects"][:] = 0
    assert kept_effect(step, mostly_one) == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize("key", [{"prior": 9}, {"floor": 0.9}, {"split": 20}])
def test_each_key_has_an_effect(key):
    x = session(shuffled(6), 3, (1, 3, 1))
    assert not np.allclose(fitted(**key)[0](x), fitted()[0](x), atol=0.01)


def test_blocks_and_unbalanced_classes_get_a_note():
    def notes(y):
        return imbalance_notes(pd.DataFrame({"subject": "1", "session": "2", "label": y}), [0, 1])

    assert not any(notes(shuffled(40, seed)) for seed in range(20))
    for y in (np.arange(40) // 20, np.arange(40) % 4 > 0, np.zeros(40)):
        assert "subject 1 session 2" in notes(y.astype(int))[0]


Y = np.r_[shuffled(40), shuffled(40, 1), shuffled(40, 2)]
X = np.r_[session(Y[:40]), session(Y[40:80], 1, (3, 1, 1)), session(Y[80:], 2, (1, 2, 4))]


def run_on(x, y, *overrides):
    """Train on the first of three sessions of 40 trials, and test on the other two."""
    np.savez("eeg.npz", X=x, y=y + 1, sfreq=128, session=np.repeat([1, 2, 3], 40), unit="uV")
    keys = "data=files data.path=eeg.npz protocol=cross_session protocol.test_sessions=[2,3]"
    return mi.run([*keys.split(), "preprocess=align_causal", *overrides])


NETWORK = ["model=band_power", "model.kernel=0.02", "trainer.max_epochs=30", "optim.lr=0.03"]


@pytest.mark.parametrize("model", [["model=tangent_space", "model.band=[2,60]"], NETWORK])
def test_it_mends_a_shifted_session_and_predict_and_stream_agree(unreported, capsys, model):
    run, fixed = run_on(X, Y, *model), run_on(X, Y, *model, "preprocess=align")
    assert run.metrics["accuracy"]["mean"] > 0.85 > 0.6 > fixed.metrics["accuracy"]["mean"]
    assert run.summary["adaptive"] and not (
        run.summary["transductive"] or fixed.summary["adaptive"]
    )
    scored, path = run.predictions[PROBABILITIES].to_numpy(), str(run.fits[0].decoder_path)
    np.testing.assert_allclose(mi.Decoder.load(path).predict_proba("eeg.npz")[40:], scored, 1e-4)
    _, out, _ = command(capsys, "stream", path, "--replay", "eeg.npz", "--speed", "inf")
    lines = [json.loads(line)["probabilities"] for line in out.splitlines()]
    np.testing.assert_allclose([[*p.values()] for p in lines if p][40:], scored, atol=1e-4)
    status, _, err = command(capsys, "export", path, "--out", "decoder.onnx")
    assert status == 2 and "align_causal" in err


def test_a_prediction_reads_no_label_no_later_trial_and_no_other_session(unreported):
    before = run_on(X, Y, "model=csp_lda").predictions[PROBABILITIES].to_numpy()
    x, y = X.copy(), np.r_[Y[:40], np.sort(Y[40:80]), Y[80:]]
    x[70, 0] *= 3
    after = run_on(x, y, "model=csp_lda")
    changed = (before != after.predictions[PROBABILITIES].to_numpy()).any(axis=1)
    assert np.flatnonzero(changed).tolist() == list(range(30, 40))
    assert any("session 2 the classes are unbalanced" in note for note in after.summary["notes"])


def test_overlapping_windows_of_a_stream_are_those_of_predict(unreported):
    decoder = mi.Decoder.load(run_on(X, Y, "model=csp_lda").run_dir)
    signal = np.hstack(list(X[40:48]))
    times = np.arange(signal.shape[1]) / 128
    chunks = [live.Chunk(signal[:, i : i + 32], times[i : i + 32], 128) for i in range(0, 1024, 32)]
    found = [d.probabilities for d in live.decisions(decoder, chunks, live.Policy(0.25, 0, 0))]
    np.testing.assert_allclose(found, decoder.predict_proba(signal, stride=0.25), atol=1e-4)
