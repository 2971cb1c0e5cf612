import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import Ridge

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.decoding import adaptation, live
from tests.probes import command, mlflow_runs

CHANCES = ["p_1", "p_2"]


def corrected(probabilities, x, *overrides):
    session = adaptation.SessionAdapter(
        compose(["model=csp_lda", "adapt=causal", *overrides]).adapt
    )
    return np.array([session.correct(*trial) for trial in zip(x, probabilities, strict=True)])


def decoded(y, bias=0):
    """A decoder that is right four times in five, on trials whose power tells the class too."""
    rng, side = np.random.default_rng(0), 2 * y - 1
    x = rng.normal(size=(len(y), 3, 100))
    x[:, 0] *= np.exp(0.06 * side)[:, None]
    second = expit(0.85 * side + rng.normal(size=len(y)) + bias)
    return np.c_[1 - second, second], x


def gain(y, bias=0, *overrides):
    p, x = decoded(y, bias)
    return np.mean(corrected(p, x, *overrides).argmax(1) == y) - np.mean(p.argmax(1) == y)


def test_without_limit_or_blend_it_subtracts_the_earlier_logits_sum():
    logits = np.random.default_rng(0).normal(1, 1, (30, 3))
    found = corrected(softmax(logits, 1), np.ones((30, 2, 9)), "adapt.limit=null", "adapt.blend=0")
    expected = logits - (logits.cumsum(0) - logits) / (np.arange(30) + 10)[:, None]
    np.testing.assert_allclose(found[2:], softmax(expected, 1)[2:])
    np.testing.assert_allclose(found[:2], softmax(logits, 1)[:2])


def test_the_regression_is_ridges():
    rng = np.random.default_rng(0)
    inputs, targets, new = rng.normal(size=(12, 9)), rng.normal(size=(12, 2)), rng.normal(size=9)
    ridge = Ridge(5 * inputs.var(0).sum() / 6).fit(inputs, targets - targets.mean(0))
    found = adaptation._regress(inputs, targets - targets.mean(0), new)
    np.testing.assert_allclose(found, ridge.predict(new[None])[0], atol=1e-9)


def test_it_mends_a_drift_and_survives_blocks_and_unbalanced_classes():
    shuffled = np.random.default_rng(1).permutation(400)
    assert gain(shuffled % 2, 0.8) > 0.04
    for y in (np.arange(400) // 200, np.arange(400) // 20 % 2, (shuffled < 80).astype(int)):
        assert gain(y) > -0.06
    assert gain(np.zeros(400, int)) > -0.1 > -0.2 > gain(np.zeros(400, int), 0, "adapt.limit=null")


@pytest.mark.parametrize("key", ["limit=0.1", "blend=0.1", "prior=3", "memory=5"])
def test_each_key_has_an_effect(key):
    p, x = decoded(np.arange(30) % 2, 1)
    assert not np.allclose(corrected(p, x, f"adapt.{key}"), corrected(p, x))


def test_zeros_flat_trials_and_nan_spoil_no_later_trial():
    p, x = decoded(np.arange(12) % 2)
    p[:4], x[:4], p[5] = [0, 1], 0, np.nan
    assert np.isfinite(corrected(p, x)).all(axis=1).tolist() == [i != 5 for i in range(12)]


@pytest.fixture
def run_on(tiny, monkeypatch):
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)

    def run_on(x, y, *overrides):
        session = np.repeat([1, 2, 3], 16)
        np.savez("eeg.npz", X=x, y=y, sfreq=128, session=session)
        keys = "data=files data.path=eeg.npz data.unit=uV model=csp_lda preprocess=zscore"
        keys += " protocol=cross_session protocol.test_sessions=[2,3]"
        return mi.run([*keys.split(), tiny[-1], *overrides])

    return run_on


X, Y = np.random.default_rng(0).normal(0, 10, (48, 3, 128)).astype("f4"), np.arange(48) % 2 + 1


def test_a_prediction_depends_only_on_its_sessions_earlier_signal(run_on):
    before = run_on(X, Y, "adapt=causal").predictions[CHANCES].to_numpy()
    x, y = X.copy(), np.r_[Y[:16], np.sort(Y[16:])[::-1]]
    x[26, 0] *= 3
    after = run_on(x, y, "adapt=causal").predictions[CHANCES].to_numpy()
    assert np.flatnonzero((before != after).any(axis=1)).tolist() == list(range(10, 16))


def test_the_run_is_marked_and_predict_and_stream_agree_with_it(run_on, capsys):
    run, plain = run_on(X, Y, "adapt=causal"), run_on(X, Y)
    assert (run.summary["adaptive"], plain.summary["adaptive"]) == (True, False)
    assert mlflow_runs(run)[1].data.tags["adaptive"] == "true" and "[adaptive]" in run._repr_html_()
    scored, path = run.predictions[CHANCES].to_numpy(), str(run.fits[0].decoder_path)
    assert not np.allclose(scored, plain.predictions[CHANCES])
    np.testing.assert_allclose(mi.Decoder.load(path).predict_proba("eeg.npz")[16:], scored, 1e-5)
    _, out, _ = command(capsys, "stream", path, "--replay", "eeg.npz", "--speed", "inf")
    lines = [json.loads(line)["probabilities"] for line in out.splitlines()]
    np.testing.assert_allclose([[*p.values()] for p in lines if p][16:], scored, atol=1e-5)
    assert command(capsys, "compare", str(run.run_dir), "--out", "report")[0] == 0
    assert "Runs marked [adaptive]" in Path("report/report.html").read_text(encoding="utf-8")


def test_a_stream_learns_from_windows_that_do_not_overlap(run_on):
    decoder = mi.Decoder.load(run_on(X, Y, "adapt=causal").fits[0].decoder_path)
    signal = np.hstack(list(X[:8]))
    times = np.arange(signal.shape[1]) / 128
    chunks = [live.Chunk(signal[:, i : i + 32], times[i : i + 32], 128) for i in range(0, 1024, 32)]
    found = [d.probabilities for d in live.decisions(decoder, chunks, live.Policy(0.25, 0, 0))]
    np.testing.assert_allclose(found[::4], decoder.decode_cut_trials(X[:8]), atol=1e-6)
    assert not np.allclose(found[::4], replace(decoder, adapt=None).decode_cut_trials(X[:8]))
