"""A name in MLflow starts with what tells the run from its neighbours."""

import shutil
from pathlib import Path

import pytest

from mi_lightning.analysis.find_runs import find_runs
from mi_lightning.config.compose import compose, compose_grid
from mi_lightning.config.naming import differences_first
from mi_lightning.experiment.grid import start_grid
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.run import start_run
from mi_lightning.runs.folder import Run
from mi_lightning.runs.mlflow_names import mlflow_run_name
from tests.probes import mlflow_runs


@pytest.fixture
def classical(tiny, monkeypatch):
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    return [*tiny, "model=csp_lda", "data.subjects=1", "launcher.workers=1"]


@pytest.mark.parametrize(
    ("overrides", "first", "last"),
    [
        ("optim.lr=1e-3,3e-3", "optim.lr=0.001", "optim.lr=0.003"),
        ("name=pilot optim.lr=1e-3,3e-3", "optim.lr=0.001 (pilot)", "optim.lr=0.003 (pilot)"),
        ("data.seed=0,1", "data.seed=0 (eegnet)", "data.seed=1 (eegnet)"),
        (
            "optim.lr=1e-3,3e-3 optim.weight_decay=0.01,0.1",
            "lr=0.001 weight_decay=0.01",
            "lr=0.003 weight_decay=0.1",
        ),
    ],
)
def test_a_grids_names_start_with_what_differs(overrides, first, last):
    configs = compose_grid(["model=eegnet", *overrides.split()])
    names = differences_first([config.name for config in configs])
    assert (names[0], names[-1]) == (first, last) and len(set(names)) == len(configs)


@pytest.mark.parametrize(
    "names",
    [
        [],
        ["a run by itself"],
        ["equal names", "equal names"],
        ["full", "no attention", "no augmentation"],
        ["model.dropout_of_the_head=0.1", "optim.dropout_of_the_head=0.1"],
    ],
)
def test_names_stay_where_a_change_would_not_help(names):
    assert differences_first(names) == names


def test_only_mlflow_has_the_reordered_names(classical):
    configs = compose_grid([*classical, "name=pilot", "data.seed=0,1"])
    run = start_grid(configs, "grid")[1][1]
    assert (run.name, run.run_dir.name) == ("pilot data.seed=1", "2_pilot_data.seed=1")
    _, parent, (child,) = mlflow_runs(run)
    assert parent.info.run_name == "data.seed=1 (pilot)"
    assert parent.data.tags["full_name"] == run.name
    assert child.info.run_name == "subject-1 / data.seed=1 (pilot)"
    for name in (run.name, parent.info.run_name):
        (found,), _ = find_runs([name], run.config.tracking.uri, Path("downloads"))
        assert found.run_dir == run.run_dir
    assert mlflow_run_name(Run(shutil.move(run.run_dir, "moved"))) == run.name


def test_a_search_trial_starts_with_its_number_and_is_not_logged_again(classical):
    search = ["sweep.space={model.shrinkage:[0.1,0.2]}", "sweep.sampler=grid", "name=search"]
    start_run(compose([*classical, *search, "seeds=[0,1]", "run_dir=run"]))
    children = mlflow_runs(resume(Path("run")))[2]
    assert sorted((child.info.run_name, child.data.tags["part"]) for child in children) == [
        ("subject-1 seed 0 / search", "subject-1 seed 0"),
        ("subject-1 seed 1 / search", "subject-1 seed 1"),
        ("trial 0 / search", "search / trial 0"),
        ("trial 1 / search", "search / trial 1"),
    ]
