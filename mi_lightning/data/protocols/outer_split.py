"""Define the result of a protocol. Each protocol is a pure function from the trial table to it."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class OuterSplit:
    """A fold's test trials and its other trials, before any are set aside for validation.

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
