"""Define what an evaluation protocol returns: each fold's test trials and its other trials.

Each protocol is a pure function of the trial table, which has one row for each trial.
"""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class OuterSplit:
    """One fold's split into test trials and the rest, before validation trials are chosen.

    Attributes:
        name: The fold's name, such as "subject-3".
        train_and_val: The rows of the trial table that the fold may learn from.
        test: The rows that it tests.
        number: Outer splits with the same number never test one another's `train_and_val`, so they
            can share one pre-training.
    """

    name: str
    train_and_val: pd.DataFrame
    test: pd.DataFrame
    number: int = 0
