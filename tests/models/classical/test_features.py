from itertools import combinations, product

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import tfr_array_morlet
from scipy import linalg
from scipy import signal as dsp

from mi_lightning.data.covariances import covariances
from mi_lightning.models.classical import features, measures, packets
from mi_lightning.models.classical.riemann import (
    find_whitener_and_logarithms,
    fit_tangent,
    tangent_vectors,
)

SFREQ = 128.0
TIME = np.arange(512) / SFREQ
NOISE = np.random.default_rng(0).normal(size=(10, 3, 512))


def tone(frequency, phase=0.0):
    return np.sin(2 * np.pi * frequency * TIME + phase)


def test_band_power_is_that_of_each_bands_own_tone():
    x = (2 * tone(10) + 6 * tone(25) + 800)[None, None]
    z = features.Features(names=["band_power"], bands=[[8, 13], [20, 30]], sfreq=SFREQ)(x)
    np.testing.assert_allclose(np.exp(z), [[2**2 / 2, 6**2 / 2]], rtol=0.06)


def test_hilbert_power_follows_the_envelope():
    x = np.repeat([1, 2, 3, 4], 128) * tone(16)
    np.testing.assert_allclose(np.exp(measures.hilbert_power(x)), [1, 4, 9, 16], atol=0.05)


@pytest.mark.parametrize(("amplitude", "decibels"), [(0.5, -6.02), (1, 0), (2, 6.02)])
def test_erd_is_the_change_from_the_baseline(amplitude, decibels):
    x = (np.where(TIME < 2, 1, amplitude) * tone(10, np.pi / 2))[None, None]
    assert measures.erd(x, SFREQ, [8, 13], 2).item() == pytest.approx(decibels, abs=0.4)


def test_erd_equals_mnes_morlet_power_when_the_edges_are_silent():
    x = NOISE * ((TIME > 1) & (TIME < 3))
    frequencies = np.array([8, 10.5, 13])
    power = tfr_array_morlet(x, SFREQ, frequencies, frequencies / 2, output="power").sum(axis=2)
    expected = 10 * np.log10(power[..., 192:].mean(-1) / power[..., :192].mean(-1))
    np.testing.assert_allclose(measures.erd(x, SFREQ, [8, 13], 1.5), expected, atol=1e-6)


@pytest.mark.parametrize(("frequency", "packet"), [(10, 0), (14, 1), (22, 3), (26, 4)])
def test_wavelet_packets_are_in_order_of_frequency(frequency, packet):
    powers = packets.wavelet_packets(tone(frequency)[None, None], SFREQ, [[8, 28]]).ravel()
    assert (len(powers), powers.argmax()) == (5, packet)


def every_basis(x, depth, level=0, index=0):
    """Each way to split `x`, as its coefficients by node. A high-pass half comes out mirrored."""
    yield {(level, index): x}
    if level < depth:
        low, high = pywt.dwt(x, "db4", "periodization")[:: -1 if index % 2 else 1]
        below = every_basis(low, depth, level + 1, 2 * index)
        above = every_basis(high, depth, level + 1, 2 * index + 1)
        yield from (a | b for a, b in product(below, above))


@pytest.mark.parametrize("frequency", [4, 24, 40, 56])
def test_the_best_basis_has_the_least_entropy_of_all_26(frequency, monkeypatch):
    monkeypatch.setattr("mi_lightning.models.classical.bands.CHUNK_VALUES", 3 * NOISE[0].size)
    x = tone(frequency) + np.random.default_rng(frequency).normal(size=NOISE.shape) ** 5 / 30
    x -= x.mean(-1, keepdims=True)

    def entropy(basis):
        shares = np.concatenate(list(basis.values()), -1) ** 2 / (x**2).sum(-1, keepdims=True)
        return -(shares * np.log(shares)).sum()

    best = min(every_basis(x, 3), key=entropy)
    fitted, _ = features.Features(names=["best_basis"], bands=[[1, 15]], sfreq=64).fit(x, None)
    assert fitted.basis == [list(node) for node in best]
    below_16_hz = [c for (level, index), c in best.items() if 2 * index < 2**level]
    expected = np.log(np.stack([(c**2).mean(-1) for c in below_16_hz], -1))
    np.testing.assert_allclose(fitted(x), expected.reshape(10, -1), atol=1e-6)


@given(st.integers(0, 1000), st.sampled_from([8, 40, 255, 256, 300]), st.booleans())
def test_approximate_entropy_follows_its_definition(seed, samples, with_ties):
    x = np.random.default_rng(seed).normal(size=samples).cumsum()
    x = x.round() if with_ties else x

    def phi(length):
        patterns = np.lib.stride_tricks.sliding_window_view(x, length)
        distances = np.abs(patterns[:, None] - patterns).max(axis=-1)
        return np.log(np.mean(distances <= 0.2 * x.std(), axis=1)).mean()

    assert measures.approximate_entropy(x) == pytest.approx(phi(2) - phi(3))


def test_plv_counts_any_steady_phase_and_wpli_only_a_lag():
    x = np.array([[tone(10), 3 * tone(10), tone(10, 0.7), tone(13)]])
    np.testing.assert_allclose(measures.plv(x)[0, :3], [1, 1, 0], atol=1e-5)
    np.testing.assert_allclose(measures.wpli(x)[0, :3], [0, 1, 0], atol=1e-5)


def test_plv_and_wpli_follow_their_definitions():
    analytic = dsp.hilbert(NOISE)
    for column, (i, j) in enumerate(combinations(range(3), 2)):
        cross = analytic[:, i] * analytic[:, j].conj()
        plv = np.abs(np.exp(1j * np.angle(cross)).mean(-1))
        wpli = np.abs(cross.imag.mean(-1)) / np.abs(cross.imag).mean(-1)
        np.testing.assert_allclose(measures.plv(NOISE)[:, column], plv, atol=1e-8)
        np.testing.assert_allclose(measures.wpli(NOISE)[:, column], wpli, atol=1e-8)


def test_tangent_vectors_equal_pyriemanns():
    from pyriemann.tangentspace import TangentSpace

    trials = covariances(np.triu(np.ones((3, 3))) @ NOISE[..., :20])
    fitted, of_training = fit_tangent(trials, 0)
    rotated = fitted["basis"] @ trials @ fitted["basis"].T
    found = tangent_vectors(trials, 0, **fitted)
    np.testing.assert_allclose(found, TangentSpace().fit_transform(rotated), atol=1e-6)
    np.testing.assert_allclose(found, of_training, atol=1e-5)
    plain = TangentSpace().fit_transform(trials)
    np.testing.assert_allclose(found @ found.T, plain @ plain.T, atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 12), st.integers(2, 30), st.floats(0, 2))
def test_the_riemannian_mean_is_where_the_logarithms_cancel(seed, size, count, spread):
    rng = np.random.default_rng(seed)
    turns = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    matrices = turns * np.exp(spread * rng.normal(size=(count, 1, size))) @ turns.mT
    whitener, found = find_whitener_and_logarithms(matrices)
    logarithms = [linalg.logm(whitener @ matrix @ whitener) for matrix in matrices]
    assert np.linalg.norm(np.mean(logarithms, axis=0)) < 1e-4
    np.testing.assert_allclose(found, logarithms, atol=1e-3)


def test_chunks_do_not_change_features(monkeypatch):
    unfitted = features.Features(names=["csp", "plv", "erd"], bands=[[8, 30]], sfreq=SFREQ)
    y = np.arange(10) % 2
    whole = unfitted.fit(NOISE, y)[1]
    monkeypatch.setattr("mi_lightning.models.classical.bands.CHUNK_VALUES", 3 * NOISE[0].size)
    np.testing.assert_allclose(unfitted.fit(NOISE, y)[1], whole, atol=1e-9)
