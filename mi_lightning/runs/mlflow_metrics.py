"""Turns a run's learning curves and scores into the metrics that MLflow shows."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable

from mi_lightning.runs.client_experiment import Point
from mi_lightning.runs.fit_folder import FitFolder, History
from mi_lightning.runs.folder import Run
from mi_lightning.runs.params import metric_key

_LONGEST_SUBJECT = 60  # characters of a subject's name in a key


def mean_histories(fits: Iterable[FitFolder]) -> dict[str, History]:
    """Average the learning curves of several trainings, epoch by epoch.

    Each of `fits` is the folder of one training (one fold and seed). Pre-training is not included.

    A mean curve ends with the shortest training, because the mean would jump at each epoch where a
    training ended. For the same reason, a value is averaged only where every training logged it.

    Returns:
        The mean learning curves, by the name of the ensemble member. A single network has the name
        "". A training without epochs, as for a classical model, does not count towards the mean.
    """
    totals: dict[str, History] = {}
    n_fits: Counter[str] = Counter()
    for fit in fits:
        for member, history in fit.histories().items():
            if history:
                totals[member] = (
                    _sum_histories(totals[member], history) if member in totals else history
                )
                n_fits[member] += 1
    means: dict[str, History] = {}
    for member, summed in totals.items():
        count = n_fits[member]
        means[member] = [{name: total / count for name, total in row.items()} for row in summed]
    return means


def _sum_histories(first: History, second: History) -> History:
    """Sum two training histories value by value, keeping only the epochs and keys in both."""
    return [
        {name: value + other[name] for name, value in row.items() if name in other}
        for row, other in zip(first, second, strict=False)
    ]


def curve_points(history: History, prefix: str, start_time: int, n_logged: int) -> list[Point]:
    """Convert the epochs that are not yet logged into MLflow metric points.

    A point is (key, value, step, time), and its step is the epoch.

    A point's time comes from the epochs' durations and not from the clock. So if a point is sent
    twice, both copies are equal, and MLflow stores only one.

    Args:
        history: A row for each epoch.
        prefix: The text to put before each key, such as `mean/`.
        start_time: When the MLflow run began, in milliseconds.
        n_logged: The number of epochs to skip, because they were logged before.
    """
    keys = {name: metric_key(prefix + name) for name in set().union(*history)}
    points = []
    seconds = 0.0
    for index, row in enumerate(history):
        seconds += row["seconds"]
        if index < n_logged:
            continue
        timestamp = start_time + round(1000 * seconds)
        for name, value in row.items():
            if name not in ("epoch", "seconds"):
                points.append((keys[name], value, int(row["epoch"]), timestamp))
    return points


def summary_metrics(run: Run) -> dict[str, float]:
    """Return each metric's mean and standard deviation across subjects, and the run's cost.

    Accuracy comes first, because MLflow's Compare page plots the first metric.
    """
    summary = run.summary
    scores = {}
    for name, metric in summary["metrics"].items():
        scores[name] = metric["mean"]
        scores[f"{name}_std"] = metric["std"]
    return scores | {f"cost/{name}": value for name, value in summary["cost"].items()}


def subject_metrics(run: Run) -> dict[str, float]:
    """Return each subject's test accuracy, by a metric name such as `subject/7 accuracy`.

    The result is empty for `protocol=final`, which tests nothing. Each subject is a separate
    metric. One metric with a point for each subject on its x axis would not work, because MLflow
    cannot replace a curve's points. A run that is resumed with more epochs would then show two
    scores for each subject.
    """
    if not run.metrics:
        return {}
    return {subject_key(subject): value for subject, value in run.scores["accuracy"].items()}


def subject_key(subject: str) -> str:
    """Return the name of the MLflow metric for a subject's accuracy, as in `subject/7 accuracy`.

    The result depends only on the subject's name, so it is the same in every run. A name that
    MLflow would refuse is simplified, and a hash is added so that no two subjects share a metric.
    """
    name = re.sub(r"[^\w. -]+", "_", subject)[:_LONGEST_SUBJECT]
    if name != subject:
        name += "-" + hashlib.sha256(subject.encode()).hexdigest()[:8]
    return f"subject/{name} accuracy"
