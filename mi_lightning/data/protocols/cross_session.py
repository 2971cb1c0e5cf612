"""Split each subject's EEG sessions into training and test sessions (`protocol=cross_session`)."""

from collections.abc import Iterator

import pandas as pd

from mi_lightning.config.protocols import CrossSession
from mi_lightning.data.names import natural_order, select
from mi_lightning.data.protocols.outer_split import OuterSplit
from mi_lightning.errors import UserError, format_list


def cross_session(config: CrossSession, table: pd.DataFrame) -> Iterator[OuterSplit]:
    """Yield one split for each subject, with different sessions for training and for testing.

    Args:
        config: The protocol's settings, which may list the training and test sessions.
        table: The table of all trials.

    Raises:
        UserError: If a subject lacks a listed session, or has no session left for training or for
            testing.
    """
    for subject in natural_order(table["subject"]):
        rows = table[table["subject"] == subject]
        train, test = _choose_sessions(config, subject, rows)
        in_train, in_test = rows["session"].isin(train), rows["session"].isin(test)
        yield OuterSplit(f"subject-{subject}", rows[in_train], rows[in_test])


def _choose_sessions(
    config: CrossSession, subject: str, rows: pd.DataFrame
) -> tuple[list[str], list[str]]:
    """Return the names of one subject's training sessions, and those of the test sessions."""
    sessions = natural_order(rows["session"])
    kind = f"session of subject {subject} named"
    train = select(config.train_sessions or [], sessions, kind)
    test = select(config.test_sessions or [], sessions, kind)
    in_both = set(train) & set(test)
    if in_both:
        raise UserError(
            f"Session {format_list(natural_order(in_both))} cannot be used to both train and test "
            "the model. Remove it from protocol.train_sessions or from protocol.test_sessions."
        )
    if not test:
        test = _default_test_sessions(rows, train)
    if not train:
        train = [session for session in sessions if session not in test]
    if not train or not test:
        advice = "Try protocol=within_session, which splits the trials of each session."
        if rows["official_test"].nunique() > 1:
            advice += " Add protocol.split=official to use the data set's own test trials."
        raise UserError(
            f"cross_session needs a session to train on and another to test, but subject {subject} "
            f"has only session {format_list(sessions)}. {advice} Or use protocol=loso, which "
            "trains on the other subjects."
        )
    return train, test


def _default_test_sessions(rows: pd.DataFrame, train_sessions: list[str]) -> list[str]:
    """Choose a subject's test sessions when `protocol.test_sessions` is not set.

    The first rule that applies decides:

    1. If the data set reserves some sessions for testing, those are tested.
    2. If `train_sessions` lists any sessions, all the other sessions are tested.
    3. Otherwise the last session is tested.
    """
    sessions = natural_order(rows["session"])
    candidates = [session for session in sessions if session not in train_sessions]
    official_sessions = natural_order(rows["session"][rows["official_test"]])
    # Rule 1 does not apply if every session has reserved trials, but not all trials are reserved.
    # The data set then divides the trials within its sessions, and does not reserve whole sessions.
    is_split_inside_sessions = official_sessions == sessions and not rows["official_test"].all()
    official_candidates = [session for session in official_sessions if session in candidates]
    if official_candidates and not is_split_inside_sessions:
        return official_candidates
    return candidates if train_sessions else candidates[-1:]
