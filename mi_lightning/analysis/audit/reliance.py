"""Measures how much accuracy trained decoders lose without a band, some channels or a time span.

A part is a frequency band, a group of channels or a span of time. It is replaced by the same part
of another trial of the session. Zeros would be unlike anything that the decoder has seen, and would
disturb it whether or not it uses that part.
"""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import fft

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.features import (
    BANDS,
    EDGE,
    FAST,
    FRONTAL,
    SLOW,
    channels_in_region,
    dct_frequencies,
)
from mi_lightning.data.trials import Trials
from mi_lightning.runs.chance import TRIAL_COLUMNS
from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)
BEFORE_CUE = "Before the cue"
REGIONS = {"Frontal channels": FRONTAL, "Edge channels": EDGE}
# These parts belong to each check. Only the first decides whether the decoders rely on the
# confound, because channels also contain imagery and help to cancel noise.
SIGNAL_PARTS_BY_CHECK = {
    "eyes": (SLOW, "Frontal channels"),
    "muscle": (FAST, "Edge channels"),
    "before_cue": (BEFORE_CUE,),
}
N_SPANS = 4
_Z_FOR_95_PERCENT = 1.96
_MIN_TRIALS_FOR_INTERVAL = 20  # With fewer, the normal approximation is poor.
# A linear function that extracts one part from trials of shape (trial, channel, time).
PartExtractor = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class AccuracyDrop:
    """The accuracy that decoders lose when one part of the EEG, such as a band, is replaced.

    Attributes:
        intact: The accuracy on the unchanged trials, as a mean over subjects.
        without: The accuracy after the part was replaced, as a mean over subjects.
        interval: The 95% confidence interval of the loss, or None if there are too few trials. The
            interval applies to these subjects, and not to new subjects.
        subjects: Each subject's loss.
    """

    intact: float
    without: float
    interval: tuple[float, float] | None
    subjects: dict[str, float]

    @property
    def is_significant(self) -> bool | None:
        """Whether the loss is significantly above zero, or None if there are too few trials."""
        return self.interval[0] > 0 if self.interval else None


def measure_reliance(
    run: Run, dataset: TrialsAndFolds, data_path: str | None, trust_code: bool
) -> dict[str, AccuracyDrop]:
    """Test the run's decoders again, with each part of the signal replaced in turn.

    Only the decoders of the run's first random seed are tested. A part is a frequency band, a group
    of channels or a span of time. Its replacement comes from another trial of the same session.

    Args:
        run: The run whose decoders are tested.
        dataset: The run's trials and folds.
        data_path: Where the data is, if it has moved.
        trust_code: Whether to import the user's own Python classes, if a saved decoder needs them.

    Returns:
        The loss in accuracy, by the name of the part.

    Raises:
        UserError: If a decoder or its test trials cannot be loaded.
    """
    # A fit is one trained decoder.
    fit_by_fold = {fit.fold: fit for fit in run.fits if fit.seed == run.about["seeds"][0]}
    outcomes: dict[str, list[pd.DataFrame]] = defaultdict(list)
    # With repeated splits, a fold is skipped if earlier folds have tested all its trials.
    folds = [fold for fold, _test_rows in dataset.folds_testing_each_row_once]
    log.info(
        f"Testing {len(folds)} decoder(s) again, to see which bands, channels and "
        "times they rely on"
    )
    for fold in folds:
        # This loads the fold's decoder, the trials, and the row numbers of the test trials.
        held_out = run.held_out(fit_by_fold[fold.name], data_path, trust_code)
        decoder, trials = held_out.decoder, held_out.trials
        table = trials.table.reset_index()
        all_test_trials = table.iloc[np.sort(held_out.rows)]
        for (subject, session), test_trials in all_test_trials.groupby(["subject", "session"]):
            rows = test_trials["index"].to_numpy()
            # A donor is the trial that supplies the replacement. Test trials are the best donors,
            # because the decoder may have memorised the others. But the donors must cover every
            # class, or they would favour some classes.
            session_trials = table[(table["subject"] == subject) & (table["session"] == session)]
            tests_every_class = set(test_trials["label"]) == set(session_trials["label"])
            possible_donors = test_trials if tests_every_class else session_trials
            x = np.asarray(trials.x[rows])
            donor_x = trials.x[_draw_donors(test_trials, possible_donors)]
            difference = donor_x - x
            is_correct_before = decoder.decode_cut_trials(x).argmax(1) == trials.y[rows]
            for name, extract_part in _part_extractors(trials).items():
                # This equals x - extract_part(x) + extract_part(donor_x), as extraction is linear.
                altered = x + extract_part(difference).astype(np.float32)
                is_correct_after = decoder.decode_cut_trials(altered).argmax(1) == trials.y[rows]
                outcomes[name].append(
                    test_trials[["subject", "group"]].assign(
                        correct_before=is_correct_before, correct_after=is_correct_after
                    )
                )
    return {name: _summarise_drop(pd.concat(parts)) for name, parts in outcomes.items()}


def _draw_donors(test_trials: pd.DataFrame, pool: pd.DataFrame) -> np.ndarray:
    """For each test trial, draw a random trial from `pool`, and return the drawn row numbers.

    The drawn trial, the donor, supplies the signal that replaces a band, some channels or a time
    span of the test trial. Labels are ignored.
    """
    rng = np.random.default_rng(test_trials["index"].iloc[0])
    pool_rows, pool_groups = pool["index"].to_numpy(), pool["group"].to_numpy()
    donors = []
    for group in test_trials["group"]:
        # Rows of one `group` are related, such as windows of one trial. Prefer an unrelated donor.
        unrelated_rows = pool_rows[pool_groups != group]
        donors.append(rng.choice(unrelated_rows if len(unrelated_rows) else pool_rows))
    return np.array(donors)


def _part_extractors(trials: Trials) -> dict[str, PartExtractor]:
    """Return a function for each frequency band, group of channels and span of time.

    The keys are names such as "8-13 Hz". Each function receives trials, and returns an array of the
    same shape that contains only that part of the signal.
    """
    n_times = trials.x.shape[-1]
    frequencies = dct_frequencies(n_times, trials.sfreq)
    times = trials.tmin + np.arange(n_times) / trials.sfreq
    parts: dict[str, PartExtractor] = {}
    for name, (low, high) in BANDS.items():
        within = (frequencies >= low) & (frequencies < high)
        if within.any():
            parts[name] = partial(_band_part, within)
    for name, region in REGIONS.items():
        rows = channels_in_region(region, trials.channels)
        if rows:
            parts[name] = partial(_channel_part, rows)
    if trials.tmin < 0:
        parts[BEFORE_CUE] = partial(np.multiply, times < 0)
    edges = np.linspace(max(trials.tmin, 0), trials.tmin + n_times / trials.sfreq, N_SPANS + 1)
    for start, end in pairwise(edges):
        within = (times >= start) & (times < end)
        if within.any():
            parts[f"{start:.3g} to {end:.3g} s"] = partial(np.multiply, within)
    return parts


def _band_part(in_band: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Filter `x` to one band. `in_band` marks the cosine-transform coefficients to keep."""
    return fft.idct(fft.dct(x) * in_band)


def _channel_part(channels: list[int], x: np.ndarray) -> np.ndarray:
    """Return the part of the signal at these channel indices that the others cannot predict.

    This is the residual of a linear regression on the other channels. The result has the shape of
    `x`, with zeros in the other channels.

    The audit replaces only this residual when it tests whether a decoder needs the channels. The
    predictable part is spared, because spatial filters use it to cancel shared noise.
    """
    others, residual = np.setdiff1d(range(x.shape[1]), channels), np.zeros_like(x)
    # The regression uses differences between samples, so that slow drift does not dominate it.
    diffs_by_channel = np.diff(x).swapaxes(0, 1).reshape(x.shape[1], -1).astype(float)
    covariance = diffs_by_channel[others] @ diffs_by_channel.T  # (other channel, any channel)
    weights = np.linalg.lstsq(covariance[:, others], covariance[:, channels], rcond=1e-8)[0]
    residual[:, channels] = x[:, channels] - weights.T @ x[:, others]
    return residual


def accuracy_without_trials(
    predictions: pd.DataFrame, trials: list[dict[str, object]]
) -> pd.Series:
    """Return each subject's accuracy with some trials left out.

    Args:
        predictions: The rows of the run's `predictions.csv`.
        trials: The `subject`, `session` and `trial` of each trial to leave out.
    """
    rows = predictions.merge(pd.DataFrame(trials), "left", TRIAL_COLUMNS, indicator=True)
    rows = rows[rows["_merge"] == "left_only"]
    return (rows["label"] == rows["predicted"]).groupby(rows["subject"]).mean()


def _summarise_drop(outcomes: pd.DataFrame) -> AccuracyDrop:
    """Compute how much accuracy is lost when part of the signal, such as one band, is replaced.

    `outcomes` has a row for each prediction. Its columns `correct_before` and `correct_after` say
    whether the prediction was correct before and after the replacement.
    """
    outcomes = outcomes.astype({"correct_before": float, "correct_after": float})
    accuracies = outcomes.groupby("subject")[["correct_before", "correct_after"]].mean()
    drop_by_subject = accuracies["correct_before"] - accuracies["correct_after"]

    # Rows of one `group`, such as windows of one trial, are not independent. So they count once.
    drops = outcomes["correct_before"] - outcomes["correct_after"]
    independent_drops = drops.groupby([outcomes["subject"], outcomes["group"]]).mean()
    interval = None
    if len(independent_drops) >= _MIN_TRIALS_FOR_INTERVAL:
        by_subject = independent_drops.groupby("subject")
        variance_of_subject_means = by_subject.var() / by_subject.size()
        n_subjects, mean_drop = len(accuracies), drop_by_subject.mean()
        half_width = _Z_FOR_95_PERCENT * np.sqrt(variance_of_subject_means.sum()) / n_subjects
        interval = float(mean_drop - half_width), float(mean_drop + half_width)
    accuracy_before, accuracy_after = accuracies.mean()
    return AccuracyDrop(accuracy_before, accuracy_after, interval, drop_by_subject.to_dict())
