from copy import deepcopy
from functools import cache

import pytest

from mi_lightning.config import presets


@pytest.fixture(scope="module")
def presets_parsed_once():
    """Parsing the same presets again would be half the time of a test that composes many."""
    parsed = cache(presets.read_yaml)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(presets, "read_yaml", lambda path: deepcopy(parsed(path)))
        yield
