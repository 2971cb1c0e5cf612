"""What follows from the epochs so far: the learning rate, the best epoch, and when to stop.

Each is a function of the history alone, so a resumed fit cannot differ from an unbroken one.
"""

from collections.abc import Sequence
from math import cos, inf, pi

from mi_lightning.config.training import Optim

History = Sequence[dict[str, float]]


def learning_rate(optim: Optim, history: History, max_epochs: int) -> float:
    """For the epoch that follows `history`."""
    if optim.schedule == "constant":
        return optim.lr
    if optim.schedule == "plateau":
        best, waited, halvings = inf, 0, 0
        for row in history:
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


def best_epoch(optim: Optim, history: History) -> int:
    """Counted from 1. Without validation trials it is the last."""
    if optim.select == "last" or "val/loss" not in history[0]:
        return len(history)
    best, chosen = inf, 0
    for epoch, row in enumerate(history, 1):
        cost = row["val/loss"] if optim.select == "loss" else -row["val/accuracy"]
        if cost < best - optim.min_delta:
            best, chosen = cost, epoch
    return chosen


def is_over(optim: Optim, history: History, max_epochs: int) -> bool:
    if history and optim.patience and len(history) - best_epoch(optim, history) >= optim.patience:
        return True
    return len(history) >= max_epochs
