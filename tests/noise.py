"""Recordings of pure noise, and a network that learns whatever leaks into them by heart."""

from pathlib import Path

import mne
import numpy as np
from torch import nn

EVENTS = "data.events={left:left,right:right}"
SFREQ, N_CHANNELS = 100, 16


def write_noise(
    folder, seed=0, subjects=1, sessions=1, runs=1, streaks=24, length=3, gap=7.0, shuffle=True
):
    """Each run has `streaks` of `length` cues of one class, a second apart, and then a `gap`."""
    rng = np.random.default_rng(seed)
    starts = 1 + np.arange(streaks) * (length - 1 + gap)
    onsets = (starts[:, None] + np.arange(length)).ravel()
    info = mne.create_info([f"E{row}" for row in range(N_CHANNELS)], SFREQ, "eeg")
    Path(folder).mkdir()
    for subject, session, run in np.ndindex(subjects, sessions, runs):
        signal = rng.normal(0, 1e-5, (N_CHANNELS, round((onsets[-1] + 8) * SFREQ)))
        classes = ["left", "right"] * (streaks // 2)
        labels = np.repeat(rng.permutation(classes) if shuffle else classes, length)
        raw = mne.io.RawArray(signal, info, verbose="error")
        raw.set_annotations(mne.Annotations(onsets, 0, labels))
        name = f"sub-{subject + 1}_ses-{session + 1}_run-{run + 1}_raw.fif"
        raw.save(Path(folder, name), verbose="error")
    return ["data=files", f"data.path={folder}", EVENTS]


class Memoriser(nn.Module):
    """Linear in a trial's covariance, which overlapping windows share."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.head = nn.Linear(n_chans**2, n_outputs)
        nn.init.zeros_(self.head.weight)

    def forward(self, x):
        products = (x @ x.mT).triu(1) / x.shape[-1] ** 0.5
        return self.head(products.flatten(1))


MEMORISER = "tests.noise.Memoriser"
