"""This module defines the `protocol` keys, which say how trials are split into folds.

The splitting itself is done in `mi_lightning.data.protocols`.
"""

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
SplitCount = Annotated[Count, Field(le=MAX_FOLDS)]


class Split(Section):
    """The settings shared by all protocols (rules that split trials for training and testing)."""

    val_fraction: Rate = 0.0
    """The share of the non-test trials that is used for validation. A fold that trains on several
    subjects validates on whole subjects. With `test_fraction`, this is a share of all trials."""
    val_by: Literal["trial", "run"] = "trial"
    """What is used for validation if a fold trains on one subject: single trials, or the subject's
    latest EEG runs or sessions."""
    calibration_trials: NonNegativeInt | None = None
    """Use only this many of the tested person's first training trials; null uses all of them. 0
    tests the pre-trained decoder from `pretrain` as it is."""
    seed: Seed = 0
    """The seed of the random splits. It is separate from `seeds`, so that every seed and model is
    tested on the same folds."""

    @model_validator(mode="after")
    def _check_training_trials_remain(self) -> Self:
        """Refuse validation and test shares that leave no trials to train on."""
        if self.val_fraction + (getattr(self, "test_fraction", None) or 0) >= 1:
            raise ValueError(
                "val_fraction and test_fraction must add up to less than 1, so that some trials "
                "are left for training."
            )
        return self


class BySession(Split):
    """The settings that limit training and testing to certain recording sessions.

    Only some protocols (rules that split trials for training and testing) have them.
    """

    train_sessions: DistinctList[Name] | None = None
    """The sessions to train on. Null is every session, except those that `cross_session` tests."""
    test_sessions: DistinctList[Name] | None = None
    """The sessions to test on. If other subjects are tested, null is all sessions. For
    `cross_session`, null is the official test sessions, or else the sessions that are not in
    `train_sessions`, or else the last session."""


class CrossSession(BySession):
    """For each subject, train on some sessions and test on others."""

    name: Literal["cross_session"]
    """The kind of protocol. `protocol=cross_session` sets it."""


class WithinSession(Split):
    """Split each session, or each subject's pooled sessions, into training and test trials."""

    name: Literal["within_session"]
    """The kind of protocol. `protocol=within_session` and `protocol=within_subject` set it."""
    split: Literal["stratified", "by_run", "by_block", "chronological", "official"]
    """What a fold tests: random trials with the classes in proportion, whole runs, blocks of
    neighbouring runs, a later stretch of time, or the data set's official test runs."""
    n_splits: SplitCount | None
    """The number of folds for each session. Null is up to 5, or one for each run with `by_run`."""
    test_fraction: Fraction | None
    """The share of the trials that each fold tests. It gives independent random splits, or one
    chronological split; null gives k-fold cross-validation."""
    pool_sessions: bool = False
    """Whether all sessions of a subject are split as one. Training and test trials can then come
    from the same session, so the score says nothing about a new day."""

    @model_validator(mode="after")
    def _check_keys_suit_split(self) -> Self:
        """Refuse an `n_splits` or a `test_fraction` that does not work with the chosen `split`."""
        has_several_splits = self.n_splits not in (1, None)
        if self.split == "official":
            if self.test_fraction or has_several_splits:
                raise ValueError(
                    "split=official uses the data set's own split, so it accepts no n_splits or "
                    "test_fraction. Set protocol.n_splits=null and protocol.test_fraction=null."
                )
            return self
        if self.split in ("by_run", "by_block") and self.test_fraction:
            unit = self.split.removeprefix("by_")
            raise ValueError(
                f"split={self.split} uses whole {unit}s of the recording as test sets, so it "
                "cannot test a chosen share of the trials. Set protocol.test_fraction=null."
            )
        if self.split == "chronological" and self.test_fraction and has_several_splits:
            raise ValueError(
                "split=chronological accepts n_splits or test_fraction, not both. Set "
                "protocol.n_splits=null or protocol.test_fraction=null."
            )
        if self.n_splits == 1 and not self.test_fraction and self.split != "chronological":
            raise ValueError(
                "n_splits must be at least 2 for cross-validation. For a single split, also set "
                "the size of the test set, as in protocol.test_fraction=0.2."
            )
        return self


class Loso(BySession):
    """Leave one subject out: test each subject in turn, and train on the others."""

    name: Literal["loso"]
    """The kind of protocol. `protocol=loso` sets it."""


class L2so(BySession):
    """Leave two subjects out: test each pair of subjects in turn, and train on the others."""

    name: Literal["l2so"]
    """The kind of protocol. `protocol=l2so` sets it."""
    n_splits: SplitCount | None
    """The number of pairs to test, drawn with `protocol.seed`. Null tests every pair."""


class SubjectKFold(BySession):
    """Divide the subjects into groups at random, and test each group in turn."""

    name: Literal["subject_kfold"]
    """The kind of protocol. `protocol=subject_kfold` sets it."""
    n_splits: Annotated[SplitCount, Field(ge=2)]
    """The number of groups of subjects, which is also the number of folds."""


class SubjectSplit(BySession):
    """Split the subjects once, at random, into training, validation and test subjects."""

    name: Literal["subject_split"]
    """The kind of protocol. `protocol=subject_split` sets it."""
    test_fraction: Fraction
    """The share of the subjects that is tested."""


class Final(Split):
    """Train one decoder on all the data, for later use. There is no test score."""

    name: Literal["final"]
    """The kind of protocol. `protocol=final` sets it."""


Protocol = Annotated[
    CrossSession | WithinSession | Loso | L2so | SubjectKFold | SubjectSplit | Final,
    Field(discriminator="name"),
]
