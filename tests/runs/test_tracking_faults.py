"""Against a real MLflow server, behind a proxy that fails on demand."""

import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.progress import show_progress
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.run import start_run
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run
from tests.probes import mlflow_runs, probe, wait_for


class Relay(BaseHTTPRequestHandler):
    """The proxy's `fault(path, body)` may say: refuse, hang up, or lose the server's answer."""

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.path, body)
        if fault == "hang up":
            return
        status, answer = 403, b"not today"  # which MLflow's client does not retry by itself
        if fault != "refuse":
            with closing(HTTPConnection("127.0.0.1", self.server.behind)) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                response = server.getresponse()
                if fault != "lose":
                    status, answer = response.status, response.read()
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = relay

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server_port(tracking_uri, tmp_path_factory):
    store.connect(tracking_uri)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-c", "from mi_lightning.cli import main; main()", "ui"]
    server = psutil.Popen(
        [*command, f"tracking.uri={tracking_uri}", f"--port={port}"],
        cwd=tmp_path_factory.mktemp("server"),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )

    def is_up():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(is_up)
        yield port
    finally:
        for process in [*server.children(recursive=True), server]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def healthy(path, body):
    return None


@pytest.fixture
def proxy(server_port):
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as proxy:
        proxy.behind, proxy.fault = server_port, healthy
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        yield proxy
        proxy.shutdown()


@pytest.fixture
def served(tiny, proxy, monkeypatch, tmp_path):
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    uri = f"tracking.uri=http://127.0.0.1:{proxy.server_port}"
    return [*tiny, uri, f"tracking.experiment={tmp_path.name}", "run_dir=run"]


def assert_has_every_number(run):
    """Each of them once."""
    client, parent, children = mlflow_runs(run)

    def values(logged, key):
        points = client.get_metric_history(logged.info.run_id, key)
        return [point.value for point in sorted(points, key=lambda point: point.step)]

    assert values(parent, "accuracy") == [run.metrics["accuracy"]["mean"]]
    assert {logged.info.status for logged in [parent, *children]} == {"FINISHED"}
    children = sorted(children, key=lambda child: child.data.tags["fold"])
    for fit, child in zip(run.fits, children, strict=True):
        assert values(child, "test/accuracy") == [fit.result()["metrics"]["accuracy"]]
        assert values(child, "train/loss") == [row["train/loss"] for row in fit.histories()[""]]


def uploads(run):
    """The parent's files, and the status of each model."""
    client, parent, _ = mlflow_runs(run)

    def files(folder):
        for item in client.list_artifacts(parent.info.run_id, folder):
            yield from files(item.path) if item.is_dir else [item.path]

    models = client.search_logged_models([parent.info.experiment_id])
    return set(files(None)), [str(model.status) for model in models]


@pytest.mark.slow
def test_a_server_that_refuses_uploads_gets_every_score_and_a_resume_the_rest(
    served, proxy, caplog
):
    proxy.fault = lambda path, body: "/mlflow-artifacts/" in path and "refuse"
    run = mi.run(served)
    proxy.fault = healthy
    assert_has_every_number(run)
    assert uploads(run) == (set(), [])
    assert "lacks the model of subject-1 seed 0, subject-2 seed 0 (" in caplog.text
    assert "lacks the file run.json, " in caplog.text and "train --resume run" in caplog.text

    caplog.clear()
    proxy.fault = lambda path, body: path.endswith("subject-1/seed-0/checkpoint.pt") and "refuse"
    files, models = uploads(resume(run.run_dir))
    assert "lacks the file folds/subject-1/seed-0/checkpoint.pt (" in caplog.text
    assert "the model of" not in caplog.text and models == ["READY"] * 2
    in_folds = {path.relative_to(run.run_dir).as_posix() for path in run.run_dir.glob("f*/*/*/*")}
    assert in_folds - files == {"folds/subject-1/seed-0/checkpoint.pt"} and "summary.json" in files
    assert_has_every_number(run)


@pytest.mark.slow
def test_refused_parameters_and_models_cost_nothing_else(served, proxy, caplog):
    proxy.fault = lambda path, body: ("logged-models" in path or b'"params"' in body) and "refuse"
    run = mi.run([*served, "data.subjects=1"])
    assert_has_every_number(run)
    assert "lacks the parameters of the run, subject-1 seed 0 (" in caplog.text
    proxy.fault = healthy
    assert "summary.json" in uploads(run)[0]
    _, parent, (child,) = mlflow_runs(resume(run.run_dir))
    assert parent.data.params["optim.batch_size"] == "8" and child.data.params["seed"] == "0"
    assert uploads(run)[1] == ["READY"]


def test_logging_catches_up_while_the_run_goes_on(served, proxy, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("mi_lightning.experiment.progress.SYNC_SECONDS", 0.1)
    # What each request holds, and its fate. Two in a row that fail look like an outage.
    faults = [(b"parentRunId", "lose"), (b"train/loss", "refuse"), (b"", "refuse")]
    faults += [(b"train/loss", "lose"), (b"cost/", "refuse")]
    proxy.fault = lambda path, body: faults and faults[0][0] in body and faults.pop(0)[1]

    def watch():
        try:
            wait_for(lambda: list(tmp_path.glob("paused-*")))
            record = tmp_path / "run/mlflow.json"
            wait_for(lambda: json.loads(record.read_text())["epochs"], seconds=30)
            return mlflow_runs(Run("run"))[2]
        finally:
            (tmp_path / "pause").unlink()

    (tmp_path / "pause").touch()
    with ThreadPoolExecutor() as pool:
        meanwhile = pool.submit(watch)
        run = mi.run([*served, "data.subjects=1", *probe(tmp_path, after=2)])
    (child,) = meanwhile.result()
    assert child.info.status == "RUNNING" and "train/loss" in child.data.metrics
    assert not faults and "--resume" not in caplog.text
    assert_has_every_number(run)


@pytest.mark.slow
def test_a_resume_logs_the_trials_that_the_server_refused(served, proxy, caplog):
    proxy.fault = lambda path, body: (b"trial 0" in body or "/mlflow-art" in path) and "refuse"
    search = ["sweep.space={model.shrinkage:[0.1,0.2]}", "sweep.sampler=grid", "model=csp_lda"]
    run = start_run(compose([*served, *search, "data.subjects=1", "launcher.workers=1"]))

    def scored():
        children = mlflow_runs(run)[2]
        return {
            c.data.params["model.shrinkage"] for c in children if "val/accuracy" in c.data.metrics
        }

    assert scored() == {"0.2"} and " / trial 0 (" in caplog.text
    proxy.fault = healthy
    resume(run.run_dir)
    assert scored() == {"0.1", "0.2"}


def test_training_outlives_the_tracking_server(served, proxy, tmp_path, tracking_uri, caplog):
    proxy.fault = lambda path, body: (tmp_path / "run/folds").exists() and "hang up"
    run = mi.run(served)
    assert "MLflow is not answering" in caplog.text and "train --resume run" in caplog.text
    assert not json.loads((run.run_dir / "mlflow.json").read_text())["done"]
    assert_has_every_number(
        resume(run.run_dir, [f"tracking.uri={tracking_uri}", "tracking.experiment=afterwards"])
    )


def test_a_sync_that_raises_is_called_again(monkeypatch):
    monkeypatch.setattr("mi_lightning.experiment.progress.SYNC_SECONDS", 0.01)
    calls = []

    def sync():
        calls.append(None)
        raise ConnectionError("the study's database is restarting")

    with show_progress(lambda: (0, ""), sync):
        assert wait_for(lambda: len(calls) > 1, seconds=10)
