import os
from pathlib import Path

import pytest
from hypothesis import settings

from mi_lightning.startup import tune_process

tune_process()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# What `make quick` runs: the fast test files of every package, by the start of their paths.
QUICK = (
    "analysis/compare/test_comparison", "analysis/test_statistics", "cli/test_commands",
    "config/test_compose", "config/test_key", "config/test_text", "data/formats/test_binary",
    "data/formats/test_formats", "data/formats/test_public", "data/preprocessing/test_filters",
    "data/protocols/test_folds", "data/test_caps", "data/test_load", "data/test_names",
    "decoding/test_cue", "decoding/test_live", "decoding/test_plain", "decoding/test_predict",
    "experiment/test_run", "models/classical/test_features", "models/fast/", "models/layers/",
    "models/test_adapters", "models/test_networks", "runs/test_chance", "runs/test_folder",
    "runs/test_tables", "training/augment/", "training/objectives/", "training/test_connections",
    "training/test_honesty", "test_docs",
)  # fmt: skip


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Run only the fast test files.")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("--quick") and collection_path.match("test_*.py"):
        relative = collection_path.relative_to(Path(__file__).parent).as_posix()
        if not relative.startswith(QUICK):
            return True
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("MI_TEST_SLOW"):
        pytest.skip("slow: set MI_TEST_SLOW=1, as CI does")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MI_LIGHTNING_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MI_LIGHTNING_FITS_GB", "0")  # no test is answered from the store unasked
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("MI_TEST_DATA"):
        pytest.skip("set MI_TEST_DATA to a folder of real recordings")
    return Path(os.environ["MI_TEST_DATA"]).absolute()


TINY = [
    "data.n_subjects=2",
    "data.n_trials=6",
    "data.n_channels=3",
    "data.tmax=1",
    "trainer.max_epochs=2",
    "optim.batch_size=8",
]


@pytest.fixture(scope="session")
def tracking_uri(tmp_path_factory):
    """One store for the session, since making one takes seconds."""
    return f"sqlite:///{tmp_path_factory.mktemp('store') / 'mlflow.db'}"


@pytest.fixture
def tiny(tmp_path, monkeypatch, tracking_uri):
    """Overrides that shrink the real config, for a test that works in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    return [*TINY, f"tracking.uri={tracking_uri}"]


@pytest.fixture
def unreported(tmp_path, monkeypatch):
    """Runs in a folder of the test's own, without the time that MLflow and the figures take."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mi_lightning.runs.store.check", lambda tracking: None)
    monkeypatch.setattr("mi_lightning.runs.tracking.Tracker._begin_round", lambda *_, **__: False)
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    monkeypatch.setattr("mi_lightning.experiment.search.run_studies.plot_search", lambda *_: None)


@pytest.fixture
def with_store(tmp_path, monkeypatch):
    """An empty store of fits, which other tests do without. It gives the store's folder."""
    monkeypatch.setenv("MI_LIGHTNING_FITS_GB", "1")
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "fits"
