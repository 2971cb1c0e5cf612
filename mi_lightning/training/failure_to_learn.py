"""This module detects a network that did not even learn its training trials.

Such a network scores at chance, just as a good network does on a difficult subject. Only the
training loss tells the two apart.
"""

from collections.abc import Mapping

import numpy as np
from scipy.stats import entropy

from mi_lightning.config.training import Optim
from mi_lightning.runs.fit_folder import History
from mi_lightning.training.early_stopping import best_epoch

# A shorter fit is only a quick test, and is not expected to learn.
FEWEST_EPOCHS = 10
# A loss above this share of the loss of guessing counts as not having learnt.
NEAR_GUESSING = 0.98


def failure_to_learn_notes(
    histories: Mapping[str, History], class_counts: np.ndarray, optim: Optim
) -> list[str]:
    """Return a note for each network whose training loss is no better than guessing.

    Args:
        histories: Each network's rows of metrics, one for each epoch, by the network's name.
        class_counts: How often each class occurs in training, after augmentation.
        optim: The settings that weighted the classes and chose the epoch.
    """
    counts = class_counts[class_counts > 0]
    guessing_loss = entropy(np.ones_like(counts) if optim.class_weights else counts)
    threshold = NEAR_GUESSING * guessing_loss
    notes = []
    for member, history in histories.items():
        if len(history) < FEWEST_EPOCHS:
            continue
        losses = [row["train/cross_entropy"] for row in history]
        # These two settings combine the weights of several epochs, so no best epoch is chosen.
        combines_epochs = optim.snapshots or optim.average
        kept_epoch = len(history) if combines_epochs else best_epoch(optim, history)
        kept_an_earlier_epoch = kept_epoch < len(history)
        # An epoch's loss is a mean over its batches. The loss of the weights at the end of an epoch
        # is therefore estimated from that epoch and the next one.
        kept_loss = np.mean(losses[kept_epoch - 1 : kept_epoch + 1])
        if kept_an_earlier_epoch and kept_loss < threshold:
            continue  # The kept weights have learnt, so the later epochs do not matter.
        last_loss = np.mean(losses[-3:])
        network = f"The network {member}" if member else "The network"
        guessing = f"guessing gives a loss of {guessing_loss:.2f}"
        if last_loss >= threshold:
            notes.append(
                f"{network} did not learn its own training trials: the loss ended at "
                f"{last_loss:.2f}, and {guessing}. Try a different optim.lr, or a higher "
                "trainer.max_epochs."
            )
        elif kept_an_earlier_epoch:  # The network did learn, but only after that epoch.
            notes.append(
                f"{network} did not learn until after the epoch that was kept. It keeps the "
                f"weights of epoch {kept_epoch}, when its training loss was still {kept_loss:.2f}. "
                f"That is too high, because {guessing}. Later epochs had a "
                "lower training loss, but their validation score was no better. Raise "
                f"optim.min_epochs above {kept_epoch} to keep a later epoch, or train on more data."
            )
    return notes
