import pytest


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """They take longer than a tiny run, and have tests of their own."""
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
