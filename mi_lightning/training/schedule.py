"""What follows from the epochs so far: the learning rate, the best epoch, and when to stop.

Each is a function of the history alone, so a resumed fit cannot differ from an unbroken one.
"""

from collections.abc import Callable, Sequence
from math import cos, inf, pi

import numpy as np

from mi_lightning.config.training import Optim

OnEpoch = Callable[[dict[str, float]], None]
History = Sequence[dict[str, float]]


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


def best_epoch(optim: Optim, history: History) -> int:
    """Counted from 1. Without validation trials it is the last."""
    best, chosen = inf, len(history)
    for epoch, row in enumerate(history, 1):
        if optim.select != "last" and "val/loss" in row:
            cost = row["val/loss"] if optim.select == "loss" else -row["val/accuracy"]
            if cost < best - optim.min_delta:
                best, chosen = cost, epoch
    return chosen


def is_stale(optim: Optim, history: History) -> bool:
    """Whether `optim.patience` has run out."""
    return bool(optim.patience) and len(history) - best_epoch(optim, history) >= (
        optim.patience or 0
    )


def derive_seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0])
