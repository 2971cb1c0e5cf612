"""Warn if a decoder adapts to a session that has far more trials of some classes than of others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mi_lightning.errors import format_list

# A shorter session is not judged, because chance alone often makes it unbalanced.
MIN_TRIALS = 20
# How far a class's share may lie above an equal share. With two classes, a session exceeds this if
# three trials in four are of one class, or if the classes come in two long blocks.
MAX_EXCESS_SHARE = 0.2


def imbalance_notes(table: pd.DataFrame, classes: Sequence[str]) -> list[str]:
    """Return a note that lists the sessions in which one class dominates.

    The preprocessing step `align_causal` whitens each trial with the mean covariance of the session
    so far. If most trials so far have one class, that removes the pattern of this class too.

    So this function measures, after every trial, each class's share of the trials so far. It
    averages those shares over the last three quarters of the session.

    Args:
        table: The `subject`, `session` and `label` of the decoded trials, in the order of decoding.
        classes: The classes that the decoder knows.

    Returns:
        One note for all the unbalanced sessions, or an empty list if there are none.
    """
    unbalanced = []
    for (subject, session), rows in table.groupby(["subject", "session"], sort=False):
        is_class = rows["label"].to_numpy()[:, None] == np.array(classes)
        shares_so_far = is_class.cumsum(axis=0) / np.arange(1, len(rows) + 1)[:, None]
        largest_share = shares_so_far[len(rows) // 4 :].mean(axis=0).max()
        if len(rows) >= MIN_TRIALS and largest_share - 1 / len(classes) > MAX_EXCESS_SHARE:
            unbalanced.append(f"subject {subject} session {session}")
    if not unbalanced:
        return []
    return [
        f"In {format_list(unbalanced, 4)} the classes are unbalanced, or many trials of one class "
        "follow each other. The align_causal step corrects for drift during a session. Here it "
        "mistakes part of the class difference for drift and removes it, which lowers the "
        "accuracy. To avoid this, replace align_causal by the align step, which does not change "
        "during a session. Or, to only reduce the effect, train with both "
        "preprocess.align_causal.prior=20 (a slower correction) and adapt=none (no further "
        "training of the model during a session)."
    ]
