"""Extended Infomax ICA, and the matrix that takes its artefact components out of the signal."""

import inspect

import numpy as np
from scipy import signal as dsp

from mi_lightning.config.preprocess import Ica
from mi_lightning.data.csp import covariances, signal_space
from mi_lightning.errors import UserError

MOST_SAMPLES = 20_000  # drawn for the fit: 50 for each weight of 20 components
MOST_ITERATIONS = 200


def remove_artefacts(
    step: Ica, x: np.ndarray, eog: np.ndarray | None, sfreq: float
) -> tuple[np.ndarray, list[str]]:
    """The (channel, channel) matrix, and a note on what it removes."""
    if step.ratio is None and eog is None:
        raise UserError("The data has no EOG channels for the ica step. Set preprocess.ica.ratio.")
    if step.ratio and (sfreq <= 26 or x.shape[-1] < sfreq / 2):
        raise UserError(
            "preprocess.ica.ratio compares power below 4 Hz with 8-13 Hz, which needs trials of "
            "half a second or more at over 26 Hz. Change data.tmax or data.resample."
        )
    unmixing = unmix(x, step.components, step.seed)
    rules = {}
    if step.eog and eog is not None:
        rules["follow the EOG"] = eog_correlation(unmixing, x, eog) > step.eog
    if step.ratio:
        rules["are mostly below 4 Hz"] = spectral_ratio(unmixing, x, sfreq) > step.ratio
    removed = np.any(list(rules.values()), axis=0)
    reasons = ", ".join(f"{found.sum()} {reason}" for reason, found in rules.items())
    if removed.all():
        raise UserError(
            f"The ica step would remove all {len(removed)} components ({reasons}). Put a highpass "
            "or bandpass step before it, or raise preprocess.ica.ratio or preprocess.ica.eog."
        )
    if step.eog and eog is None:
        reasons += "; the data has no EOG channels"
    matrix = np.eye(x.shape[1]) - np.linalg.pinv(unmixing)[:, removed] @ unmixing[removed]
    return matrix, [f"ica: removed {removed.sum()} of {len(removed)} components ({reasons})"]


def unmix(x: np.ndarray, components: int, seed: int) -> np.ndarray:
    """(component, channel), within the signal's strongest principal directions."""
    from mne.preprocessing import infomax

    covariance = covariances(x).mean(axis=0)
    basis = signal_space(covariance)[:components]
    if len(basis) < 2:
        raise UserError("The ica step needs at least two independent channels. Leave it out.")
    sphering = basis / np.sqrt(np.diag(basis @ covariance @ basis.T))[:, None]
    total = len(x) * x.shape[-1]
    drawn = np.random.default_rng(seed).choice(total, min(total, MOST_SAMPLES), replace=False)
    trial, time = np.divmod(drawn, x.shape[-1])
    samples = x[trial, :, time] - x.mean(axis=-1, dtype=np.float64)[trial]
    seeding = "rng" if "rng" in inspect.signature(infomax).parameters else "random_state"
    weights = infomax(
        samples @ sphering.T,
        extended=True,
        max_iter=MOST_ITERATIONS,
        w_change=1e-7,
        ext_blocks=20,  # re-estimating each component's kurtosis at every block is most of the cost
        verbose="error",
        **{seeding: seed},
    )
    return weights @ sphering


def eog_correlation(unmixing: np.ndarray, x: np.ndarray, eog: np.ndarray) -> np.ndarray:
    """Each component's largest absolute correlation with an EOG channel."""
    n = len(unmixing)
    stacked = (np.vstack([unmixing @ trial, eyes]) for trial, eyes in zip(x, eog, strict=True))
    joint = np.asarray(sum(np.cov(signals) for signals in stacked))
    scale = np.sqrt(np.diag(joint)) + 1e-150
    return np.abs(joint / np.outer(scale, scale))[:n, n:].max(axis=1)


def spectral_ratio(unmixing: np.ndarray, x: np.ndarray, sfreq: float) -> np.ndarray:
    """Each component's power below 4 Hz over its power at 8-13 Hz."""
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    power = np.asarray(sum(dsp.periodogram(unmixing @ trial, sfreq, "hann")[1] for trial in x))
    mu = (frequencies >= 8) & (frequencies <= 13)
    return power[:, frequencies < 4].sum(axis=1) / power[:, mu].sum(axis=1)
