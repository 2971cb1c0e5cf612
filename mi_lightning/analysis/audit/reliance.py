"""Do the run's own decoders use a confound? Their score when a part of each trial is taken away.

The part is replaced by the same part of another trial of the session. Zeros would be unlike
anything that the decoder has seen, and would upset it whether or not it reads that part.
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

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.features import BANDS, EDGE, FAST, FRONTAL, SLOW, rows_of
from mi_lightning.data.trials import Trials
from mi_lightning.runs.chance import TRIAL
from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)
BEFORE_CUE = "Before the cue"
REGIONS = {"Frontal channels": FRONTAL, "Edge channels": EDGE}
# The first part decides. Channels hold imagery too, and help to cancel noise.
PARTS_OF = {
    "eyes": (SLOW, "Frontal channels"),
    "muscle": (FAST, "Edge channels"),
    "before_cue": (BEFORE_CUE,),
}
N_SPANS = 4
Part = Callable[[np.ndarray], np.ndarray]  # of trials; linear


@dataclass(frozen=True)
class Drop:
    """Accuracies are means over subjects. The interval is for these subjects, not for others."""

    intact: float
    without: float
    interval: tuple[float, float] | None  # 95%, of the difference
    subjects: dict[str, float]  # the difference in each

    @property
    def is_clear(self) -> bool | None:
        return self.interval[0] > 0 if self.interval else None


def take_away_parts(
    run: Run, design: Design, data_path: str | None, trust_code: bool
) -> dict[str, Drop]:
    """With the decoders of the first seed."""
    fits = {fit.fold: fit for fit in run.fits if fit.seed == run.about["seeds"][0]}
    found: dict[str, list[pd.DataFrame]] = defaultdict(list)
    log.info(f"Testing {len(design.first_tests)} decoder(s) with parts of the signal taken away")
    for fit in (fits[fold.name] for fold, _ in design.first_tests):
        held_out = run.held_out(fit, data_path, trust_code)
        decoder, trials = held_out.decoder, held_out.trials
        table = trials.table.reset_index()
        tested = table.iloc[np.sort(held_out.rows)]
        for (subject, session), own in tested.groupby(["subject", "session"]):
            rows = own["index"].to_numpy()
            pool = table[(table["subject"] == subject) & (table["session"] == session)]
            if set(own["label"]) == set(pool["label"]):
                pool = own  # the decoder may know the others by heart
            x = np.asarray(trials.x[rows])
            change = trials.x[_donors(own, pool)] - x
            intact = decoder.decode_cut(x).argmax(1) == trials.y[rows]
            for name, part in _parts(trials).items():
                altered = x + part(change).astype(np.float32)
                right = decoder.decode_cut(altered).argmax(1) == trials.y[rows]
                found[name].append(own[["subject", "group"]].assign(intact=intact, without=right))
    return {name: _drop(pd.concat(parts)) for name, parts in found.items()}


def _donors(own: pd.DataFrame, pool: pd.DataFrame) -> np.ndarray:
    """Drawn without regard to labels."""
    rng = np.random.default_rng(own["index"].iloc[0])
    rows, groups = pool["index"].to_numpy(), pool["group"].to_numpy()
    others = (rows[groups != group] for group in own["group"])
    return np.array([rng.choice(some if len(some) else rows) for some in others])


def _parts(trials: Trials) -> dict[str, Part]:
    n_times = trials.x.shape[-1]
    frequencies = np.arange(n_times) * trials.sfreq / (2 * n_times)
    times = trials.tmin + np.arange(n_times) / trials.sfreq
    parts: dict[str, Part] = {}
    for name, (low, high) in BANDS.items():
        if (within := (frequencies >= low) & (frequencies < high)).any():
            parts[name] = partial(lambda within, x: fft.idct(fft.dct(x) * within), within)
    for name, region in REGIONS.items():
        if rows := rows_of(region, trials.channels):
            parts[name] = partial(_only_at, rows)
    if trials.tmin < 0:
        parts[BEFORE_CUE] = partial(np.multiply, times < 0)
    edges = np.linspace(max(trials.tmin, 0), trials.tmin + n_times / trials.sfreq, N_SPANS + 1)
    for start, end in pairwise(edges):
        if (within := (times >= start) & (times < end)).any():
            parts[f"{start:.3g} to {end:.3g} s"] = partial(np.multiply, within)
    return parts


def _only_at(rows: list[int], x: np.ndarray) -> np.ndarray:
    """What the other channels do not predict of these. More would upset spatial filters."""
    others, part = np.setdiff1d(range(x.shape[1]), rows), np.zeros_like(x)
    steps = np.diff(x).swapaxes(0, 1).reshape(x.shape[1], -1).astype(float)  # so drift cannot rule
    scatter = steps[others] @ steps.T
    weights = np.linalg.lstsq(scatter[:, others], scatter[:, rows], rcond=1e-8)[0]
    part[:, rows] = x[:, rows] - weights.T @ x[:, others]
    return part


def without_trials(predictions: pd.DataFrame, trials: list[dict[str, object]]) -> pd.Series:
    """Each subject's accuracy on the other trials."""
    rows = predictions.merge(pd.DataFrame(trials), "left", TRIAL, indicator=True)
    rows = rows[rows["_merge"] == "left_only"]
    return (rows["label"] == rows["predicted"]).groupby(rows["subject"]).mean()


def _drop(rows: pd.DataFrame) -> Drop:
    """A trial's windows count once for the interval."""
    rows = rows.astype({"intact": float, "without": float})
    means = rows.groupby("subject")[["intact", "without"]].mean()
    gaps = (rows["intact"] - rows["without"]).groupby([rows["subject"], rows["group"]]).mean()
    by_subject, gap = gaps.groupby("subject"), means["intact"] - means["without"]
    margin = 1.96 * np.sqrt((by_subject.var() / by_subject.size()).sum()) / max(len(means), 1)
    has_enough = len(gaps) >= 20  # for the normal approximation
    interval = (float(gap.mean() - margin), float(gap.mean() + margin)) if has_enough else None
    intact, without = means.mean()
    return Drop(intact, without, interval, gap.to_dict())
