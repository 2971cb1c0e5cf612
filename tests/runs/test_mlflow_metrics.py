"""A parent run in MLflow has its fits' mean curves and each subject's score."""

import json

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.run import start_run
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.mlflow_metrics import mean_histories, subject_key
from mi_lightning.runs.sqlite_experiment import SqliteExperiment
from mi_lightning.runs.tables import read_json, write_json
from tests.probes import mlflow_runs


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)


def fit_with(folder, histories):
    """Write a fit's folder that has these rows for each ensemble member."""
    for member, rows in histories.items():
        (folder / member).mkdir(parents=True, exist_ok=True)
        lines = [json.dumps({"epoch": epoch, **row}) + "\n" for epoch, row in enumerate(rows, 1)]
        (folder / member / "history.jsonl").write_text("".join(lines))
    return FitFolder(folder.name, 0, folder)


def parent_curve(run, key):
    """Return the steps and values that the parent run has for a key."""
    client, parent, _ = mlflow_runs(run)
    points = client.get_metric_history(parent.info.run_id, key)
    return sorted((point.step, point.value) for point in points)


def assert_has_mean_curves(run, n_epochs):
    for key in ("train/loss", "val/loss", "val/accuracy"):
        curves = [[row[key] for row in fit.histories()[""]] for fit in run.fits]
        steps, values = zip(*parent_curve(run, f"mean/{key}"), strict=True)
        assert steps == tuple(range(1, n_epochs + 1))
        assert values == pytest.approx(np.mean(curves, axis=0))


def assert_has_subjects(run):
    metrics = mlflow_runs(run)[1].data.metrics
    logged = {key: value for key, value in metrics.items() if key.startswith("subject/")}
    assert len(logged) == len(run.scores)
    assert logged == {subject_key(name): value for name, value in run.scores["accuracy"].items()}


def test_a_mean_curve_has_only_what_every_fit_logged(tmp_path):
    long = [{"loss": 1, "val": 2}, {"loss": 2, "val": 2}, {"loss": 9, "val": 2}]
    short = [{"loss": 3}, {"loss": 6, "val": 4}]
    fits = [
        fit_with(tmp_path / "long", {"": long}),
        fit_with(tmp_path / "short", {"": short}),
        fit_with(tmp_path / "classical", {}),
        fit_with(tmp_path / "untrained", {"": []}),
        fit_with(tmp_path / "ensemble", {"member-2": [{"loss": 7}]}),
    ]
    assert mean_histories(fits) == {
        "": [{"epoch": 1, "loss": 2}, {"epoch": 2, "loss": 4, "val": 3}],
        "member-2": [{"epoch": 1, "loss": 7}],
    }


@pytest.mark.parametrize("by_client", [True, False])
def test_each_point_is_logged_once_however_the_run_is_resumed(tiny, monkeypatch, by_client):
    if by_client:
        monkeypatch.setattr(SqliteExperiment, "find", lambda *_: None)
    run = mi.run([*tiny, "protocol.val_fraction=0.3"])
    assert_has_mean_curves(run, n_epochs=2)
    assert_has_subjects(run)

    # A kill may come after the store has taken the points, and before the folder records that.
    record = run.run_dir / "mlflow.json"
    write_json(read_json(record) | {"epochs": {}}, record)
    assert_has_mean_curves(resume(run.run_dir), n_epochs=2)
    assert len(parent_curve(run, "subject/1 accuracy")) == 1

    longer = resume(run.run_dir, ["trainer.max_epochs=4", "launcher.workers=1"])
    assert_has_mean_curves(longer, n_epochs=4)
    assert_has_subjects(longer)


def test_pretraining_stays_out_of_the_curves(tiny):
    pretraining = ["pretrain=others", "pretrain.epochs=3"]
    run = mi.run([*tiny, *pretraining, "protocol.val_fraction=0.3"])
    assert list(run.pretraining_and_search_dir.glob("*/history.jsonl"))
    assert_has_mean_curves(run, n_epochs=2)


def test_a_search_has_the_curves_and_subjects_of_its_winner(tiny):
    search = ["sweep.space={optim.lr:[0.1,0.001]}", "sweep.sampler=grid", "launcher.workers=1"]
    run = start_run(compose([*tiny, *search, "protocol.val_fraction=0.3"]))
    assert_has_mean_curves(run, n_epochs=2)
    assert_has_subjects(run)


def test_a_final_run_has_curves_but_no_subjects(tiny, caplog):
    run = mi.run([*tiny, "protocol=final"])
    metrics = mlflow_runs(run)[1].data.metrics
    assert "mean/train/loss" in metrics and not any(key.startswith("subject/") for key in metrics)
    assert "MLflow" not in caplog.text


def test_subjects_with_any_names_get_a_score_each(tiny, monkeypatch):
    monkeypatch.setattr(SqliteExperiment, "find", lambda *_: None)  # the client checks each key
    names = ["Zoë", "a/b", "a(b", "a_b", ".."]
    x = np.random.default_rng(0).normal(0, 10, (100, 3, 128))
    data = {"X": x, "y": [1, 2] * 50, "sfreq": 128, "subject": np.repeat(names, 20)}
    run = mi.run(["model=csp_lda", "protocol=loso", "data.unit=uV", tiny[-1]], data=data)
    assert_has_subjects(run)
    metrics = mlflow_runs(run)[1].data.metrics
    assert "subject/Zoë accuracy" in metrics and not any("mean/" in key for key in metrics)


@given(st.text(max_size=400), st.text(max_size=400))
@example("x" * 300 + "a", "x" * 300 + "b")
@example("", "/../")
def test_mlflow_takes_every_subjects_key_and_no_two_are_equal(first, second):
    from mlflow.utils.validation import _validate_metric

    _validate_metric(subject_key(first), 0.5, timestamp=0, step=0)
    assert (subject_key(first) == subject_key(second)) == (first == second)
