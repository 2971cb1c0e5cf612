"""Simulated EEG is repeatable, and has the rhythms and the noise of motor imagery."""

import numpy as np
from scipy.signal import welch

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load


def simulate(*overrides):
    return load(compose(["data.n_subjects=2", "data.n_sessions=1", *overrides]).data)


def test_a_subject_depends_on_the_seed_and_not_on_the_others():
    both, second = simulate(), simulate("data.subjects=2")
    np.testing.assert_array_equal(both.x[both.table["subject"] == "2"], second.x)
    assert not np.allclose(both.x[: len(second.y)], second.x)
    assert not np.allclose(simulate("data.subjects=2", "data.seed=1").x, second.x)


def test_each_limb_weakens_mu_and_beta_over_its_own_electrode():
    trials = simulate(
        "data.events={left_hand:1,right_hand:2,feet:3}", "data.tmin=0.5", "data.tmax=3"
    )
    frequencies, power = welch(trials.x, trials.sfreq, nperseg=128)
    for low, high in [(8, 13), (16, 26)]:
        band = power[..., (frequencies >= low) & (frequencies <= high)].mean(axis=-1)
        for label, electrode in enumerate(["C4", "C3", "Cz"]):
            during, otherwise = band[trials.y == label].mean(0), band[trials.y != label].mean(0)
            row = (during - otherwise).argmin()
            assert trials.channels[row] == electrode and during[row] < 0.9 * otherwise[row]


def test_the_background_falls_as_one_over_f():
    trials = simulate()
    frequencies, power = welch(trials.x[:, trials.channels.index("Oz")], trials.sfreq, nperseg=256)
    band = (frequencies >= 2) & (frequencies <= 50)
    slope = np.polyfit(np.log(frequencies[band]), np.log(power.mean(axis=0)[band]), 1)[0]
    assert abs(slope + 1) < 0.1


def test_four_seconds_at_250_hz_are_1000_samples():
    assert simulate("data.sfreq=250", "data.n_trials=3").x.shape == (12, 8, 1000)
