"""Each subject on their own: some sessions train, and others test."""

from collections.abc import Iterator

import pandas as pd

from mi_lightning.config.protocols import (
    CrossSession,
)
from mi_lightning.data.names import in_order, select
from mi_lightning.data.protocols.outer_split import Holdout
from mi_lightning.errors import UserError, listing


def cross_session(config: CrossSession, table: pd.DataFrame) -> Iterator[Holdout]:
    for subject in in_order(table["subject"]):
        rows = table[table["subject"] == subject]
        sessions = in_order(rows["session"])
        kind = f"session of subject {subject} named"
        train = select(config.train_sessions or [], sessions, kind)
        test = select(config.test_sessions or [], sessions, kind)
        if both := set(train) & set(test):
            raise UserError(f"Session {listing(in_order(both))} cannot both train and test.")
        if not test:
            official = in_order(rows["session"][rows["official_test"]])
            if official == sessions and not rows["official_test"].all():
                official = []  # that split lies inside each session
            left = [session for session in sessions if session not in train]
            test = [s for s in official if s in left] or (left if train else left[-1:])
        train = train or [session for session in sessions if session not in test]
        if not train or not test:
            split = " protocol.split=official" if rows["official_test"].nunique() > 1 else ""
            raise UserError(
                f"cross_session needs a session to train on and another to test, but subject "
                f"{subject} has {listing(sessions)}. Try protocol=within_session{split} or "
                "protocol=loso."
            )
        in_train, in_test = rows["session"].isin(train), rows["session"].isin(test)
        yield Holdout(f"subject-{subject}", rows[in_train], rows[in_test])
