"""Fits that are written in one batch must be just what MLflow's own client would have written."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.runs import sqlite_batch, store
from mi_lightning.runs.sqlite_batch import SqliteBatch
from mi_lightning.runs.tracking import Tracker
from tests.probes import mlflow_runs

ANY_ID = re.compile(r"[0-9a-f]{32}")
TIMES = (
    "timestamp",
    "start_time",
    "end_time",
    "creation_timestamp_ms",
    "last_updated_timestamp_ms",
)


@pytest.fixture
def run(tiny, unreported, monkeypatch):
    """A network's finished run that MLflow has not seen yet."""
    run = mi.run([*tiny, "data.subjects=1", "protocol.val_fraction=0.3", "name=Zoë's"])
    monkeypatch.undo()
    monkeypatch.chdir(run.run_dir)
    return run


def log(run, tiny):
    """As a new parent, in place of any earlier one."""
    if (run.run_dir / "mlflow.json").exists():
        client, parent, _ = mlflow_runs(run)
        client.delete_run(parent.info.run_id)
    Tracker(run, compose(tiny)).finish("FINISHED")
    return json.loads((run.run_dir / "mlflow.json").read_text())


def rows_that_name(run_id, uri):
    """From every table, without the IDs and the times of day."""
    found = {}
    with closing(sqlite3.connect(store.sqlite_file(uri))) as database:
        database.row_factory = sqlite3.Row
        for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            rows = [dict(row) for row in database.execute(f"SELECT * FROM {table}")]
            found[table] = [row for row in rows if run_id in row.values()]
    began = found["runs"][0]["start_time"]
    for table, rows in found.items():
        for row in rows:
            is_from_clock = table == "logged_models" or row.get("key", "").startswith("test/")
            for column in row.keys() & TIMES:
                row[column] = type(row[column]) if is_from_clock else row[column] - began
        found[table] = sorted(ANY_ID.sub("ID", repr(row)) for row in rows)
    return found


def model_files(run):
    client, _, (child,) = mlflow_runs(run)
    (output,) = client.get_run(child.info.run_id).outputs.model_outputs
    folder = store.local_folder(client.get_logged_model(output.model_id).artifact_location)
    files = {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
    described = yaml.safe_load(files.pop(Path("MLmodel")))
    assert (described["model_id"], described["run_id"]) == (output.model_id, child.info.run_id)
    return files, described.keys()


def test_a_batch_leaves_the_rows_and_files_that_the_client_does(
    run, tiny, tracking_uri, monkeypatch
):
    name = run.fits[0].name
    with monkeypatch.context() as patch:
        patch.delattr(Tracker, "_send_fit")  # so this fails if MLflow's tables have changed
        batched, batched_files = log(run, tiny), model_files(run)
    monkeypatch.setattr(SqliteBatch, "open", lambda *_: None)
    sent = log(run, tiny)
    expected = rows_that_name(sent["runs"][name], tracking_uri)
    assert expected["metrics"] and expected["logged_models"]
    assert rows_that_name(batched["runs"][name], tracking_uri) == expected
    assert batched_files == model_files(run)
    assert (batched["epochs"], batched["done"]) == (sent["epochs"], sent["done"])


def test_a_batch_that_fails_leaves_nothing_and_the_client_takes_over(run, tiny, monkeypatch):
    model_ids = []

    def fail(self, database, model_id, run_id, now):
        model_ids.append(model_id)
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(SqliteBatch, "_insert_model", fail)
    log(run, tiny)
    client, parent, (child,) = mlflow_runs(run)
    assert child.info.status == "FINISHED" and model_files(run)
    location = client.get_experiment(parent.info.experiment_id).artifact_location
    assert not (store.local_folder(location) / "models" / model_ids[0]).exists()


def test_other_stores_are_left_to_the_client(tracking_uri, tmp_path, monkeypatch):
    store.connect(tracking_uri)
    local = SimpleNamespace(experiment_id="0", artifact_location=tmp_path.as_uri())
    remote = SimpleNamespace(experiment_id="0", artifact_location="s3://bucket")
    assert SqliteBatch.open(tracking_uri, local)
    assert not SqliteBatch.open(tracking_uri, remote)
    assert not SqliteBatch.open("http://127.0.0.1:1", local)
    monkeypatch.setitem(sqlite_batch._COLUMNS, "tags", ("run_uuid", "key"))
    assert not SqliteBatch.open(tracking_uri, local)
