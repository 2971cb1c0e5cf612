"""Tells a network that learnt nothing from one that met a hard subject: both score at chance."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import entropy

from mi_lightning.config.training import Optim
from mi_lightning.runs.fold_folder import History
from mi_lightning.training.early_stopping import best_epoch

# A shorter fit is a try-out, and is not expected to learn.
FEWEST_EPOCHS = 10
NEAR_GUESSING = 0.98


def stall_notes(
    histories: Mapping[str, History], class_counts: np.ndarray, optim: Optim
) -> list[str]:
    """A note for each network whose kept weights have the training loss of ignoring the signal.

    Args:
        histories: Each network's epochs, by its name in the ensemble.
        class_counts: How often each class occurs in training, after augmentation.
        optim: The settings that weighed the classes and chose the epoch.
    """
    counts = class_counts[class_counts > 0]
    guessing = entropy(np.ones_like(counts) if optim.class_weights else counts)
    bar = NEAR_GUESSING * guessing
    notes = []
    for member, history in histories.items():
        if len(history) < FEWEST_EPOCHS:
            continue
        losses = [row["train/cross_entropy"] for row in history]
        is_averaged = optim.snapshots or optim.average
        kept = len(history) if is_averaged else best_epoch(optim, history)
        last_loss = np.mean(losses[-3:])
        # An epoch's loss is a mean over its steps, so its final weights lie between two of these.
        kept_loss = np.mean(losses[kept - 1 : kept + 1])
        is_last = kept == len(history)
        if not is_last and kept_loss < bar:
            continue
        start = f"{member or 'The network'} did not learn its own training trials"
        if last_loss >= bar:
            notes.append(
                f"{start}: the loss ended at {last_loss:.2f}, and guessing gives {guessing:.2f}. "
                "Try another optim.lr, or more epochs."
            )
        elif not is_last:
            notes.append(
                f"{start} by epoch {kept}, whose weights were kept: the loss was {kept_loss:.2f}, "
                f"and guessing gives {guessing:.2f}. Later epochs learnt them, but validated no "
                "better. Raise optim.min_epochs to keep a later epoch, or train on more data."
            )
    return notes
