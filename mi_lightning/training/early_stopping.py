"""The best epoch, and when to stop. Both follow from the history, so a resumed fit agrees."""

from math import inf

from mi_lightning.config.training import Optim
from mi_lightning.runs.fold_folder import History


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
