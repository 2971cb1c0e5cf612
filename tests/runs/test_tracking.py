import json
import os
import shutil
import socket
from getpass import getuser
from pathlib import Path
from unittest.mock import Mock

import lightning
import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.analysis.find_runs import find_runs
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.search.study import open_storage
from mi_lightning.runs import client_experiment, store
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import METRICS
from mi_lightning.runs.sqlite_experiment import SqliteExperiment
from tests.probes import mlflow_runs


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_a_parent_for_the_run_and_a_child_for_each_fit(tiny):
    Path("private.txt").touch()
    run = mi.run([*tiny, "seeds=[0,1]", "protocol.val_fraction=0.3", "run_dir=."])
    client, parent, children = mlflow_runs(run)
    assert parent.info.run_name == "eegnet simulated cross_session"
    assert {r.info.status for r in [parent, *children]} == {"FINISHED"}
    assert all(parent.data.metrics[name] == run.metrics[name]["mean"] for name in METRICS)
    assert (parent.data.params["model.kernel"], parent.data.params["optim.batch_size"]) == (
        "64",
        "8",
    )
    assert parent.data.tags["simulated"] == "true" and len(parent.data.tags["data.digest"]) == 64
    assert parent.data.tags["version.torch"].startswith("2.")
    files = {item.path for item in client.list_artifacts(parent.info.run_id)}
    assert files >= {"config.yaml", "summary.json", "predictions.csv", "folds"}
    assert "private.txt" not in files
    by_fit = {(c.data.tags["fold"], int(c.data.tags["seed"])): c for c in children}
    assert len(children) == len(by_fit) == 4
    for fit in run.fits:
        curve = client.get_metric_history(by_fit[fit.fold, fit.seed].info.run_id, "val/loss")
        assert [(p.step, p.value) for p in curve] == [
            (r["epoch"], r["val/loss"]) for r in fit.histories()[""]
        ]
        info = by_fit[fit.fold, fit.seed].info
        assert info.end_time - info.start_time == round(1000 * fit.result()["seconds"])
        assert info.user_id == getuser()
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"
    from mlflow.telemetry import get_telemetry_client

    assert get_telemetry_client() is None


def test_the_data_has_its_own_name_and_the_run_its_source_and_device(tiny, monkeypatch):
    Path("my lab").mkdir()
    x = np.random.default_rng(0).normal(0, 10, (20, 3, 128))
    np.savez("my lab/a.npz", X=x, y=[1, 2] * 10, sfreq=128)
    Path("best.yaml").write_text("chosen_by: {search: earlier, trials: AAAAAAAA}")
    summary = Run.summary.fget
    more = {"device": "cuda:1", "adaptive": True}
    monkeypatch.setattr(Run, "summary", property(lambda run: summary(run) | more))
    data = ["data=files", "data.path=my lab", "data.unit=uV", "protocol=within_session"]
    run = mi.run(["best.yaml", *data, "protocol.n_splits=2", "model=csp_lda", tiny[-1]])
    parent = mlflow_runs(run)[1]
    tags, params, (used,) = parent.data.tags, parent.data.params, parent.inputs.dataset_inputs
    assert run.name == parent.info.run_name == "csp_lda my lab within_session"
    assert tags["data"] == used.dataset.name == "my lab"
    assert json.loads(used.dataset.source) == {"uri": str(Path("my lab").absolute())}
    assert tags["mlflow.source.name"] == "mi-lightning train"
    assert (tags["device"], tags["adaptive"]) == ("cuda:1", "true")
    assert [key for key in params if key.startswith("chosen_by")] == ["chosen_by.search"]


def test_long_values_read_back_whole(tiny):
    from mi_lightning.config.compose import compose
    from mi_lightning.data.load import load

    channels = list(load(compose([*tiny, "data.n_channels=64"]).data).channels)
    name = "n'" * 3500
    overrides = ["data.n_channels=64", f"data.channels=[{','.join(channels)}]", f"name={name}"]
    params = mlflow_runs(mi.run([*tiny, "model=csp_lda", *overrides]))[1].data.params
    assert json.loads(params["data.channels"]) == channels
    assert params["name"] + params["name.part2"] == name


@pytest.mark.parametrize(
    "uri", ["my runs/é", "./my runs/é/", "file:my runs/é", "sqlite:///my runs/é/mlflow.db"]
)
def test_a_folder_stands_for_the_store_in_it(tmp_path, monkeypatch, uri):
    monkeypatch.chdir(tmp_path)
    assert store.tracking_uri(uri) == f"sqlite:///{tmp_path}/my runs/é/mlflow.db"


@pytest.mark.parametrize("n_characters_before", [170, 270])
def test_a_shortened_error_shows_no_part_of_a_password(n_characters_before, monkeypatch):
    uri = f"postgresql://me:{'secret' * 5}@127.0.0.1/x"

    def refuse(*arguments):
        raise OSError(f"{'x' * n_characters_before} {uri}")

    monkeypatch.setattr(store, "creation_lock", refuse)
    for open_it in (store.connect, open_storage):
        with pytest.raises(mi.UserError, match="Cannot open") as error:
            open_it(uri)
        assert "secret" not in str(error.value)


def test_a_store_that_is_not_there_is_refused_before_training(tiny, tmp_path):
    with pytest.raises(mi.UserError, match="Cannot open the MLflow store") as error:
        mi.run([*tiny, f"tracking.uri=postgresql+psycopg2://me:secret@127.0.0.1:{free_port()}/x"])
    assert "secret" not in str(error.value) and not (tmp_path / "runs").exists()


@pytest.mark.parametrize("by_client", [True, False])
def test_a_resume_finds_children_on_every_page_and_replaces_a_deleted_one(
    tiny, tracking_uri, tmp_path, monkeypatch, by_client
):
    name = f"paged-{by_client}"
    if by_client:
        monkeypatch.setattr(SqliteExperiment, "find", lambda *_: None)
    monkeypatch.setattr("mi_lightning.runs.tracking.Tracker._log_model", lambda *_: None)
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    run = mi.run([*tiny, "data.subjects=1", "seeds=[0,1,2]", f"tracking.experiment={name}"])
    client, parent, (deleted, *kept) = mlflow_runs(run)
    client.delete_run(deleted.info.run_id)
    monkeypatch.setattr(store, "PAGE", 1)
    _, parent, children = mlflow_runs(resume(run.run_dir, ["trainer.max_epochs=3"]))
    assert [r.info.status for r in [parent, *children]] == ["FINISHED"] * 4
    assert {r.info.run_id for r in kept} < {r.info.run_id for r in children}
    for child in children:
        curve = client.get_metric_history(child.info.run_id, "train/loss")
        assert [point.step for point in curve] == [1, 2, 3]
    store.experiment_id(client, "newer, so on the page before")
    assert find_runs([name], tracking_uri, tmp_path)[0][0].run_dir == run.run_dir


def test_an_experiment_that_another_run_has_just_made_is_used(tracking_uri, monkeypatch):
    client = store.connect(tracking_uri)
    made, answers = store.experiment_id(client, "raced"), [None]
    look_up = client.get_experiment_by_name
    monkeypatch.setattr(
        client, "get_experiment_by_name", lambda name: answers.pop() if answers else look_up(name)
    )
    assert store.experiment_id(client, "raced") == made
    with pytest.raises(mi.UserError, match=r"refuses this tracking\.experiment"):
        store.experiment_id(client, "x" * 501)


def test_a_local_store_is_checked_without_mlflow(tmp_path, tracking_uri):
    client = store.connect(tracking_uri)
    store.experiment_id(client, "kept")
    client.delete_experiment(store.experiment_id(client, "gone"))
    (tmp_path / "text.db").write_text("not a database" * 99)
    assert store._is_usable_local_store(tracking_uri, "kept")
    assert store._is_usable_local_store(store.tracking_uri(f"{tmp_path}/new"), "any")
    for uri, experiment in [
        (tracking_uri, "gone"),
        (tracking_uri, ""),
        (f"{tmp_path}/text.db", "kept"),
        (f"{tmp_path}/text.db/inside.db", "kept"),
        ("http://127.0.0.1:1", "kept"),
    ]:
        assert not store._is_usable_local_store(store.tracking_uri(uri), experiment)


def test_a_subject_with_any_name_is_fetched_whole(tiny, tracking_uri, tmp_path):
    x = np.random.default_rng(0).normal(0, 10, (20, 3, 128))
    data = {"X": x, "y": [1, 2] * 10, "sfreq": 128, "subject": ["Zoë = 1"] * 20}
    run = mi.run(["model=csp_lda", "protocol.n_splits=2", "data.unit=uV", tiny[-1]], data=data)
    run_id, fold = mlflow_runs(run)[1].info.run_id, run.fits[0].path.parent.name
    shutil.rmtree(run.run_dir)
    (copy,), _ = find_runs([run_id], tracking_uri, tmp_path / "downloads")
    assert "%" in fold and all(fit.decoder_path.exists() for fit in copy.fits)


class OddNames(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        module.log_dict({"memory (MB)": 1.0, "/../a": 2.0})


def test_a_callbacks_odd_metric_name_costs_no_curve(tiny):
    run = mi.run([*tiny, "data.subjects=1", f"trainer.callbacks={{_target_:{__name__}.OddNames}}"])
    metrics = mlflow_runs(run)[2][0].data.metrics
    assert metrics.keys() >= {"train/loss", "memory _28MB_29", "_/_/a"}


@pytest.mark.parametrize("resumed_by_client", [True, False])
def test_an_interrupted_upload_leaves_one_model_with_none_of_the_users_files(
    tiny, monkeypatch, resumed_by_client
):
    for name in ("uv.lock", "pyproject.toml"):
        Path(name).write_text("# private")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SqliteExperiment, "find", lambda *_: None)  # as for a server
        patch.setattr(client_experiment, "write_model", Mock(side_effect=KeyboardInterrupt))
        mi.run([*tiny, "data.subjects=1", "run_dir=run"])
    if resumed_by_client:
        monkeypatch.setattr(SqliteExperiment, "find", lambda *_: None)
    client, parent, (child,) = mlflow_runs(resume(Path("run")))
    query = f"source_run_id = '{child.info.run_id}'"
    (model,) = client.search_logged_models([parent.info.experiment_id], query)
    files = {file.path for file in client.list_logged_model_artifacts(model.model_id)}
    assert files == {"MLmodel", "data", "requirements.txt", "conda.yaml", "python_env.yaml"}


def test_a_sqlite_url_keeps_its_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uri = store.tracking_uri("sqlite:///a.db?timeout=30")
    assert uri == store.tracking_uri(uri) == f"sqlite:///{tmp_path}/a.db?timeout=30"
    assert store.sqlite_file(uri) == tmp_path / "a.db"
    assert store.sqlite_file(store.tracking_uri("why?")) == tmp_path / "why?/mlflow.db"


def test_an_experiment_whose_folder_has_moved_gets_a_note(tiny, tracking_uri, tmp_path, caplog):
    store.connect(tracking_uri).create_experiment("moved", (tmp_path / "old").as_uri())
    mi.run([*tiny, "data.subjects=1", "tracking.experiment=unmoved"])
    assert "keeps its files" not in caplog.text
    mi.run([*tiny, "data.subjects=1", "tracking.experiment=moved"])
    assert f"keeps its files in {tmp_path / 'old'}" in caplog.text
