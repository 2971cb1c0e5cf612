"""Tells when a session's classes are too uneven for a decoder that adapts to that session."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mi_lightning.errors import listing

FEWEST_TRIALS = 20  # in fewer, chance alone is often uneven
MOST_EXCESS = 0.2  # three trials in four of one class exceed this, and so do two long blocks


def imbalance_notes(table: pd.DataFrame, classes: Sequence[str]) -> list[str]:
    """A note on the sessions whose trials so far are, on average, mostly of one class.

    Args:
        table: The `subject`, `session` and `label` of the trials that are decoded, in their order.
        classes: The decoder's.
    """
    uneven = []
    for (subject, session), own in table.groupby(["subject", "session"], sort=False):
        is_class = own["label"].to_numpy()[:, None] == np.array(classes)
        shares = is_class.cumsum(axis=0) / np.arange(1, len(own) + 1)[:, None]
        excess = shares[len(own) // 4 :].mean(axis=0).max() - 1 / len(classes)
        if len(own) >= FEWEST_TRIALS and excess > MOST_EXCESS:
            uneven.append(f"subject {subject} session {session}")
    if not uneven:
        return []
    return [
        f"In {listing(uneven, 4)} the classes are unbalanced, or come in long blocks. align_causal "
        "then takes part of a class for a drift and removes it, which costs accuracy. Training "
        "with preprocess.align_causal.prior=20 adapt=none limits that, and align avoids it."
    ]
