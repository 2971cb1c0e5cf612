"""Simulated motor imagery.

A mu and a beta rhythm lie under C3, C4, Cz and the tongue areas, in 1/f noise. From half a second
after the cue, the rhythm of the imagined limb weakens. Subjects differ in their frequencies, in
where their sources lie and in how far they desynchronise; sessions differ in gain and noise.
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
ERD_SECONDS = (0.5, 3.0)
_TRIAL_SECONDS = 6.0
_LEAD_SECONDS = 3.0
_RUNS = 3
# Places on a grid of electrode spacings: left to right, and back to front.
_SOURCES: dict[str, list[tuple[float, float]]] = {
    "left_hand": [(2, 0)],
    "right_hand": [(-2, 0)],
    "feet": [(0, 0)],
    "tongue": [(-3.5, 0.5), (3.5, 0.5)],
}
_ROWS = {
    ("C", "T"): 0,
    ("FC", "FT"): 1,
    ("CP", "TP"): -1,
    ("F", "F"): 2,
    ("P", "P"): -2,
    ("AF", "AF"): 3,
    ("PO", "PO"): -3,
}
_COLUMNS = {"z": 0, "1": -1, "2": 1, "3": -2, "4": 2, "5": -3, "6": 3, "7": -4, "8": 4}
_FIRST = ["C3", "Cz", "C4", "Fz", "Pz", "F3", "F4", "Oz", "FC3", "FC4", "CP3", "CP4", "C5", "C6"]


def files(config: Simulated) -> list[Path]:
    return []


def read(config: Simulated) -> Iterator[Recording]:
    classes = classes_by_name(config, MARKERS)
    places = _electrodes(config.n_channels)
    subjects = select(config.subjects, map(str, range(1, config.n_subjects + 1)), "subject")
    n_runs, done = len(subjects) * config.n_sessions * _RUNS, 0
    run_samples = config.n_trials * len(classes) / _RUNS * _TRIAL_SECONDS * config.sfreq
    n_bytes = 8 * memory.WORKING_COPIES * len(places) * run_samples
    memory.require(n_bytes, "Simulating one run", "Lower data.n_trials.")
    for subject in subjects:
        for session in range(1, config.n_sessions + 1):
            rng = np.random.default_rng([config.seed, int(subject), session])
            gains = rng.lognormal(0, 0.05, (len(places), 1))
            noise = rng.uniform(6, 9)
            order = rng.permutation(np.repeat(list(classes), config.n_trials))
            for run, imagined in enumerate(np.array_split(order, _RUNS), 1):
                onsets = _LEAD_SECONDS + _TRIAL_SECONDS * np.arange(len(imagined))
                person = np.random.default_rng([config.seed, int(subject)])
                signal = _signal(
                    config, np.array(list(places.values())), imagined, onsets, noise, person, rng
                )
                done += 1
                yield Recording(
                    origin=f"simulated subject {subject}, session {session}, run {run}",
                    signal=gains * signal,
                    sfreq=config.sfreq,
                    channels=tuple(places),
                    cues=tuple(Cue(classes[m], t) for m, t in zip(imagined, onsets, strict=True)),
                    subject=subject,
                    session=str(session),
                    run=str(run),
                    progress=done / n_runs,
                )


def _electrodes(count: int) -> dict[str, tuple[int, int]]:
    grid = {
        (outer if column in "78" else row) + column: (x, y)
        for (row, outer), y in _ROWS.items()
        for column, x in _COLUMNS.items()
    } | {"Oz": (0, -4)}
    return {name: grid[name] for name in list(dict.fromkeys([*_FIRST, *grid]))[:count]}


def _signal(
    config: Simulated,
    places: np.ndarray,
    imagined: np.ndarray,
    onsets: np.ndarray,
    noise: float,
    person: np.random.Generator,
    rng: np.random.Generator,
) -> np.ndarray:
    n = round((_LEAD_SECONDS + _TRIAL_SECONDS * len(onsets)) * config.sfreq)
    frequencies = np.fft.rfftfreq(n, 1 / config.sfreq)

    def coloured(rows: int, spectrum: np.ndarray) -> np.ndarray:
        x = np.fft.irfft(np.fft.rfft(rng.standard_normal((rows, n))) * spectrum, n)
        return x / x.std(axis=1, keepdims=True)

    def spread(sources: np.ndarray) -> np.ndarray:
        """How strongly each electrode picks up each source."""
        return np.exp(-np.square(places[:, None] - sources).sum(-1) / 3)

    mu, beta = person.uniform(9, 12), person.uniform(18, 24)
    depth = min(config.erd * person.uniform(0.7, 1.3), 1)
    rhythm = np.exp(-np.square((frequencies - mu) / 1.5)) + 0.4 * np.exp(
        -np.square((frequencies - beta) / 3)
    )
    signal = noise * spread(places) @ coloured(len(places), np.maximum(frequencies, 0.5) ** -0.5)
    signal += 2 * rng.standard_normal(signal.shape)  # the amplifier's own
    for limb, sources in _SOURCES.items():
        envelope = np.ones(n)
        for onset in onsets[imagined == limb]:
            first, last = (round((onset + t) * config.sfreq) for t in ERD_SECONDS)
            envelope[first:last] -= depth * rng.uniform(0.5, 1) * np.hanning(last - first) ** 0.25
        where = np.array(sources) + person.normal(0, 0.3, 2)
        signal += 14 * spread(where) @ (envelope * coloured(len(sources), rhythm))
    return signal
