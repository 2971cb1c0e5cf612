"""Fixtures that the tests of loading, preprocessing and protocols share."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest

from mi_lightning.config import presets
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load

_parsed = cache(presets.read_yaml)


@pytest.fixture(scope="module", autouse=True)
def _fast_presets_and_empty_cache(tmp_path_factory):
    """Parse each preset once, and use an empty cache. This halves the time that the tests take."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(presets, "read_yaml", lambda path: deepcopy(_parsed(path)))
        patch.setenv("MI_LIGHTNING_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def trials_of():
    """Return a function that loads `data=files` from a path, by default with no preprocessing."""

    def trials_of(path, *overrides):
        config = compose(["data=files", "preprocess=none", f"data.path={path}", *overrides])
        return load(config.data, config.preprocess.steps_before_cutting)

    return trials_of


@pytest.fixture
def eeg():
    """Return 24 s of C3, Cz and C4 at 250 Hz, in microvolts with two decimals."""
    return np.random.default_rng(0).normal(0, 20, (3, 6000)).round(2)


@pytest.fixture
def write_csv(eeg):
    """Return a function that writes a CSV file with four labels of 4 s, at 2, 7, 12 and 17 s."""

    def write_csv(path, signal=eeg, names=("C3", "Cz", "C4"), change=str, encoding="utf-8"):
        labels = np.full(signal.shape[1], "", object)
        for start, label in zip((500, 1750, 3000, 4250), ["left", "right"] * 2, strict=True):
            labels[start : start + 1000] = label
        rows = [
            ",".join([f"{i / 250:.3f}", *map(str, row), labels[i]])
            for i, row in enumerate(signal.T.tolist())
        ]
        text = "\n".join([",".join(["time", *names, "label"]), *rows, ""])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(change(text).encode(encoding))
        return path

    return write_csv
