"""Which of a fold's trials validate: in a run, and in each inner fold of a search."""

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import Protocol
from mi_lightning.data.protocols import splitters
from mi_lightning.errors import UserError


def validation_mask(
    name: str, rows: pd.DataFrame, fraction: float, protocol: Protocol
) -> np.ndarray:
    rng = np.random.default_rng([protocol.seed, *name.encode()])
    n_subjects = rows["subject"].nunique()
    if n_subjects > 1:
        return splitters.random_subjects(rows, splitters.share_of(n_subjects, fraction), rng)
    if protocol.val_by == "run":
        block = _blocks(rows)
        return block > block.max() - splitters.share_of(block.max() + 1, fraction)
    if getattr(protocol, "split", None) == "chronological":
        return splitters.latest_share(rows, fraction)
    return splitters.stratified_share(rows, fraction, rng)


def cross_validation_masks(
    rows: pd.DataFrame, n_splits: int, protocol: Protocol
) -> list[np.ndarray]:
    if getattr(protocol, "split", None) == "chronological":
        raise UserError(
            "Inner cross-validation would undo the time order: set sweep.inner_splits=1."
        )
    rng = np.random.default_rng(protocol.seed)
    subjects = rng.permutation(sorted(rows["subject"].unique()))
    if len(subjects) == 1 and protocol.val_by == "run":
        block = _blocks(rows)
        return [block % n_splits == i for i in range(min(n_splits, block.max() + 1))]
    if len(subjects) == 1:
        return list(splitters.stratified_folds(rows, n_splits, rng))
    n_splits = min(n_splits, len(subjects))
    return [rows["subject"].isin(subjects[i::n_splits]).to_numpy() for i in range(n_splits)]


def _blocks(rows: pd.DataFrame) -> np.ndarray:
    """Neighbouring runs that have every class between them, through all of a subject's sessions."""
    runs = rows["session"] + " " + rows["run"]
    if runs.nunique() > 1:
        block = splitters.blocks_with_every_class(rows.assign(run=runs))
        if block.any():
            return block
    raise UserError(
        f"Subject {rows['subject'].iloc[0]} has too few training runs to validate on some with "
        "every class, and train on the rest. Set protocol.val_by=trial."
    )
