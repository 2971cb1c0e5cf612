import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import mi_lightning as mi
from mi_lightning.experiment.resume import resume
from mi_lightning.runs import store
from mi_lightning.runs.metrics import METRICS
from tests.probes import mlflow_runs, probe, wait_for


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
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"
    from mlflow.telemetry import get_telemetry_client

    assert get_telemetry_client() is None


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


def test_a_store_that_is_not_there_is_refused_before_training(tiny, tmp_path):
    with pytest.raises(mi.UserError, match="Cannot open the MLflow store") as error:
        mi.run([*tiny, f"tracking.uri=postgresql+psycopg2://me:secret@127.0.0.1:{free_port()}/x"])
    assert "secret" not in str(error.value) and not (tmp_path / "runs").exists()


def test_training_outlives_the_tracking_server(tiny, tmp_path, tracking_uri):
    store.connect(tracking_uri)
    port = free_port()
    command = [
        sys.executable,
        "-c",
        "from mi_lightning.cli import main; main()",
        "ui",
        f"tracking.uri={tracking_uri}",
        f"--port={port}",
    ]
    server = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def stop_server():
        for process in [*server.children(recursive=True), server]:
            process.kill()

    def is_up():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    def outage():
        try:
            wait_for(lambda: list(tmp_path.glob("paused-*")))
        finally:
            stop_server()
            (tmp_path / "pause").unlink()

    (tmp_path / "pause").touch()
    with ThreadPoolExecutor() as pool:
        pool.submit(outage)
        wait_for(is_up)
        run = mi.run(
            [
                *tiny,
                *probe(tmp_path),
                f"tracking.uri=http://127.0.0.1:{port}",
                "tracking.experiment=served",
            ]
        )
    assert run.metrics["accuracy"]["mean"] >= 0
    assert not json.loads((run.run_dir / "mlflow.json").read_text())["done"]
    run = resume(run.run_dir, [f"tracking.uri={tracking_uri}", "tracking.experiment=afterwards"])
    _, parent, children = mlflow_runs(run)
    assert parent.data.metrics["accuracy"] == run.metrics["accuracy"]["mean"]
    assert [child.info.status for child in children] == ["FINISHED"] * 2
