"""Fingerprints recognise a copy of a trial, and do not confuse different trials."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as dsp

from mi_lightning.data.fingerprints import NO_FINGERPRINT, fingerprint, has_known_fingerprint


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e-3, 7]), st.sampled_from([100, 250, 1000]))
def test_a_unit_an_offset_and_single_precision_change_nothing(seed, scale, sfreq):
    trial = np.random.default_rng(seed).normal(0, 20, (5, 2 * sfreq))
    copy = np.float32(scale * (trial + 30))
    assert fingerprint(copy, sfreq) == fingerprint(trial, sfreq) != [NO_FINGERPRINT, NO_FINGERPRINT]


def test_other_trials_differ_even_in_one_narrow_band_channel():
    sos = dsp.butter(4, [8, 13], "bandpass", fs=500, output="sos")
    x = dsp.sosfilt(sos, np.random.default_rng(0).normal(size=(4000, 1, 1000)))
    found = np.array([fingerprint(trial, 500) for trial in x])
    assert not has_known_fingerprint(found[:2000], found[2000:]).any()


def test_flat_drifting_and_short_trials_match_nothing():
    plain = [np.zeros((2, 500)), np.arange(1000.0).reshape(2, 500), np.eye(3)]
    found = np.array([fingerprint(trial, 250) for trial in plain])
    assert not has_known_fingerprint(found, found).any()
