"""Tells a network that learnt nothing from one that met a hard subject: both score at chance."""

import numpy as np
from scipy.stats import entropy

# A shorter fit is a try-out, and is not expected to learn.
FEWEST_EPOCHS = 10
NEAR_GUESSING = 0.98


def stall_notes(
    histories: dict[str, list[dict[str, float]]], labels: np.ndarray, class_weights: bool
) -> list[str]:
    """A note for each network whose last training losses are those of ignoring the signal."""
    counts = np.unique(labels, return_counts=True)[1]
    guessing = entropy(np.ones_like(counts) if class_weights else counts)
    notes = []
    for member, rows in histories.items():
        if len(rows) < FEWEST_EPOCHS:
            continue
        loss = np.mean([row["train/cross_entropy"] for row in rows[-3:]])
        if loss >= NEAR_GUESSING * guessing:
            notes.append(
                f"{member or 'The network'} did not learn its own training trials: the loss ended "
                f"at {loss:.2f}, and guessing gives {guessing:.2f}. Try another optim.lr, or more "
                "epochs."
            )
    return notes
