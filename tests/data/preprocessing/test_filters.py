"""Filters and resampling change a signal as their settings say."""

import numpy as np
import pytest
from scipy import signal as dsp

from mi_lightning.data.preprocessing.pipeline import apply_fixed, build_steps
from mi_lightning.data.resampling import resample
from mi_lightning.errors import UserError

SFREQ = 250.0
TIME = np.arange(5000) / SFREQ
MIDDLE = slice(2000, 3000)
CHANNELS = ("C3", "Cz", "C4")
BANDPASS = {"name": "bandpass", "low": 8, "high": 30}
HIGHPASS = {"name": "highpass", "low": 4}
LOWPASS = {"name": "lowpass", "high": 40}
NOTCH = {"name": "notch", "frequency": 50}
NOISE = np.random.default_rng(0).normal(size=(3, len(TIME)))


def run(x, *steps, sfreq=SFREQ):
    return apply_fixed(x, build_steps(steps, sfreq, CHANNELS))


def gain(frequency, *steps):
    return run(np.sin(2 * np.pi * frequency * TIME)[None], *steps)[0, MIDDLE].std() * np.sqrt(2)


@pytest.mark.parametrize(
    ("step", "coefficients"),
    [
        (BANDPASS, dsp.butter(4, [8, 30], "bandpass", fs=SFREQ)),
        (HIGHPASS | {"order": 2}, dsp.butter(2, 4, "highpass", fs=SFREQ)),
        (LOWPASS, dsp.butter(4, 40, "lowpass", fs=SFREQ)),
        (NOTCH | {"quality": 10}, dsp.iirnotch(50, 10, fs=SFREQ)),
    ],
)
@pytest.mark.parametrize("causal", [False, True])
def test_filters_equal_scipys_transfer_functions(step, coefficients, causal):
    expected = (dsp.lfilter if causal else dsp.filtfilt)(*coefficients, NOISE)
    found = run(NOISE, step | {"causal": causal})
    np.testing.assert_allclose(found[:, MIDDLE], expected[:, MIDDLE], atol=1e-6)


@pytest.mark.parametrize(
    ("step", "gains"),
    [
        (BANDPASS, {2: 0, 8: 0.5, 16: 1, 30: 0.5, 70: 0}),
        (HIGHPASS, {1: 0, 4: 0.5, 20: 1}),
        (LOWPASS, {10: 1, 40: 0.5, 90: 0}),
        (NOTCH, {20: 1, 50: 0, 80: 1}),
        (BANDPASS | {"causal": True}, {8: 0.5**0.5, 16: 1, 30: 0.5**0.5}),
    ],
)
def test_frequency_response(step, gains):
    assert {f: gain(f, step) for f in gains} == pytest.approx(gains, abs=0.005)


def test_a_filter_given_twice_runs_twice():
    assert gain(40, LOWPASS, LOWPASS) == pytest.approx(0.25, abs=0.005)


def test_only_a_causal_filter_ignores_the_future():
    changed = NOISE + (TIME >= 10)
    causal = BANDPASS | {"causal": True}
    np.testing.assert_array_equal(run(changed, causal)[:, :2500], run(NOISE, causal)[:, :2500])
    assert np.abs(run(changed, BANDPASS) - run(NOISE, BANDPASS))[:, :2500].max() > 0.05


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("step", [BANDPASS, HIGHPASS | {"low": 0.5}])
def test_an_offset_leaves_no_trace_even_in_the_first_sample(step, causal):
    step = step | {"causal": causal}
    x = NOISE.astype(np.float32)
    np.testing.assert_allclose(run(x - 6000, step), run(x, step), atol=2e-3)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("samples", [5, 500])
def test_cut_trials_are_filtered_one_by_one(causal, samples):
    trials = NOISE.reshape(-1, 3, samples)[:4]
    step = BANDPASS | {"causal": causal}
    np.testing.assert_allclose(run(trials, step), [run(trial, step) for trial in trials])


@pytest.mark.parametrize("step", [BANDPASS, LOWPASS, NOTCH])
def test_an_edge_at_or_above_half_the_rate_is_refused(step):
    with pytest.raises(UserError, match="below 30 Hz"):
        run(NOISE, step, sfreq=60)


def test_references():
    np.testing.assert_allclose(run(NOISE, {"name": "reference"}), NOISE - NOISE.mean(axis=0))
    linked = run(NOISE, {"name": "reference", "channels": ["c4", "EEG:C3"]})
    np.testing.assert_allclose(linked, NOISE - (NOISE[0] + NOISE[2]) / 2)
    with pytest.raises(UserError, match="no channel 'M1'"):
        run(NOISE, {"name": "reference", "channels": "M1"})


@pytest.mark.parametrize("target", [100, 128, 160, 512])
def test_resampling_keeps_a_tone_its_timing_and_an_offset(target):
    found = resample(np.sin(2 * np.pi * 10 * TIME) - 6000, SFREQ, target)
    expected = np.sin(2 * np.pi * 10 * np.arange(20 * target) / target) - 6000
    np.testing.assert_allclose(found[target:-target], expected[target:-target], atol=0.005, rtol=0)


def test_resampling_does_not_alias():
    assert resample(np.sin(2 * np.pi * 90 * TIME), SFREQ, 100)[100:-100].std() < 0.005
