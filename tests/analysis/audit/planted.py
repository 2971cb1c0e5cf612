"""Simulated imagery with one confound added, written as a user's files."""

import mne
import numpy as np
from scipy import signal as dsp

from mi_lightning.config.compose import compose
from mi_lightning.data.sources import simulated

SFREQ = 128
SIMULATED = "data.n_sessions=1 data.n_trials=24 data.n_channels=18"


def span(cue, start, end):
    return slice(round((cue.onset + start) * SFREQ), round((cue.onset + end) * SFREQ))


def eyes(x, row, cue, rng):
    x[row("F3"), span(cue, 0.3, 2.3)] += 30 * np.hanning(256)
    x[row("F7"), span(cue, 0.3, 2.3)] -= 30 * np.hanning(256)


def saccade(x, row, cue, rng):
    x[row("F7"), span(cue, 1.5, 2.5)] += 200


def evoked(x, row, cue, rng):
    x[row("Pz"), span(cue, 0.25, 0.75)] += 300 * np.hanning(64)


def eog(x, row, cue, rng):
    x[-1, span(cue, 0.3, 2.3)] += 60 * np.hanning(256)


def muscle(x, row, cue, rng):
    sos = dsp.butter(4, 20, "highpass", fs=SFREQ, output="sos")
    x[row("T7"), span(cue, 0.5, 3.5)] += dsp.sosfilt(sos, rng.normal(0, 6, 384))


def before_cue(x, row, cue, rng):
    x[row("Pz"), span(cue, -1.25, -0.25)] += 20 * np.sin(np.arange(128) / 2 + rng.uniform(0, 7))


def write(folder, plant=None, seed=0, n_subjects=1, by_run=False, highpass=None):
    """`plant` acts on the last subject's left-hand trials. `by_run` gives the runs other classes
    and other noise. Returns the overrides."""
    config = compose(f"{SIMULATED} data.n_subjects={n_subjects} data.seed={seed}".split()).data
    rng = np.random.default_rng(seed)
    for recording in simulated.read(config):
        channels = [{"F4": "F7"}.get(name, name) for name in recording.channels]
        x = np.r_[recording.signal, rng.normal(0, 10, (1, recording.signal.shape[1]))]
        for cue in recording.cues if plant and recording.subject == str(n_subjects) else ():
            if cue.label == "left_hand":
                plant(x, channels.index, cue, rng)
        labels = [cue.label for cue in recording.cues]
        if by_run and recording.run == "2":
            x, labels = 1.5 * x + 20, [f"other_{label}" for label in labels]
        if highpass:
            x = dsp.sosfiltfilt(dsp.butter(4, highpass, "highpass", fs=SFREQ, output="sos"), x)
        kinds = ["eeg"] * len(recording.channels) + ["eog"]
        info = mne.create_info([*channels, "EOG"], SFREQ, kinds)
        raw = mne.io.RawArray(x * 1e-6, info, verbose="ERROR")
        raw.set_annotations(mne.Annotations([cue.onset for cue in recording.cues], 0, labels))
        raw.save(folder / f"sub-{recording.subject}_run-{recording.run}_raw.fif", verbose="ERROR")
    return ["data=files", f"data.path={folder}", "data.tmax=4", "protocol=within_session"]
