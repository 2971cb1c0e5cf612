"""The preprocessing step `ica` removes eye movements and slow drift from the EEG with ICA."""

import inspect
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from mi_lightning.config.section import Positive, Seed
from mi_lightning.data.covariances import covariances, signal_space
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials, rows_by
from mi_lightning.errors import UserError

# The fit draws at most this many samples. With 20 components, that is 50 for each weight.
MAX_SAMPLES = 20_000
MAX_ITERATIONS = 200
_SLOW_HZ = 4
_MU_BAND_HZ = (8, 13)
_MIN_TRIAL_SECONDS = 0.5  # A shorter trial's spectrum is too coarse to compare those two bands.
_TINY = 1e-150  # avoids a division by zero for a flat channel


class Ica(Step):
    """Remove eye and drift components found by extended Infomax ICA.

    Sources differ from head to head, so each training subject gets a separate ICA. All other trials
    are cleaned with the mean of those subjects' cleaning matrices.

    Args:
        sfreq: The sampling rate in Hz.
        components: The largest number of components. ICA runs on this many of the strongest
            principal directions, and weaker directions pass unchanged.
        eog: A component is removed if its absolute correlation with an EOG channel is over this.
            None disables the rule.
        ratio: A component is removed if its power below 4 Hz is over this many times its power at
            8-13 Hz. None disables the rule.
        seed: The random seed for drawing the samples and for the Infomax algorithm.
    """

    def __init__(
        self,
        sfreq: float,
        components: Annotated[int, Field(ge=2)] = 20,
        eog: Annotated[float, Field(gt=0, lt=1)] | None = 0.5,
        ratio: Positive | None = 10.0,
        seed: Seed = 0,
    ) -> None:
        if eog is None and ratio is None:
            raise UserError(
                "The ica step needs eog, ratio or both to decide which components to remove, but "
                "both are null. Set preprocess.ica.eog=0.5 to remove components that follow the "
                "EOG, or preprocess.ica.ratio=10 to remove those that are mostly below 4 Hz."
            )
        self.sfreq, self.components, self.seed = sfreq, components, seed
        self.eog, self.ratio = eog, ratio

    def learn(self, training: TrainingTrials) -> Step:
        """Clean each subject's training trials in place, each with that subject's own ICA.

        The result is the preprocessing step for all other trials. It applies the mean of the
        subjects' cleaning matrices.
        """
        x = training.x
        subjects = rows_by(training.table, "subject")
        matrices = []
        for subject, rows in subjects.items():
            eog = None if training.eog is None else training.eog[rows]
            matrix, note = self._cleaning_matrix(x[rows], eog)
            x[rows] = SpatialMap(matrix).in_chunks(x[rows])
            matrices.append(matrix)
            training.notes.append(f"{note} in {subject}" if len(subjects) > 1 else note)
        if len(subjects) > 1:
            training.notes.append(
                "ica: each training subject has a separate ICA matrix, and any other subject is "
                "cleaned with the mean of these subjects' ICA matrices"
            )
        return SpatialMap(np.mean(matrices, axis=0))

    def _cleaning_matrix(self, x: np.ndarray, eog: np.ndarray | None) -> tuple[np.ndarray, str]:
        """Fit ICA to one subject's trials, and build the matrix that removes the artefacts.

        Args:
            x: The EEG, (trial, channel, time).
            eog: The EOG of the same trials, if the data has any.

        Returns:
            The matrix (channel, channel), and a note that says which components it removes.
        """
        self._check_rules_apply(x.shape[-1], has_eog=eog is not None)
        unmixing = _fit_unmixing(x, self.components, self.seed)
        flagged_by_reason = {}
        if self.eog and eog is not None:
            flagged_by_reason["follow the EOG"] = _eog_correlation(unmixing, x, eog) > self.eog
        if self.ratio:
            slow_ratios = _slow_power_ratio(unmixing, x, self.sfreq)
            flagged_by_reason["are mostly below 4 Hz"] = slow_ratios > self.ratio
        removed = np.any(list(flagged_by_reason.values()), axis=0)
        reasons = ", ".join(f"{mask.sum()} {reason}" for reason, mask in flagged_by_reason.items())
        if removed.all():
            raise UserError(
                f"The ica step would remove all {len(removed)} components ({reasons}). Put a "
                "highpass or bandpass step before the ica step, or raise preprocess.ica.ratio or "
                "preprocess.ica.eog."
            )
        if self.eog and eog is None:
            reasons += "; the data has no EOG channels"
        # This matrix extracts the removed components, and projects them back to the channels.
        artefact_matrix = np.linalg.pinv(unmixing)[:, removed] @ unmixing[removed]
        matrix = np.eye(x.shape[1]) - artefact_matrix
        return matrix, f"ica: removed {removed.sum()} of {len(removed)} components ({reasons})"

    def _check_rules_apply(self, n_times: int, has_eog: bool) -> None:
        """Refuse data on which the chosen rules for removing a component cannot work."""
        if self.ratio is None and not has_eog:
            raise UserError(
                "The data has no EOG channels, which preprocess.ica.eog needs to find eye "
                "movements. Set preprocess.ica.ratio=10 to find eye movements by their power below "
                "4 Hz instead."
            )
        is_rate_too_low = self.sfreq <= 2 * _MU_BAND_HZ[1]
        is_too_short = n_times < self.sfreq * _MIN_TRIAL_SECONDS
        if self.ratio and (is_rate_too_low or is_too_short):
            raise UserError(
                "preprocess.ica.ratio compares the power below 4 Hz with that at 8-13 Hz. This "
                "needs trials of at least half a second, and a sampling rate over 26 Hz. Raise "
                "data.tmax or data.resample."
            )


def _fit_unmixing(x: np.ndarray, components: int, seed: int) -> np.ndarray:
    """Fit ICA to trials (trial, channel, time), and return the unmixing matrix.

    The matrix is (component, channel). The signal is first reduced to its strongest principal
    directions, of which at most `components` are kept.
    """
    from mne.preprocessing import infomax

    covariance = covariances(x).mean(axis=0)
    basis = signal_space(covariance)[:components]
    if len(basis) < 2:
        raise UserError(
            "The ica step needs at least two independent channels, but the data has only one. "
            "Remove ica from preprocess."
        )
    # The whitening matrix projects on the principal directions, and scales each to unit variance.
    direction_variances = np.diag(basis @ covariance @ basis.T)
    whitening = basis / np.sqrt(direction_variances)[:, None]

    # To save time, ICA is fitted to a random subset of the time points of all trials.
    n_trials, _, n_times = x.shape
    n_samples = n_trials * n_times
    rng = np.random.default_rng(seed)
    drawn = rng.choice(n_samples, min(n_samples, MAX_SAMPLES), replace=False)
    trial_indices, time_indices = np.divmod(drawn, n_times)
    trial_means = x.mean(axis=-1, dtype=np.float64)  # (trial, channel)
    samples = x[trial_indices, :, time_indices] - trial_means[trial_indices]  # (sample, channel)
    # The name of this argument depends on the version of MNE.
    seed_argument = "rng" if "rng" in inspect.signature(infomax).parameters else "random_state"
    weights = infomax(
        samples @ whitening.T,
        extended=True,
        max_iter=MAX_ITERATIONS,
        w_change=1e-7,
        ext_blocks=20,  # Estimating the kurtoses again after every block would be most of the cost.
        verbose="error",
        **{seed_argument: seed},
    )
    return weights @ whitening


def _eog_correlation(unmixing: np.ndarray, x: np.ndarray, eog: np.ndarray) -> np.ndarray:
    """Return each component's largest absolute correlation with an EOG channel."""
    n_components = len(unmixing)
    n_signals = n_components + eog.shape[1]
    covariance = np.zeros((n_signals, n_signals))
    for trial, trial_eog in zip(x, eog, strict=True):
        covariance += np.cov(np.vstack([unmixing @ trial, trial_eog]))
    deviations = np.sqrt(np.diag(covariance)) + _TINY
    correlation = covariance / np.outer(deviations, deviations)
    return np.abs(correlation[:n_components, n_components:]).max(axis=1)


def _slow_power_ratio(unmixing: np.ndarray, x: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each component's power below 4 Hz, divided by its power at 8-13 Hz."""
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    power = np.zeros((len(unmixing), len(frequencies)))
    for trial in x:
        _, trial_power = dsp.periodogram(unmixing @ trial, sfreq, "hann")
        power += trial_power
    is_mu = (frequencies >= _MU_BAND_HZ[0]) & (frequencies <= _MU_BAND_HZ[1])
    return power[:, frequencies < _SLOW_HZ].sum(axis=1) / power[:, is_mu].sum(axis=1)
