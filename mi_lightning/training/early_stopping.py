"""This module chooses the best epoch of a network's training, and decides when to stop early.

Both are computed from the history alone, so a resumed fit makes the same choices.
"""

from math import inf

from mi_lightning.config.training import Optim
from mi_lightning.runs.fit_folder import History


def best_epoch(optim: Optim, history: History) -> int:
    """Return the epoch whose weights are kept.

    Args:
        optim: The settings. `select`, `min_delta` and `min_epochs` are used.
        history: One row of metrics for each finished epoch.

    Returns:
        The epoch, counted from 1, or 0 if the history is empty. Only validated epochs at or after
        `optim.min_epochs` are compared. If there are none, the last epoch is returned.
    """
    return _best_so_far(optim, history)[-1] if history else 0


def patience_has_run_out(optim: Optim, history: History) -> bool:
    """Return whether `optim.patience` epochs in a row ever passed without an improvement.

    The whole history is checked, and not only its end. Lightning delays an early stop until
    `trainer.min_epochs`, so a stop from before an interruption may still be pending after a resume.

    Args:
        optim: The settings.
        history: One row of metrics for each finished epoch.
    """
    if not optim.patience:
        return False
    bests = _best_so_far(optim, history)
    return any(epoch - best >= optim.patience for epoch, best in enumerate(bests, 1))


def _best_so_far(optim: Optim, history: History) -> list[int]:
    """Return, for each epoch, the epoch whose weights would be kept if training ended there."""
    lowest, best, bests = inf, None, []
    for epoch, row in enumerate(history, 1):
        if optim.select != "last" and "val/loss" in row and epoch >= (optim.min_epochs or 1):
            cost = row["val/loss"] if optim.select == "loss" else -row["val/accuracy"]
            if cost < lowest - optim.min_delta:
                lowest, best = cost, epoch
        bests.append(best or epoch)
    return bests
