"""Which subject or session each training trial is from, for domain-adversarial training."""

import numpy as np
import pandas as pd

from mi_lightning.config.training import Domain
from mi_lightning.errors import UserError


def domain_labels(config: Domain | None, rows: pd.DataFrame) -> np.ndarray:
    """One-hot rows, with a last column for the unlabelled trials if there are any."""
    if config is None:
        return np.empty((len(rows), 0))
    by = config.by
    if by == "auto":
        by = "subject" if rows["subject"].nunique() > 1 else "session"
    numbers = rows.groupby(["subject", "session"] if by == "session" else by).ngroup().to_numpy()
    count = numbers.max() + 1 + config.transductive
    if count < 2:
        raise UserError(
            f"objective=[domain] needs two domains or more, but a fold trains on one {by}. "
            "Train on several sessions, or across subjects with protocol=loso."
        )
    return np.eye(count, dtype=np.float32)[numbers]
