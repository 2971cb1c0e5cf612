"""How trials are split into folds."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mi_lightning.config.section import (
    Count,
    DistinctList,
    Fraction,
    Name,
    NonNegativeInt,
    Rate,
    Section,
    Seed,
)

MAX_FOLDS = 20_000
Splits = Annotated[Count, Field(le=MAX_FOLDS)]


class Split(Section):
    # A share of the non-test trials; of all trials in a protocol whose test_fraction is set.
    val_fraction: Rate = 0.0
    val_by: Literal["trial", "run"] = "trial"  # what validates whole, where one subject trains
    calibration_trials: NonNegativeInt | None = (
        None  # the most of the tested person's trials that train
    )
    seed: Seed = 0  # apart from `seeds`, so that every seed and model meets the same folds

    @model_validator(mode="after")
    def _leaves_training_trials(self) -> Self:
        if self.val_fraction + (getattr(self, "test_fraction", None) or 0) >= 1:
            raise ValueError("val_fraction and test_fraction must add up to less than 1")
        return self


class BySession(Split):
    train_sessions: DistinctList[Name] | None = None
    test_sessions: DistinctList[Name] | None = None


class CrossSession(BySession):
    name: Literal["cross_session"]


class WithinSession(Split):
    name: Literal["within_session"]
    split: Literal["stratified", "by_run", "by_block", "chronological", "official"]
    n_splits: Splits | None
    test_fraction: Fraction | None
    pool_sessions: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.split == "official":
            if self.test_fraction or self.n_splits not in (1, None):
                raise ValueError("split=official is one given split: no n_splits or test_fraction")
            return self
        if self.split in ("by_run", "by_block") and self.test_fraction:
            whole = f"{self.split.removeprefix('by_')}s"
            raise ValueError(
                f"split={self.split} tests whole {whole}, so test_fraction must be null"
            )
        if self.split == "chronological" and self.test_fraction and self.n_splits not in (1, None):
            raise ValueError("split=chronological takes n_splits or test_fraction, not both")
        if self.n_splits == 1 and not self.test_fraction and self.split != "chronological":
            raise ValueError("n_splits must be at least 2, unless test_fraction is set")
        return self


class Loso(BySession):
    name: Literal["loso"]


class L2so(BySession):
    name: Literal["l2so"]
    n_splits: Splits | None


class SubjectKFold(BySession):
    name: Literal["subject_kfold"]
    n_splits: Annotated[Splits, Field(ge=2)]


class SubjectSplit(BySession):
    name: Literal["subject_split"]
    test_fraction: Fraction


class Final(Split):
    name: Literal["final"]


Protocol = Annotated[
    CrossSession | WithinSession | Loso | L2so | SubjectKFold | SubjectSplit | Final,
    Field(discriminator="name"),
]
