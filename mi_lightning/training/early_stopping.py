"""The best epoch, and when to stop. Both follow from the history, so a resumed fit agrees."""

from math import inf

from mi_lightning.config.training import Optim
from mi_lightning.runs.fold_folder import History


def best_epoch(optim: Optim, history: History) -> int:
    """The epoch whose weights are kept, counted from 1.

    It is the last one if no epoch from `optim.min_epochs` on has been validated.
    """
    return _best_so_far(optim, history)[-1] if history else 0


def is_stale(optim: Optim, history: History) -> bool:
    """Whether `optim.patience` has run out, now or in an earlier epoch.

    Lightning holds a stop back until `trainer.min_epochs`, and a resumed fit still owes that stop.
    """
    if not optim.patience:
        return False
    bests = _best_so_far(optim, history)
    return any(epoch - best >= optim.patience for epoch, best in enumerate(bests, 1))


def _best_so_far(optim: Optim, history: History) -> list[int]:
    """For each epoch, the epoch that would be kept if the fit ended there."""
    lowest, best, bests = inf, None, []
    for epoch, row in enumerate(history, 1):
        if optim.select != "last" and "val/loss" in row and epoch >= (optim.min_epochs or 1):
            cost = row["val/loss"] if optim.select == "loss" else -row["val/accuracy"]
            if cost < lowest - optim.min_delta:
                lowest, best = cost, epoch
        bests.append(best or epoch)
    return bests
