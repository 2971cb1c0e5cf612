import inspect
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from mi_lightning.config.section import Positive, Seed
from mi_lightning.data.covariances import covariances, signal_space
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials, parts_of
from mi_lightning.errors import UserError

MOST_SAMPLES = 20_000  # drawn for the fit: 50 for each weight of 20 components
MOST_ITERATIONS = 200


class Ica(Step):
    """Remove eye and drift components found by extended Infomax ICA.

    Each head has its own sources. A new one gets the mean of the others' cleaning matrices.

    Args:
        components: At most; weaker directions are left as they are.
        eog: A component goes if its correlation with an EOG channel is over this.
        ratio: Or if its power below 4 Hz is over this many times that at 8-13 Hz.
        seed: Draws the samples, and starts the search.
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
            raise UserError("The ica step needs eog, ratio or both.")
        self.sfreq, self.components, self.seed = sfreq, components, seed
        self.eog, self.ratio = eog, ratio

    def learn(self, training: TrainingTrials) -> Step:
        x, eog, matrices = training.x, training.eog, []
        subjects = parts_of(training.table, "subject")
        for subject, at in subjects.items():
            matrix, note = remove_artefacts(
                self, x[at], None if eog is None else eog[at], self.sfreq
            )
            x[at] = SpatialMap(matrix).in_chunks(x[at])
            matrices.append(matrix)
            training.notes.append(note + f" in {subject}" * (len(subjects) > 1))
        if len(subjects) > 1:
            training.notes.append(
                "ica: any other subject gets the mean of these subjects' cleaning"
            )
        return SpatialMap(np.mean(matrices, axis=0))


def remove_artefacts(
    step: Ica, x: np.ndarray, eog: np.ndarray | None, sfreq: float
) -> tuple[np.ndarray, str]:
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
    return matrix, f"ica: removed {removed.sum()} of {len(removed)} components ({reasons})"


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
