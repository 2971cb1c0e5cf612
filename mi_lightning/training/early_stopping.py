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
    return _best_epochs_so_far(optim, history)[-1] if history else 0


def patience_has_run_out(optim: Optim, history: History) -> bool:
    """Return whether `optim.patience` epochs in a row ever passed without an improvement.

    The whole history is checked, and not only its end. Patience may have run out earlier, while
    `trainer.min_epochs` still kept the training going. A resumed training must not forget that.

    Args:
        optim: The settings.
        history: One row of metrics for each finished epoch.
    """
    if not optim.patience:
        return False
    for epoch, best_epoch_so_far in enumerate(_best_epochs_so_far(optim, history), start=1):
        if epoch - best_epoch_so_far >= optim.patience:
            return True
    return False


def _best_epochs_so_far(optim: Optim, history: History) -> list[int]:
    """Return, for each epoch, the epoch whose weights would be kept if training ended there."""
    lowest_cost, best, best_epochs = inf, None, []
    for epoch, row in enumerate(history, 1):
        if optim.select != "last" and "val/loss" in row and epoch >= (optim.min_epochs or 1):
            cost = row["val/loss"] if optim.select == "loss" else -row["val/accuracy"]
            if cost < lowest_cost - optim.min_delta:
                lowest_cost, best = cost, epoch
        best_epochs.append(best or epoch)
    return best_epochs
