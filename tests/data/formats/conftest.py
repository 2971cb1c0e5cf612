from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture(scope="session")
def lab():
    """One session at 100 Hz: twelve cues 3 s apart, each with a trial of 2 s."""
    signal = np.random.default_rng(1).normal(0, 20, (5, 3800)).round(2)
    onsets = 150 + 300 * np.arange(12)
    codes = np.array([1, 1, 2, 1, 2, 2, 2, 1, 2, 1, 1, 2])
    pulses, blocks = np.zeros((2, 3800), int)
    pulses[onsets] = codes
    for onset, code in zip(onsets, codes, strict=True):
        blocks[onset : onset + 200] = code
    return SimpleNamespace(
        signal=signal,
        names=["FC3", "C3", "Cz", "C4", "CP4"],
        onsets=onsets,
        codes=codes,
        words=np.array(["", "left", "right"])[codes],
        pulses=pulses,
        blocks=blocks,
        x=np.stack([signal[:, onset : onset + 200] for onset in onsets]),
        long=np.stack([signal[:, onset - 50 : onset + 220] for onset in onsets]),  # from -0.5 s
    )


@pytest.fixture
def check(lab, trials_of, tmp_path):
    """That the folder gives the session's trials, each with its label, in any order."""

    def check(*overrides, events="{left:1,right:2}", tmax="2"):
        trials = trials_of(tmp_path, f"data.events={events}", f"data.tmax={tmax}", *overrides)
        assert (trials.x.shape, trials.sfreq) == (lab.x.shape, 100)
        order = [abs(lab.x - trial).max(axis=(1, 2)).argmin() for trial in trials.x]
        np.testing.assert_allclose(trials.x, lab.x[order], atol=0.02)
        assert sorted(order) == list(range(12))
        assert list(trials.table["label"]) == list(lab.words[order])
        return trials

    return check
