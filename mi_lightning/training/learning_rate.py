"""This module computes each epoch's learning rate, by the schedule that `optim.schedule` names.

The rate depends only on the record of earlier epochs, so a resumed training uses the same rates.
"""

from math import cos, inf, pi

from mi_lightning.config.training import Optim
from mi_lightning.runs.fit_folder import History


def learning_rate(optim: Optim, history: History, max_epochs: int) -> float:
    """Return the learning rate for the next epoch.

    Args:
        optim: The settings, including `schedule`.
        history: One row of metrics for each finished epoch.
        max_epochs: The length of the fit, over which the `cosine` schedule decays.
    """
    if optim.schedule == "constant":
        return optim.lr
    if optim.schedule == "plateau":
        return max(optim.lr * 0.5 ** _count_plateaus(optim, history), optim.min_lr)
    period = optim.period if optim.schedule == "warm_restarts" else max_epochs
    angle = pi * (len(history) % period) / period
    return optim.min_lr + (optim.lr - optim.min_lr) * (1 + cos(angle)) / 2


def _count_plateaus(optim: Optim, history: History) -> int:
    """Count how often the validation loss failed to improve `optim.period` times in a row."""
    best_loss, n_without_improvement, n_plateaus = inf, 0, 0
    for row in history:
        if "val/loss" not in row:
            continue
        if row["val/loss"] < best_loss - optim.min_delta:
            best_loss = row["val/loss"]
            n_without_improvement = 0
        else:
            n_without_improvement += 1
        if n_without_improvement == optim.period:
            n_plateaus += 1
            n_without_improvement = 0
    return n_plateaus
