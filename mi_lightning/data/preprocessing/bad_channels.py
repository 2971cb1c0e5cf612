"""The `bad_channels` step finds faulty electrodes, and rebuilds their signal from the others."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from mi_lightning.config.section import Positive
from mi_lightning.data.montage import interpolation_matrix, positions
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials, rows_by
from mi_lightning.errors import UserError, format_list

# A channel is flat if its amplitude is at most this voltage, or under this share of the median
# channel's amplitude.
FLAT_MICROVOLTS = 0.05
FLAT_RATIO = 0.02
MIN_CHANNELS_FOR_SPLINE = 4
_HIGH_FREQUENCY_HZ = 40
_MOTOR_BAND_HZ = (8, 30)
_TINY = 1e-300  # avoids a division by zero for a flat channel


class BadChannels(Step):
    """Find each session's flat, loud and spiky channels, and interpolate them.

    Each training session is checked separately. In validation and test trials, the step replaces
    the channels that are bad in all the training trials taken together. Setting a limit to None
    disables that check.

    Args:
        sfreq: The sampling rate in Hz.
        ch_names: The channels' names. A bad channel without a 10-05 name is set to zero.
        ratio: A channel is bad if its amplitude is over this many times the median channel's.
        kurtosis: A channel is bad if its kurtosis is over this. A Gaussian signal has 3.
        deviations: A channel is bad if its largest sample in a typical trial is over this many
            standard deviations from the mean.
        high_frequency: A channel is bad if its power above 40 Hz is over this many times its power
            at 8-30 Hz.
        transductive: Whether to judge each test session by its own unlabelled trials instead.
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
        """Return True, because the test for a flat channel has a limit in microvolts."""
        return True

    def learn(self, training: TrainingTrials) -> Step:
        """Repair the bad channels of each training session, in place.

        Returns:
            The preprocessing step that repairs the validation and test trials.
        """
        x = training.x
        overall_repair, _ = self._repair_matrix(x)
        notes = []
        for session, rows in rows_by(training.table, "subject", "session").items():
            matrix, session_notes = self._repair_matrix(x[rows], session)
            x[rows] = SpatialMap(matrix).in_chunks(x[rows])
            notes += session_notes
        training.notes += notes or ["bad_channels: no channel is bad in the training trials"]
        if self.transductive:
            # `self.transform` will find each test session's bad channels from its own signal.
            return self
        # In test sessions, replace the channels that are bad in the training trials as a whole.
        return SpatialMap(overall_repair)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Find and repair the channels that are bad in one session's trials.

        This is used only with `transductive=true`, where each test session is repaired from its own
        unlabelled trials.
        """
        matrix, _ = self._repair_matrix(x)
        return matrix @ x

    def review(self, before: np.ndarray, after: np.ndarray, session: str) -> list[str]:
        """Return a note for each bad channel of a test session, saying whether it was repaired.

        `before` and `after` are the session's trials (trial, channel, time), before and after this
        preprocessing step.
        """
        if self.transductive:  # Each test session was repaired from its own signal.
            faults = self._find_faults(before)
            outcome = "The channel was repaired."
        else:
            faults = self._find_faults(after)
            outcome = (
                "The channel was not repaired. To repair each test session from its own signal, "
                "set preprocess.bad_channels.transductive=true."
            )
        return [
            f"bad_channels: {self.channels[row]} ({fault}) is bad in the test trials of {session}. "
            f"{outcome}"
            for row, fault in faults.items()
        ]

    def _repair_matrix(self, x: np.ndarray, session: str = "") -> tuple[np.ndarray, list[str]]:
        """Find the bad channels of some trials, and build the matrix that replaces them.

        Args:
            x: Trials in microvolts, (trial, channel, time).
            session: The session's name, if `x` is one of the training sessions.

        Returns:
            The matrix (channel, channel), and a note on each bad channel.

        Raises:
            UserError: If over half of the channels are bad. This is not raised if `session` is
                given, because one bad session should not stop the training. That session is left
                unchanged, with a note.
        """
        channels = self.channels
        faults = self._find_faults(x)
        in_session = f" in {session}" if session else ""
        if len(faults) > len(channels) / 2:
            details = format_list(f"{channels[row]} ({fault})" for row, fault in faults.items())
            summary = f"{len(faults)} of {len(channels)} channels are bad{in_session}: {details}"
            if session:
                note = (
                    f"bad_channels: {summary}. That is too many to repair, so no channel was "
                    "changed in this session."
                )
                return np.eye(len(channels)), [note]
            raise UserError(
                f"The bad_channels step finds that {summary}. That is too many to repair. List "
                "only the good channels in data.channels, or increase the limits under "
                "preprocess.bad_channels."
            )

        # This matrix keeps the good channels, and sets the bad ones to zero.
        matrix = np.diag([0.0 if row in faults else 1.0 for row in range(len(channels))])
        if not faults:
            return matrix, []
        electrodes = positions(channels)
        can_interpolate = len(electrodes.keys() - faults.keys()) >= MIN_CHANNELS_FOR_SPLINE
        if can_interpolate and any(row in electrodes for row in faults):
            rows = list(electrodes)
            matrix[np.ix_(rows, rows)] = interpolation_matrix(electrodes, list(faults))
        notes = []
        for row, fault in faults.items():
            if row not in electrodes:
                outcome = (
                    f"set to zero{in_session}, because its name has no 10-05 position, which "
                    "interpolation needs"
                )
            elif not can_interpolate:
                outcome = (
                    f"set to zero{in_session}, because fewer than {MIN_CHANNELS_FOR_SPLINE} good "
                    "channels have a known position to interpolate from"
                )
            else:
                outcome = f"interpolated{in_session}"
            notes.append(f"bad_channels: the bad channel {channels[row]} ({fault}) was {outcome}")
        return matrix, notes

    def _find_faults(self, x: np.ndarray) -> dict[int, str]:
        """Return what is wrong with each bad channel of these trials, by the channel's index."""
        amplitudes, kurtoses, peaks = _channel_statistics(x)
        if self.high_frequency:
            noise_ratios = _high_frequency_ratio(x, self.sfreq)
        else:
            noise_ratios = np.zeros(x.shape[1])
        # Flat channels would drag the median down until every working channel looked too loud.
        working = amplitudes[amplitudes > FLAT_MICROVOLTS]
        median_amplitude = np.quantile(working, 0.5, method="lower") if len(working) else np.inf
        faults = {}
        for row, ratio in enumerate(amplitudes / median_amplitude):
            if ratio < FLAT_RATIO or amplitudes[row] <= FLAT_MICROVOLTS:
                faults[row] = "flat"
            elif ratio > self.ratio:
                faults[row] = f"{ratio:.1f} times the median amplitude"
            elif self.kurtosis and kurtoses[row] > self.kurtosis:
                faults[row] = f"kurtosis {kurtoses[row]:.0f}"
            elif self.deviations and peaks[row] > self.deviations:
                faults[row] = f"peaks of {peaks[row]:.1f} standard deviations"
            elif self.high_frequency and noise_ratios[row] > self.high_frequency:
                faults[row] = f"high-frequency ratio {noise_ratios[row]:.2f}"
        return faults


def _channel_statistics(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each channel's standard deviation, kurtosis, and peak in standard deviations.

    Each value is the median over the trials of `x` (trial, channel, time). So blinks and a few
    trials with artefacts do not make a channel bad.
    """
    n_trials, n_channels, _ = x.shape
    variances, kurtoses, peaks = np.zeros((3, n_trials, n_channels))
    for index, trial in enumerate(x):
        squares = np.square(trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64))
        variances[index] = squares.mean(axis=-1)
        kurtoses[index] = np.square(squares).mean(axis=-1) / (variances[index] ** 2 + _TINY)
        peaks[index] = np.sqrt(squares.max(axis=-1) / (variances[index] + _TINY))
    amplitudes = np.sqrt(np.median(variances, axis=0))
    return amplitudes, np.median(kurtoses, axis=0), np.median(peaks, axis=0)


def _high_frequency_ratio(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each channel's power above 40 Hz divided by its power at 8-30 Hz.

    The result is the median of this ratio over the trials.
    """
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    is_high = frequencies > _HIGH_FREQUENCY_HZ
    is_motor = (frequencies >= _MOTOR_BAND_HZ[0]) & (frequencies <= _MOTOR_BAND_HZ[1])
    if not (is_high.any() and is_motor.any()):
        raise UserError(
            "preprocess.bad_channels.high_frequency compares the power above 40 Hz with the power "
            f"at 8-30 Hz. Trials of {x.shape[-1]} samples at {sfreq:g} Hz do not contain both "
            "bands. Raise data.resample or data.tmax, or set "
            "preprocess.bad_channels.high_frequency=null."
        )
    ratios = []
    for trial in x:
        _, power = dsp.periodogram(trial.astype(np.float64), sfreq, "hann")
        ratios.append(power[:, is_high].sum(1) / (power[:, is_motor].sum(1) + _TINY))
    return np.median(ratios, axis=0)
