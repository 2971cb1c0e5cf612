"""Simulate motor-imagery EEG, so that everything can be tried and tested without a download.

The signal is 1/f noise, plus mu and beta rhythms from sources under C3, C4, Cz and the tongue
areas. From half a second after the cue, the rhythm of the imagined limb weakens, which is called
event-related desynchronisation (ERD). Subjects differ in their frequencies, in the positions of
their sources, and in the depth of their ERD. Sessions differ in gain and noise.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mi_lightning.config.data import Simulated
from mi_lightning.data import memory
from mi_lightning.data.names import select
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.trials import Cue, Recording

MARKERS = {"left_hand": 1, "right_hand": 2, "feet": 3, "tongue": 4}
ERD_SECONDS = (0.5, 3.0)  # the start and the end of the ERD, counted from the cue
_SECONDS_PER_TRIAL = 6.0
_SECONDS_BEFORE_FIRST_CUE = 3.0
_RUNS_PER_SESSION = 3

# A pair of numbers is a range, from which each subject or session draws its own value.
_MU_HZ = (9, 12)
_BETA_HZ = (18, 24)
_ERD_DEPTH_FACTOR = (0.7, 1.3)
_BACKGROUND_MICROVOLTS = (6, 9)
_AMPLIFIER_NOISE_MICROVOLTS = 2
_RHYTHM_MICROVOLTS = 14
_GAIN_SPREAD = 0.05  # the standard deviation of the logarithm of an electrode's gain
_SOURCE_SHIFT = 0.3  # the standard deviation of a subject's source positions, in electrode spacings

# Positions are (x, y) on a flat grid with Cz at its origin, and are counted in electrode spacings.
# The x axis runs from left to right, and the y axis from back to front.
_SOURCE_POSITIONS: dict[str, list[tuple[float, float]]] = {
    "left_hand": [(2, 0)],
    "right_hand": [(-2, 0)],
    "feet": [(0, 0)],
    "tongue": [(-3.5, 0.5), (3.5, 0.5)],
}
# Each row of electrodes has one prefix for its inner electrodes, and one for its two outermost.
_ROW_POSITIONS = {
    ("C", "T"): 0,
    ("FC", "FT"): 1,
    ("CP", "TP"): -1,
    ("F", "F"): 2,
    ("P", "P"): -2,
    ("AF", "AF"): 3,
    ("PO", "PO"): -3,
}
_COLUMN_POSITIONS = {"z": 0, "1": -1, "2": 1, "3": -2, "4": 2, "5": -3, "6": 3, "7": -4, "8": 4}
_OUTERMOST_COLUMNS = ("7", "8")
# A small cap takes its electrodes from the start of this list.
_PREFERRED = [
    "C3",
    "Cz",
    "C4",
    "Fz",
    "Pz",
    "F3",
    "F4",
    "Oz",
    "FC3",
    "FC4",
    "CP3",
    "CP4",
    "C5",
    "C6",
]


def files(config: Simulated) -> list[Path]:
    """Return an empty list, because simulated data has no files for the cache to watch."""
    return []


def read(config: Simulated) -> Iterator[Recording]:
    """Yield a simulated continuous recording for each EEG run of the chosen subjects.

    A subject's signal depends on `data.seed`, but not on which other subjects are chosen.
    """
    classes = classes_by_name(config, MARKERS)
    electrodes = _choose_electrodes(config.n_channels)
    positions = np.array(list(electrodes.values()))
    subjects = select(config.subjects, map(str, range(1, config.n_subjects + 1)), "subject")
    _check_memory(config, n_limbs=len(classes), n_channels=len(electrodes))
    n_runs = len(subjects) * config.n_sessions * _RUNS_PER_SESSION
    n_done = 0
    for subject in subjects:
        for session in range(1, config.n_sessions + 1):
            session_rng = np.random.default_rng([config.seed, int(subject), session])
            gains = session_rng.lognormal(0, _GAIN_SPREAD, (len(electrodes), 1))
            background = session_rng.uniform(*_BACKGROUND_MICROVOLTS)
            trial_order = session_rng.permutation(np.repeat(list(classes), config.n_trials))
            for run, markers in enumerate(np.array_split(trial_order, _RUNS_PER_SESSION), 1):
                onsets = _SECONDS_BEFORE_FIRST_CUE + _SECONDS_PER_TRIAL * np.arange(len(markers))
                # This generator starts again for every EEG run, so the subject keeps the same
                # traits.
                subject_rng = np.random.default_rng([config.seed, int(subject)])
                signal = _simulate_run(
                    config, positions, markers, onsets, background, subject_rng, session_rng
                )
                labels = [classes[marker] for marker in markers]
                n_done += 1
                yield Recording(
                    origin=f"simulated subject {subject}, session {session}, run {run}",
                    signal=gains * signal,
                    sfreq=config.sfreq,
                    channels=tuple(electrodes),
                    cues=tuple(Cue(name, time) for name, time in zip(labels, onsets, strict=True)),
                    subject=subject,
                    session=str(session),
                    run=str(run),
                    progress=n_done / n_runs,
                )


def _check_memory(config: Simulated, n_limbs: int, n_channels: int) -> None:
    """Raise an error if simulating one EEG run with these settings would not fit in memory."""
    trials_per_session = config.n_trials * n_limbs  # `n_trials` counts each imagined limb's trials.
    trials_per_run = trials_per_session / _RUNS_PER_SESSION
    n_samples = trials_per_run * _SECONDS_PER_TRIAL * config.sfreq
    n_bytes = memory.FLOAT64_BYTES * memory.WORKING_COPIES * n_channels * n_samples
    memory.require(n_bytes, "Simulating one EEG run", "Lower data.n_trials.")


def _choose_electrodes(count: int) -> dict[str, tuple[int, int]]:
    """Choose `count` electrodes, and return the position (x, y) of each on a grid of the scalp.

    The electrodes in `_PREFERRED` are chosen first.
    """
    grid = {}
    for (inner_prefix, outer_prefix), y in _ROW_POSITIONS.items():
        for column, x in _COLUMN_POSITIONS.items():
            prefix = outer_prefix if column in _OUTERMOST_COLUMNS else inner_prefix
            grid[prefix + column] = (x, y)
    grid["Oz"] = (0, -4)
    names = _PREFERRED + [name for name in grid if name not in _PREFERRED]
    return {name: grid[name] for name in names[:count]}


def _simulate_run(
    config: Simulated,
    electrodes: np.ndarray,
    markers: np.ndarray,
    onsets: np.ndarray,
    background: float,
    subject_rng: np.random.Generator,
    session_rng: np.random.Generator,
) -> np.ndarray:
    """Simulate one EEG run, and return its signal in microvolts, as (channel, time).

    Args:
        config: The `data` settings.
        electrodes: The electrodes' grid positions, (channel, 2).
        markers: The limb that is imagined in each trial.
        onsets: The time of each trial's cue, in seconds.
        background: The amplitude in microvolts of each source of 1/f noise.
        subject_rng: The random generator for the subject's traits: frequencies, ERD depth and
            source positions.
        session_rng: The random generator for the noise, and for the strength of each trial's ERD.
    """
    n_times = round((_SECONDS_BEFORE_FIRST_CUE + _SECONDS_PER_TRIAL * len(onsets)) * config.sfreq)
    frequencies = np.fft.rfftfreq(n_times, 1 / config.sfreq)
    mu, beta = subject_rng.uniform(*_MU_HZ), subject_rng.uniform(*_BETA_HZ)
    erd_depth = min(config.erd * subject_rng.uniform(*_ERD_DEPTH_FACTOR), 1)
    mu_peak = np.exp(-np.square((frequencies - mu) / 1.5))
    beta_peak = 0.4 * np.exp(-np.square((frequencies - beta) / 3))

    one_over_f = np.maximum(frequencies, 0.5) ** -0.5  # This is an amplitude, so the power is 1/f.
    noise = _coloured_noise(len(electrodes), n_times, one_over_f, session_rng)
    signal = background * _lead_field(electrodes, electrodes) @ noise
    signal += _AMPLIFIER_NOISE_MICROVOLTS * session_rng.standard_normal(signal.shape)
    for limb, usual_positions in _SOURCE_POSITIONS.items():
        envelope = np.ones(n_times)
        for onset in onsets[markers == limb]:
            first, last = (round((onset + seconds) * config.sfreq) for seconds in ERD_SECONDS)
            trial_depth = erd_depth * session_rng.uniform(0.5, 1)
            envelope[first:last] -= trial_depth * np.hanning(last - first) ** 0.25
        sources = np.array(usual_positions) + subject_rng.normal(0, _SOURCE_SHIFT, 2)
        rhythm = _coloured_noise(len(sources), n_times, mu_peak + beta_peak, session_rng)
        signal += _RHYTHM_MICROVOLTS * _lead_field(electrodes, sources) @ (envelope * rhythm)
    return signal


def _coloured_noise(
    n_sources: int, n_times: int, spectrum: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return noise (source, time) with unit variance. `spectrum` is its amplitude spectrum."""
    white = rng.standard_normal((n_sources, n_times))
    noise = np.fft.irfft(np.fft.rfft(white) * spectrum, n_times)
    return noise / noise.std(axis=1, keepdims=True)


def _lead_field(electrodes: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return how strongly each electrode picks up each source, as (electrode, source).

    The strength falls off as a Gaussian of the distance between their grid positions.
    """
    squared_distances = np.square(electrodes[:, None] - sources).sum(-1)
    return np.exp(-squared_distances / 3)
