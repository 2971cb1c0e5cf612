"""What a protocol gives. Each is a pure function of the trial table, in a file beside this."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Holdout:
    """A fold before its validation part is set aside."""

    name: str
    rest: pd.DataFrame
    test: pd.DataFrame
    split: int = 0  # holdouts with the same number never test one another's `rest`
