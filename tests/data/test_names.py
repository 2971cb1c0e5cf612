"""The subjects and sessions that a user names are matched to those in the data."""

import pytest

from mi_lightning.data.names import select
from mi_lightning.errors import UserError


def test_a_number_finds_its_name_only_if_there_is_one():
    assert select(["10", "2"], ["S010", "S002", "S003"], "subject") == ["S002", "S010"]
    with pytest.raises(UserError, match="subject '1' could mean any of A1, B1"):
        select(["1"], ["A1", "B1"], "subject")


@pytest.mark.parametrize("name", ["session_T", "0train", "3"])
def test_an_unknown_session_lists_the_valid_ones(name):
    with pytest.raises(UserError, match="Choose from: 1, 2"):
        select(["1", name], ["2", "1"], "session")
