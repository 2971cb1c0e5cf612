"""Each preprocessing step does what it says, learns only from training trials, and is stored."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy import signal as dsp

from mi_lightning.config.compose import compose
from mi_lightning.config.preprocess import Preprocess
from mi_lightning.data.preprocessing import pipeline
from mi_lightning.data.preprocessing.pipeline import (
    apply_fixed,
    build_steps,
    fit_preprocessing,
    held_out_notes,
)
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

SFREQ = 128.0
CHANNELS = ("C3", "Cz", "C4", "FC3", "CP3", "C5", "C1", "Fz")
LOWPASS = {"name": "lowpass", "high": 30}


def make(n=40, channels=CHANNELS, classes=2, samples=128, seed=0, sessions=2):
    """Return trials of mixed sources. The source whose index is the trial's class is louder."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) % classes
    sources = rng.laplace(size=(n, len(channels), samples))
    sources[np.arange(n), y % len(channels)] *= 2
    mixing = np.eye(len(channels)) + rng.uniform(-0.3, 0.3, (len(channels),) * 2)
    return Trials(
        x=(5 * mixing @ sources).astype(np.float32),
        y=y,
        table=pd.DataFrame({"subject": "1", "session": (np.arange(n) * sessions // n).astype(str)}),
        channels=tuple(channels),
        classes=("left", "right", "feet", "tongue")[:classes],
        sfreq=SFREQ,
    )


def fit(trials, *steps, train=None):
    """Fit the steps, and return the training trials with the fitted steps in `.steps`."""
    steps = Preprocess(steps=[{"name": s} if isinstance(s, str) else s for s in steps]).steps
    train = np.arange(len(trials.y)) if train is None else train
    prepared, prepared.steps = fit_preprocessing(steps, trials, train)
    return prepared


def apply(steps, x, sessions=None):
    for step in steps:
        x = step(x, sessions)
    return x


def covariance(x):
    return np.mean([np.cov(trial, bias=True) for trial in x], axis=0)


EVERY_STEP = ("bad_channels", LOWPASS, "reference", "reject", "ica", "align", "csp", "zscore")


def test_nothing_but_training_trials_reaches_a_fitted_statistic():
    trials = make()
    trials = replace(trials, eog=trials.x[:, :1].copy())
    train, others = np.arange(0, 40, 3), np.arange(40) % 3 > 0
    clean = fit(trials, *EVERY_STEP, train=train)
    trials.x[others], trials.eog[others], trials.y[others] = np.nan, np.nan, 99
    spoilt = fit(trials, *EVERY_STEP, train=train)
    assert np.isfinite(spoilt.x).all()
    np.testing.assert_array_equal(spoilt.x, clean.x)
    np.testing.assert_equal(*[[pipeline.to_state(s) for s in p.steps] for p in (spoilt, clean)])


def test_stored_steps_repeat_the_fit_and_leave_their_input_alone(monkeypatch):
    monkeypatch.setattr("mi_lightning.data.preprocessing.align.TRIALS_PER_CHUNK", 7)
    trials = make()
    trials.x[3] *= 4
    trials.x[:, 0] = 0
    before = trials.x.copy()
    steps = [{"name": "align", "transductive": True} if s == "align" else s for s in EVERY_STEP]
    prepared = fit(trials, *steps)
    restored = [pipeline.from_state(pipeline.to_state(step)) for step in prepared.steps]
    rows = prepared.table.index.to_numpy()
    found = apply(restored, trials.x[rows], trials.sessions(rows))
    assert len(rows) == 39
    assert found.dtype == prepared.x.dtype == np.float32
    np.testing.assert_allclose(found, prepared.x, atol=1e-4)
    np.testing.assert_array_equal(trials.x, before)


def test_a_step_given_twice_runs_twice_and_in_order():
    config = compose(["preprocess=[lowpass,zscore,lowpass,zscore]"]).preprocess
    trials = make()
    expected, lowpass = trials.x, build_steps(config.steps_before_cutting, SFREQ, CHANNELS)
    for _ in range(2):
        expected = apply_fixed(expected, lowpass)
        expected = expected - expected.mean((0, 2), keepdims=True)
        expected = expected / expected.std((0, 2), keepdims=True)
    trials = replace(trials, x=np.float32(apply_fixed(trials.x, lowpass)))
    found, _ = fit_preprocessing(config.steps_after_cutting, trials, np.arange(40))
    np.testing.assert_allclose(found.x, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["bad_channels", "reject", "ica", "csp"])
def test_each_preset_is_its_step(name):
    assert [
        step["name"] for step in compose([f"preprocess={name}"]).preprocess.steps_after_cutting
    ] == [name]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("preprocess=[zscore,bad_channels]", "before zscore"),
        ("preprocess=[csp,reject] preprocess.reject.peak=100", "before csp"),
        ("preprocess=reject preprocess.reject.deviations=null", "needs a limit"),
        ("preprocess=ica preprocess.ica.eog=null preprocess.ica.ratio=null", "needs eog"),
    ],
)
def test_steps_that_could_not_work_are_refused(overrides, message):
    with pytest.raises(UserError, match=message):
        fit(make(), *compose(overrides.split()).preprocess.steps)


def test_zscore_uses_the_training_mean_and_deviation_despite_an_offset():
    trials = make()
    trials.x[:] -= 6000
    x = trials.x.astype(float)
    mean, std = x[:20].mean((0, 2), keepdims=True), x[:20].std((0, 2), keepdims=True)
    steps = fit(trials, "zscore", train=np.arange(20)).steps
    np.testing.assert_allclose(apply(steps, trials.x), (x - mean) / std, atol=1e-5)


def test_zscore_keeps_the_reference_channel_at_zero():
    x = fit(make(), {"name": "reference", "channels": "Cz"}, "zscore").x
    np.testing.assert_allclose(x.std((0, 2)), [1, 0, 1, 1, 1, 1, 1, 1], atol=1e-5)


def two_sessions():
    """Return two sessions. In the second, the first channel's gain is five times as high."""
    trials = make()
    trials.x[20:, 0] *= 5
    return trials


def test_alignment_whitens_training_sessions_and_gives_new_trials_their_pooled_map():
    trials = two_sessions()
    prepared = fit(trials, "align")
    for session in (prepared.x[:20], prepared.x[20:]):
        np.testing.assert_allclose(covariance(session), np.eye(8), atol=1e-4)
    new = make(seed=1).x
    expected = linalg.inv(linalg.sqrtm(covariance(trials.x))) @ new
    np.testing.assert_allclose(apply(prepared.steps, new), expected, atol=1e-4)


def test_transductive_alignment_whitens_each_new_session_by_itself():
    steps = fit(make(seed=1), {"name": "align", "transductive": True}).steps
    x = apply(steps, two_sessions().x, np.repeat([0, 1], 20))
    for session in (x[:20], x[20:]):
        np.testing.assert_allclose(covariance(session), np.eye(8), atol=1e-4)


def test_alignment_does_not_amplify_what_the_average_reference_emptied():
    values = np.linalg.eigvalsh(covariance(fit(make(), "reference", "align").x))
    np.testing.assert_allclose(values, [0] + [1] * 7, atol=1e-4)


@pytest.mark.parametrize("transductive", [False, True])
def test_a_floor_keeps_weak_directions_weak(transductive):
    trials = make()
    trials.x[:, :3] *= 0.05
    before = np.linalg.eigvalsh(covariance(trials.x))
    expected = np.minimum(before / (0.1 * before.mean()), 1)
    assert expected[0] < 0.1 and expected[-1] == 1
    prepared = fit(trials, {"name": "align", "floor": 0.1, "transductive": transductive})
    stored = [pipeline.from_state(pipeline.to_state(step)) for step in prepared.steps]
    for x in (prepared.x, apply(stored, trials.x)):
        np.testing.assert_allclose(np.linalg.eigvalsh(covariance(x)), expected, atol=1e-4)


def smooth_field():
    """Return trials whose signal is linear over the scalp, so that interpolation can restore it."""
    right = np.array([-2, 0, 2, -1.9, -1.9, -2.7, -1, 0])
    front = np.array([0, 0, 0, 1, -1, 0, 0, 2])
    sources = np.random.default_rng(0).normal(size=(40, 3, 128))
    field = np.column_stack([np.full(8, 5), right, front]) @ sources
    return replace(make(sessions=1), x=field.astype(np.float32))


@pytest.mark.parametrize("fault", ["flat", "median amplitude", "kurtosis"])
def test_a_bad_channel_is_named_and_restored(fault):
    trials = smooth_field()
    truth = trials.x.copy()
    if fault == "kurtosis":
        trials.x[:, 0, 50] += 100
    else:
        trials.x[:, 0] = 800 if fault == "flat" else 30 * make().x[:, 0]
    prepared = fit(replace(trials, channels=("c3..", *CHANNELS[1:])), "bad_channels")
    (note,) = prepared.notes
    assert "c3.." in note and fault in note and "interpolated" in note
    assert (prepared.x - truth)[:, 0].std() < 0.05 * truth[:, 0].std()
    np.testing.assert_array_equal(prepared.x[:, 1:], truth[:, 1:])


def test_artefacts_in_a_few_trials_do_not_make_a_channel_bad():
    trials = make(sessions=1)
    trials.x[:10, 0, 50] += 1e4
    np.testing.assert_array_equal(fit(trials, "bad_channels").x, trials.x)


@pytest.mark.parametrize("rule", ["deviations", "high_frequency"])
def test_chens_rules_mark_a_channel_just_over_their_limit(rule):
    trials, phase = make(channels="abc", sessions=1), 2 * np.pi * np.arange(128) / SFREQ
    trials.x[:] = 800 + 10 * np.sin(12 * phase)
    trials.x[:, 0] += 4 * np.sin(50 * phase) if rule == "high_frequency" else 45 * (phase == 0)
    trials.x[:10, 1, 50] += 1e4  # too few trials to count
    value = 0.4**2 if rule == "high_frequency" else stats.zscore(trials.x[0, 0]).max()
    for limit, bad in [(None, False), (1.01 * value, False), (0.99 * value, True)]:
        prepared = fit(trials, {"name": "bad_channels", rule: limit})
        assert prepared.x.any(axis=(0, 2)).tolist() == [not bad, True, True]


def test_the_high_frequency_rule_needs_high_frequencies():
    with pytest.raises(UserError, match="128 samples at 80 Hz do not contain"):
        fit(replace(make(), sfreq=80.0), {"name": "bad_channels", "high_frequency": 0.15})


@pytest.mark.parametrize(
    ("channels", "reason"),
    [(("ch1", *CHANNELS[1:]), "no 10-05 position"), (CHANNELS[:3], "fewer than 4 good channels")],
)
def test_a_bad_channel_that_cannot_be_interpolated_is_zeroed_and_reported(channels, reason):
    trials = make(channels=channels)
    trials.x[:, 0] *= 50
    prepared = fit(trials, "bad_channels")
    assert not prepared.x[:, 0].any()
    assert reason in prepared.notes[0]


@pytest.mark.parametrize("factor", [1e-4, 1e3])
def test_half_the_channels_being_bad_does_not_condemn_the_other_half(factor):
    trials = make(channels="abcd")
    trials.x[:, :2] *= factor
    assert fit(trials, "bad_channels").x.any(axis=(0, 2)).tolist() == [False, False, True, True]


def test_mostly_bad_channels_are_refused():
    trials = make()
    trials.x[:, :5] = 0
    with pytest.raises(UserError, match=r"5 of 8 channels are bad: C3 \(flat\)"):
        fit(trials, "bad_channels")


def test_rejection_by_peak_ignores_offsets_and_counts_by_class():
    trials = make()
    trials.x[:] += 800
    trials.x[[5, 12, 14], 2, 9] -= 400
    step = {"name": "reject", "peak": 300, "deviations": None}
    prepared = fit(trials, step, train=np.arange(10, 40))
    assert set(range(10, 40)) - set(prepared.table.index) == {12, 14}
    np.testing.assert_array_equal(prepared.x, trials.x[prepared.table.index])
    assert prepared.notes == ["reject: removed 2 of 30 training trials (left 2, right 0)"]
    assert not prepared.steps  # so no other trial can be rejected


@pytest.mark.parametrize(("deviations", "removed"), [(3, {7}), (6.3, set())])
def test_rejection_by_standard_deviations(deviations, removed):
    trials = make()
    trials.x[7] *= 10  # one outlier in 40 is at most sqrt(39) = 6.24 deviations out
    trials.x[8] *= 0.1
    prepared = fit(trials, {"name": "reject", "deviations": deviations})
    assert set(range(40)) - set(prepared.table.index) == removed


def test_rejection_never_empties_a_class():
    trials = make()
    trials.x[trials.y == 1, 0, 0] = 1000
    with pytest.raises(UserError, match="all 20 training trials of the class 'right'"):
        fit(trials, {"name": "reject", "peak": 500})


def with_eyes(slow):
    """Return trials with an eye artefact, their EOG, and their signal without the artefact."""
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(4, 3)) @ rng.laplace(size=(30, 3, 256))
    eyes = 30 * rng.normal(size=(30, 1, 256)) * (rng.random((30, 1, 256)) < 0.01)
    if slow:
        eyes = dsp.fftconvolve(eyes, np.hanning(40)[None, None], "same", axes=-1)
    x = clean + np.array([[1], [0.5], [0.2], [-0.1]]) * eyes
    return replace(make(30, CHANNELS[:4]), x=np.float32(x)), np.float32(eyes), clean


@pytest.mark.parametrize("by_eog", [False, True])
def test_ica_removes_the_artefact_and_keeps_the_rest(by_eog):
    trials, eog, clean = with_eyes(slow=not by_eog)
    prepared = fit(replace(trials, eog=eog if by_eog else None), "ica")
    assert "removed 1 of 4" in prepared.notes[0]
    assert ("no EOG channels" in prepared.notes[0]) != by_eog
    assert (prepared.x - clean).std() < 0.1 * clean.std() < 0.1 * (trials.x - clean).std()


def test_ica_copes_with_an_average_reference_and_an_offset():
    trials, _, clean = with_eyes(slow=True)
    trials = replace(trials, x=np.concatenate([trials.x, 0 * trials.x[:, :1]], 1) + 800)
    prepared = fit(replace(trials, channels=CHANNELS[:5]), "reference", "ica")
    expected = clean - clean.sum(axis=1, keepdims=True) / 5
    assert "removed 1 of 4" in prepared.notes[0]
    assert (prepared.x[:, :4] - expected).std() < 0.1 * expected.std()


def test_ica_follows_its_seed_and_its_number_of_components():
    trials = with_eyes(slow=True)[0]
    a, b, c = (fit(trials, {"name": "ica", "components": 3, "seed": s}) for s in (0, 0, 1))
    assert "removed 1 of 3" in a.notes[0]
    assert np.array_equal(a.x, b.x) and not np.array_equal(a.x, c.x)


@pytest.mark.parametrize(
    ("trials", "settings", "message"),
    [
        (make(10, "ab"), {"ratio": None}, "no EOG channels"),
        (make(10, "ab"), {"ratio": 0.001}, "remove all 2 components"),
        (make(10, "a"), {}, "two independent channels"),
        (make(10, samples=20), {}, "half a second"),
    ],
)
def test_ica_says_when_it_cannot_work(trials, settings, message):
    with pytest.raises(UserError, match=message):
        fit(trials, {"name": "ica", **settings})


@pytest.mark.parametrize(("classes", "shrinkage"), [(2, 0), (2, 0.3), (3, 0.1)])
def test_csp_solves_each_class_against_the_rest(classes, shrinkage):
    trials = make(classes=classes)
    prepared = fit(trials, {"name": "csp", "pairs": 1, "shrinkage": shrinkage})
    each = np.array([np.cov(trial) / np.trace(np.cov(trial)) for trial in trials.x])
    means = [
        (1 - shrinkage) * each[trials.y == c].mean(axis=0) + shrinkage * np.eye(8) / 8
        for c in range(classes)
    ]
    expected = []
    for own in means[: 1 if classes == 2 else classes]:
        values, vectors = np.linalg.eig(np.linalg.solve(sum(means) - own, own))
        expected += [vectors[:, values.argmax()], vectors[:, values.argmin()]]
    filters = prepared.steps[0].matrix
    cosines = np.sum(filters * expected, axis=1) / np.linalg.norm(filters, axis=1)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-6)


@given(st.integers(2, 8), st.integers(2, 4), st.integers(1, 5), st.booleans())
def test_csp_gives_as_many_unit_variance_outputs_as_the_rank_allows(n, classes, pairs, average):
    csp = {"name": "csp", "pairs": pairs, "shrinkage": 0}
    steps = ["reference", csp] if average else [csp]
    prepared = fit(make(12, CHANNELS[:n], classes), *steps)
    outputs = min(2 * pairs, n - average) * (1 if classes == 2 else classes)
    assert prepared.channels == tuple(f"CSP{i + 1}" for i in range(outputs))
    np.testing.assert_allclose(prepared.x.var(axis=2).mean(axis=0), np.ones(outputs), rtol=1e-4)


def test_on_real_eeg_no_channel_is_bad_and_ica_removes_blinks_alone(real_data):
    path = next((real_data / "mne_data").rglob("S001R04.edf"))
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error").filter(1, 40, verbose="error")
    x = np.float32(raw.get_data(units="uV")[:, : 30 * 640].reshape(64, 30, 640).swapaxes(0, 1))
    trials = replace(make(30), x=x, channels=tuple(raw.ch_names), sfreq=160.0)
    prepared = fit(trials, "bad_channels", "ica")
    kept = dict(zip(raw.ch_names, prepared.x.std((0, 2)) / x.std((0, 2)), strict=True))
    assert prepared.notes[0] == "bad_channels: no channel is bad in the training trials"
    assert kept["Fp1."] < 0.6 and kept["Oz.."] > 0.9


def five_subjects_with_one_broken_electrode():
    """Return trials in which subject 3's C3 is noise, and the signal without that fault."""
    trials = smooth_field()
    table = pd.DataFrame({"subject": np.repeat(list("12345"), 8), "session": "1"})
    truth = trials.x.copy()
    trials.x[16:24, 0] = 30 * make().x[:8, 0]
    return replace(trials, table=table), truth


def test_one_subjects_broken_electrode_is_repaired_there_alone():
    trials, truth = five_subjects_with_one_broken_electrode()
    prepared = fit(trials, "bad_channels")
    (note,) = prepared.notes
    assert "C3" in note and note.endswith("interpolated in subject 3, session 1")
    assert (prepared.x - truth)[16:24, 0].std() < 0.05 * truth[:, 0].std()
    np.testing.assert_array_equal(prepared.x[:16], truth[:16])
    np.testing.assert_array_equal(apply(prepared.steps, truth), truth)


@pytest.mark.parametrize("transductive", [False, True])
def test_a_test_subjects_broken_electrode_is_named_and_repaired_only_if_asked(transductive):
    trials, truth = five_subjects_with_one_broken_electrode()
    config = Preprocess(steps=[{"name": "bad_channels", "transductive": transductive}])
    test = np.arange(16, 24)
    steps = fit_preprocessing(config.steps, trials, np.setdiff1d(range(40), test))[1]
    steps = [pipeline.from_state(pipeline.to_state(step)) for step in steps]
    error = (apply(steps, trials.x[test]) - truth[test])[:, 0].std() / truth[:, 0].std()
    (note,) = held_out_notes(config.steps, steps, trials, test)
    assert "C3" in note and "subject 3" in note
    assert (error < 0.05) == ("not repaired" not in note) == config.transductive == transductive


def test_each_head_has_its_own_unmixing():
    trials, _, clean = with_eyes(slow=True)
    orders = [0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]  # the same sources, elsewhere on the scalp
    x, clean = (np.concatenate([a[:, order] for order in orders]) for a in (trials.x, clean))
    table = pd.DataFrame({"subject": np.repeat(list("123"), 30), "session": "1"})
    prepared = fit(replace(trials, x=x, y=np.tile(trials.y, 3), table=table), "ica")
    assert (prepared.x - clean).std() < 0.1 * clean.std()
    assert "in subject 2" in prepared.notes[1] and "any other subject" in prepared.notes[3]
