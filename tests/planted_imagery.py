"""Continuous recordings in which a loud rhythm lasts exactly as long as each cue's imagery."""

from pathlib import Path

import mne
import numpy as np

SFREQ, SECONDS, PERIOD = 100, 3, 9
METHOD = ["model=tangent_space", "preprocess=live", "data.window=1", "protocol.split=by_run"]


def write_imagery(folder="lab", strength=40, runs=3, cues=12, seed=0, extra=None):
    """The left hand shows at C4 and the right at C3. `extra` names a class of every third cue."""
    rng, info = np.random.default_rng(seed), mne.create_info(["C3", "Cz", "C4"], SFREQ, "eeg")
    Path(folder).mkdir()
    onsets, wave = 3.0 + PERIOD * np.arange(cues), np.sin(np.arange(SECONDS * SFREQ) * 0.7)
    for run in range(runs):
        x = rng.normal(0, 5, (3, (3 + PERIOD * cues) * SFREQ))
        labels = rng.permutation(["left", "right"] * (cues // 2)).astype(object)
        if extra:
            labels[2::3] = extra
        for onset, label in zip(onsets, labels, strict=True):
            row, start = {"right": 0, "left": 2}.get(label, 1), round(onset * SFREQ)
            x[row, start : start + len(wave)] += strength * wave * (label != "rest")
        raw = mne.io.RawArray(x * 1e-6, info, verbose="error")
        raw.set_annotations(mne.Annotations(onsets, 0, labels.astype(str)))
        raw.save(Path(folder, f"sub-1_run-{run + 1}_raw.fif"), verbose="error")
    return [
        "data=files",
        f"data.path={folder}",
        "data.events={left:left,right:right}",
        "data.tmax=3",
    ]
