"""The schedules. Each follows from the history alone, so a resumed fit cannot differ."""

from math import cos, inf, pi

from mi_lightning.config.training import Optim
from mi_lightning.runs.fold_folder import History


def learning_rate(optim: Optim, history: History, max_epochs: int) -> float:
    """For the epoch that follows `history`."""
    if optim.schedule == "constant":
        return optim.lr
    if optim.schedule == "plateau":
        best, waited, halvings = inf, 0, 0
        for row in (row for row in history if "val/loss" in row):
            best, waited = (
                (row["val/loss"], 0)
                if row["val/loss"] < best - optim.min_delta
                else (best, waited + 1)
            )
            if waited == optim.period:
                halvings, waited = halvings + 1, 0
        return max(optim.lr * 0.5**halvings, optim.min_lr)
    period = optim.period if optim.schedule == "warm_restarts" else max_epochs
    return (
        optim.min_lr
        + (optim.lr - optim.min_lr) * (1 + cos(pi * (len(history) % period) / period)) / 2
    )
