"""What is written straight into SQLite must be just what MLflow's own client would have written."""

import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from mi_lightning.runs import sqlite_experiment, store
from mi_lightning.runs.client_experiment import ClientExperiment, Dataset
from mi_lightning.runs.sqlite_experiment import SqliteExperiment

ANY_ID = re.compile(r"[0-9a-f]{32}")
ANY_TIME = re.compile(r"\b\d{13}\b|\d{4}-\d\d-\d\d [\d:.]+")
SIGNAL = {"channels": ["Cz"], "classes": ["a", "b"], "sfreq": 128.0, "tmin": 0.0, "n_times": 9}


@pytest.fixture
def uri(tracking_uri, tmp_path):
    """A copy of a store, with the experiment 'own'."""
    store.connect(tracking_uri)
    (tmp_path / "é 100%").mkdir()
    uri = store.tracking_uri(str(shutil.copy(store.sqlite_file(tracking_uri), tmp_path / "é 100%")))
    with closing(sqlite3.connect(store.sqlite_file(uri))) as database, database:
        for table in sqlite_experiment._COLUMNS:  # what other tests have logged
            database.execute(f"DELETE FROM {table}")
    ClientExperiment(uri, "own")
    return uri


def use_every_method(experiment, file):
    """Returns what the experiment answered."""
    parent = experiment.create_run("Zoë's", {"mlflow.user": "me", "kind": "train"}).id
    child = experiment.create_run("fit", {"mlflow.parentRunId": parent, "part": "a"}).id
    experiment.create_run("another", {"part": "b"})
    for run_id in (parent, parent, child):
        experiment.log_dataset(run_id, Dataset("data", "1234", "local", '{"uri": "/"}', "{}"))
    curve = [("loss", 0.5, 2, 20), ("loss", 1, 1, 10), ("loss", 0.25, 2, 15), ("tie", 1.0, 0, 5)]
    experiment.log(child, curve, {"seed": "0"}, {"kind": "fit", "long": "x" * 8001})
    again = [*curve, ("loss", 0.75, 1, 30), ("tie", 2.0, 0, 5)]
    experiment.log(child, again, {"seed": "0", "fold": "'"}, {"kind": "other"})
    with pytest.raises(Exception, match=r"Changing param|UNIQUE"):
        experiment.log(child, [], {"seed": "1"}, {})
    for is_first in (True, False):
        experiment.log_model(child, file, SIGNAL, is_first)
    for folder in ("", "folds/a b"):
        experiment.upload(parent, file, folder)
    experiment.end(child, "FINISHED", 1234)
    experiment.end(parent, "KILLED")
    experiment.reopen(parent)
    stored = experiment.get_run(child)
    assert experiment.children(parent) == {"a": child}
    assert experiment.has_run(child) and not experiment.has_run("0" * 32)
    experiment.close()
    return stored.params, stored.metrics


def contents(uri):
    """Every row and file of a store, without the IDs and the times of day."""
    file = store.sqlite_file(uri)
    with closing(sqlite3.connect(file)) as database:
        found = [line for line in database.iterdump() if line.startswith("INSERT")]
    for path in filter(Path.is_file, file.parent.glob("mlflow-artifacts/**/*")):
        found.append(f"{path}: {path.read_text('utf-8')}")
    return sorted(ANY_TIME.sub("TIME", ANY_ID.sub("ID", line)) for line in found)


def test_both_ways_leave_the_same_rows_and_files(uri, tmp_path):
    (tmp_path / "decoder.pt").write_text("weights")
    file, untouched = store.sqlite_file(uri), contents(uri)
    before = file.read_bytes()
    answers = use_every_method(ClientExperiment(uri, "own"), tmp_path / "decoder.pt")
    expected = contents(uri)
    file.write_bytes(before)
    shutil.rmtree(file.parent / "mlflow-artifacts")
    assert contents(uri) == untouched != expected

    direct = SqliteExperiment.find(uri, "own")
    assert direct, "MLflow's tables have changed, so every run now pays for its client"
    assert use_every_method(direct, tmp_path / "decoder.pt") == answers
    assert contents(uri) == expected


def test_a_deleted_run_takes_nothing_more(uri, tmp_path):
    (tmp_path / "decoder.pt").touch()
    with closing(SqliteExperiment.find(uri, "own")) as experiment:
        run_id = experiment.create_run("gone", {}).id
        store.connect(uri).delete_run(run_id)
        before = contents(uri)
        with pytest.raises(LookupError, match="deleted"):
            experiment.log_model(run_id, tmp_path / "decoder.pt", SIGNAL, True)
    assert contents(uri) == before


def test_other_stores_and_experiments_are_left_to_the_client(uri, tmp_path, monkeypatch):
    client = store.connect(uri)
    client.create_experiment("remote", "s3://bucket")
    client.delete_experiment(store.experiment_id(client, "removed"))
    (tmp_path / "text.db").write_text("not a database" * 99)
    for name in ("remote", "removed", "unknown"):
        assert not SqliteExperiment.find(uri, name)
    for other in (
        f"{uri}?timeout=1",
        tmp_path / "text.db",
        tmp_path / "new.db",
        "http://127.0.0.1:1",
    ):
        assert not SqliteExperiment.find(store.tracking_uri(str(other)), "own")
    assert not (tmp_path / "new.db").exists()
    monkeypatch.setitem(sqlite_experiment._COLUMNS, "tags", "run_uuid key")
    assert not SqliteExperiment.find(uri, "own")
