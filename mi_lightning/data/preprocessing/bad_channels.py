from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from mi_lightning.config.section import Positive
from mi_lightning.data.montage import interpolation, positions
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials, parts_of
from mi_lightning.errors import UserError, listing

FLAT_MICROVOLTS = 0.05
FLAT_RATIO = 0.02  # of the median channel's amplitude
FEWEST_FOR_SPLINE = 4


class BadChannels(Step):
    """Find each session's flat, loud and spiky channels, and interpolate them.

    New trials lose the channels that are bad over all training trials together.

    Args:
        ratio: Times the median channel's amplitude.
        kurtosis: A Gaussian signal has 3.
        deviations: Of a trial's furthest sample.
        high_frequency: Power above 40 Hz over power at 8-30 Hz.
        transductive: Judge each test session by its own unlabelled trials instead.
    """

    def __init__(
        self,
        sfreq: float,
        ch_names: Sequence[str],
        ratio: Annotated[float, Field(gt=1)] = 5.0,
        kurtosis: Annotated[float, Field(gt=3)] | None = 20.0,
        deviations: Annotated[float, Field(gt=1)] | None = None,
        high_frequency: Positive | None = None,
        transductive: bool = False,
    ) -> None:
        self.sfreq, self.channels, self.transductive = sfreq, ch_names, transductive
        self.ratio, self.kurtosis = ratio, kurtosis
        self.deviations, self.high_frequency = deviations, high_frequency

    @classmethod
    def needs_microvolts(cls, arguments: dict[str, Any]) -> bool:
        return True

    def learn(self, training: TrainingTrials) -> Step:
        x, found = training.x, []
        usual = repair_channels(self, x)[0]
        for session, at in parts_of(training.table, "subject", "session").items():
            matrix, notes = repair_channels(self, x[at], f" in {session}")
            x[at] = SpatialMap(matrix).in_chunks(x[at])
            found += notes
        training.notes += found or ["bad_channels: none found"]
        return self if self.transductive else SpatialMap(usual)

    def transform(self, x: np.ndarray) -> np.ndarray:
        return repair_channels(self, x)[0] @ x

    def review(self, before: np.ndarray, after: np.ndarray, session: str) -> list[str]:
        cure = "repaired" if self.transductive else "not repaired: see its transductive key"
        return [
            f"bad_channels: {self.channels[row]} ({fault}) is bad in the test trials of {session}, "
            f"and is {cure}"
            for row, fault in find_faults(self, before if self.transductive else after).items()
        ]


def repair_channels(
    step: BadChannels, x: np.ndarray, where: str = ""
) -> tuple[np.ndarray, list[str]]:
    """The matrix that replaces bad channels, and a note on each."""
    faults, channels = find_faults(step, x), step.channels
    if len(faults) > len(channels) / 2:
        found = listing(f"{channels[row]} ({fault})" for row, fault in faults.items())
        most = f"{len(faults)} of {len(channels)} channels bad{where}: {found}"
        if where:  # one session among others does not end the run
            return np.eye(len(channels)), [f"bad_channels: finds {most}; too many to repair"]
        raise UserError(
            f"The bad_channels step finds {most}. Leave them out with data.channels, or raise "
            "the limits under preprocess.bad_channels."
        )
    matrix = np.diag([float(row not in faults) for row in range(len(channels))])
    if not faults:
        return matrix, []
    placed = positions(channels)
    enough = len(placed.keys() - faults.keys()) >= FEWEST_FOR_SPLINE
    if enough and placed.keys() & faults.keys():
        matrix[np.ix_(list(placed), list(placed))] = interpolation(placed, list(faults))
    notes = []
    for row, fault in faults.items():
        if row not in placed:
            cure = "set to zero, since its name is no 10-05 position"
        elif not enough:
            cure = f"set to zero, since under {FEWEST_FOR_SPLINE} good channels have positions"
        else:
            cure = "interpolated"
        notes.append(f"bad_channels: {channels[row]} ({fault}) {cure}{where}")
    return matrix, notes


def find_faults(step: BadChannels, x: np.ndarray) -> dict[int, str]:
    """Medians over trials, so that blinks and a few spoilt trials do not condemn a channel."""
    variances, kurtoses, peaks = np.zeros((3, *x.shape[:2]))
    for index, trial in enumerate(x):
        squares = np.square(trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64))
        variances[index] = squares.mean(axis=-1)
        kurtoses[index] = np.square(squares).mean(axis=-1) / (variances[index] ** 2 + 1e-300)
        peaks[index] = np.sqrt(squares.max(axis=-1) / (variances[index] + 1e-300))
    amplitudes, kurtosis = np.sqrt(np.median(variances, axis=0)), np.median(kurtoses, axis=0)
    peak = np.median(peaks, axis=0)
    hiss = high_frequency_ratio(x, step.sfreq) if step.high_frequency else np.zeros(x.shape[1])
    # Dead channels would drag the median down until every live one looked loud.
    live = amplitudes[amplitudes > FLAT_MICROVOLTS]
    typical = np.quantile(live, 0.5, method="lower") if len(live) else np.inf
    faults = {}
    for row, ratio in enumerate(amplitudes / typical):
        if ratio < FLAT_RATIO or amplitudes[row] <= FLAT_MICROVOLTS:
            faults[row] = "flat"
        elif ratio > step.ratio:
            faults[row] = f"{ratio:.1f} times the median amplitude"
        elif step.kurtosis and kurtosis[row] > step.kurtosis:
            faults[row] = f"kurtosis {kurtosis[row]:.0f}"
        elif step.deviations and peak[row] > step.deviations:
            faults[row] = f"peaks of {peak[row]:.1f} standard deviations"
        elif step.high_frequency and hiss[row] > step.high_frequency:
            faults[row] = f"high-frequency ratio {hiss[row]:.2f}"
    return faults


def high_frequency_ratio(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Each channel's power above 40 Hz over its power at 8-30 Hz, as the median over trials."""
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    high, motor = frequencies > 40, (frequencies >= 8) & (frequencies <= 30)
    if not (high.any() and motor.any()):
        raise UserError(
            "preprocess.bad_channels.high_frequency compares power above 40 Hz with 8-30 Hz, "
            f"which {x.shape[-1]} samples at {sfreq:g} Hz do not hold. Raise data.resample or "
            "data.tmax, or set it to null."
        )
    powers = (dsp.periodogram(trial.astype(np.float64), sfreq, "hann")[1] for trial in x)
    return np.median([p[:, high].sum(1) / (p[:, motor].sum(1) + 1e-300) for p in powers], axis=0)
