"""Data for the audit's tests: label sequences, and simulated imagery with one confound added."""

import mne
import numpy as np
import pandas as pd
from scipy import signal as dsp

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.config.compose import compose
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.sources import simulated
from mi_lightning.data.trials import Trials

SFREQ = 128
SIMULATED = "data.n_sessions=1 data.n_trials=24 data.n_channels=18"
WITHIN = "protocol=within_session"


def design_of(subjects, overrides=WITHIN, windows=1, spacing=8.0):
    """Build a design with no signal. Each subject is a list of runs, each a string of labels."""
    rows = [
        (str(subject), "1", str(run), label, spacing * index)
        for subject, runs in enumerate(subjects, 1)
        for run, labels in enumerate(runs, 1)
        for index, label in enumerate(labels)
    ]
    table = pd.DataFrame(rows, columns=["subject", "session", "run", "label", "onset"])
    table = table.assign(group=table.index).loc[table.index.repeat(windows)].reset_index(drop=True)
    table["trial"] = table.groupby("subject").cumcount()
    y, classes = pd.factorize(table["label"])
    trials = Trials(
        x=np.zeros((len(y), 1, 4)),
        y=y,
        table=table,
        channels=("C3",),
        classes=tuple(classes),
        sfreq=1,
        fingerprints=np.zeros((len(y), 2), np.int64),
    )
    config = compose(overrides.split())
    return TrialsAndFolds(config, trials, make_folds(config, table))


def at_random(seed, labels="ab" * 24, n_runs=3):
    """Shuffle the labels, and divide them into the runs of one subject."""
    return np.array_split(np.random.default_rng(seed).permutation(list(labels)), n_runs)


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
