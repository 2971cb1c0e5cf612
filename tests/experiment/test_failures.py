"""One part of a run fails, and the rest goes on."""

from pathlib import Path

import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.errors import RunError
from mi_lightning.experiment import run_fold
from mi_lightning.experiment.grid import resume_grid, start_grid
from mi_lightning.runs import tracking
from mi_lightning.runs.folder import Run
from tests.probes import mlflow_runs


def test_a_grid_outlives_its_store_and_is_logged_afterwards(tiny, monkeypatch):
    row = [*tiny, "model=csp_lda", "data.subjects=1", "launcher.workers=1", "run_dir=grid"]
    connect = tracking._open_experiment

    def until_the_grid_starts(uri, name):
        if Path("grid").exists():
            raise mi.UserError("Cannot open the MLflow store")
        return connect(uri, name)

    with monkeypatch.context() as patch:
        patch.setattr(tracking, "_open_experiment", until_the_grid_starts)
        path, runs = start_grid([compose([*row, f"name={name}"]) for name in "ab"], "grid")
    assert [run.name for run in runs if run.metrics] == ["a", "b"]
    assert not list(path.glob("*/mlflow.json"))
    for run in resume_grid(path, [])[1]:
        assert mlflow_runs(run)[1].data.metrics["accuracy"] == run.metrics["accuracy"]["mean"]


def test_failed_pretraining_costs_only_the_fold_that_needs_it(tiny, monkeypatch):
    pretrain = run_fold.pretrain

    def fail_for_the_first(context, fit):
        if fit.fold.name == "subject-1":
            raise FloatingPointError("diverged in the pool")
        pretrain(context, fit)

    monkeypatch.setattr(run_fold, "pretrain", fail_for_the_first)
    with pytest.raises(RunError, match="1 of 2 fits failed: subject-1"):
        mi.run([*tiny, "pretrain=others", "pretrain.epochs=1", "run_dir=run"])
    first, second = Run("run").fits
    assert "diverged in the pool" in first.error_path.read_text() and not first.histories()
    assert second.is_done and not Path("run/summary.json").exists()
