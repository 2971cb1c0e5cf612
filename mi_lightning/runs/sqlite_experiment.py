"""What `ClientExperiment` does, written straight into the SQLite file of a local MLflow store.

Importing MLflow takes seconds, and its client then takes longer to log a classical fit than the fit
took. A test checks that both classes leave the same rows and files. MLflow still creates the store
and the experiment, and its client is used if a table has other columns than those below.
"""

import shutil
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from mi_lightning.runs import store
from mi_lightning.runs.client_experiment import Dataset, Point, StoredRun
from mi_lightning.runs.logged_model import MODEL_NAME, write_model

_COLUMNS = {
    "runs": "run_uuid experiment_id name user_id status start_time end_time artifact_uri "
    "lifecycle_stage deleted_time source_type source_name source_version entry_point_name",
    "tags": "run_uuid key value",
    "params": "run_uuid key value",
    "metrics": "run_uuid key value step timestamp is_nan",
    "latest_metrics": "run_uuid key value step timestamp is_nan",
    "datasets": "dataset_uuid experiment_id name digest dataset_source_type dataset_source "
    "dataset_profile dataset_schema",
    "inputs": "input_uuid source_type source_id destination_type destination_id step",
    "input_tags": "input_uuid name value",
    "logged_models": "model_id experiment_id source_run_id name artifact_location status "
    "creation_timestamp_ms last_updated_timestamp_ms lifecycle_stage model_type status_message",
}
_MODEL_IS_READY = 2
_BUSY_SECONDS = 20  # MLflow waits as long for another writer
_LONGEST_TAG = 8000  # MLflow cuts a longer one


class SqliteExperiment:
    """One experiment in a SQLite file. `ClientExperiment` documents the methods."""

    def __init__(self, file: Path, experiment_id: str, artifact_location: str) -> None:
        self.file, self.id, self.artifact_location = file, experiment_id, artifact_location
        self._connection: sqlite3.Connection | None = None

    @classmethod
    def find(cls, uri: str, name: str) -> Self | None:
        """None if the experiment does not exist yet, or only MLflow's client can write to it."""
        file = store.sqlite_file(uri)
        if not file or "?" in uri:  # options may change how the file is opened
            return None
        query = "SELECT experiment_id, artifact_location, lifecycle_stage, workspace"
        with (
            suppress(OSError, sqlite3.Error),
            store.creating(uri),
            closing(_open(file)) as database,
        ):
            for table, known in _COLUMNS.items():
                columns = database.execute("SELECT name FROM pragma_table_info(?)", [table])
                if {column for (column,) in columns} != set(known.split()):
                    return None
            found = database.execute(f"{query} FROM experiments WHERE name = ?", [name]).fetchall()
            if len(found) == 1:
                number, location, stage, workspace = found[0]
                if (stage, workspace) == ("active", "default") and store.local_folder(location):
                    return cls(file, str(number), location)
        return None

    def create_run(self, name: str, tags: dict[str, str]) -> StoredRun:
        run_id, now, user = uuid4().hex, _now(), tags.get("mlflow.user", "unknown")
        run = run_id, self.id, name, user, "RUNNING", now, None, self._location(run_id), "active"
        with self._database():
            self._insert("runs", (*run, None, "UNKNOWN", "", "", ""))
            self._set_tags(run_id, tags | {"mlflow.runName": name})
        return StoredRun(run_id, now)

    def get_run(self, run_id: str) -> StoredRun:
        started = self._select("start_time FROM runs WHERE run_uuid = ?", run_id)
        if not started:
            raise LookupError(f"The store has no run {run_id}.")
        params = self._select("key, value FROM params WHERE run_uuid = ?", run_id)
        metrics = self._select("key, value FROM latest_metrics WHERE run_uuid = ?", run_id)
        return StoredRun(run_id, started[0][0], dict(params), dict(metrics))

    def has_run(self, run_id: str) -> bool:
        return self._select("lifecycle_stage FROM runs WHERE run_uuid = ?", run_id) == [("active",)]

    def children(self, run_id: str) -> dict[str, str]:
        query = """part.value, run_uuid FROM runs
            JOIN tags AS parent USING (run_uuid) JOIN tags AS part USING (run_uuid)
            WHERE parent.key = 'mlflow.parentRunId' AND parent.value = ? AND part.key = 'part'
            AND lifecycle_stage = 'active'"""
        return dict(self._select(query, run_id))

    def reopen(self, run_id: str) -> None:
        with self._changing(run_id) as database:
            database.execute("UPDATE runs SET status = 'RUNNING' WHERE run_uuid = ?", [run_id])

    def end(self, run_id: str, status: str, at: int | None = None) -> None:
        with self._changing(run_id) as database:
            change = "UPDATE runs SET status = ?, end_time = ? WHERE run_uuid = ?"
            database.execute(change, [status, at or _now(), run_id])

    def log(
        self, run_id: str, points: Sequence[Point], params: dict[str, str], tags: dict[str, str]
    ) -> None:
        rows = [(run_id, key, float(value), step, at, False) for key, value, step, at in points]
        keep_later = """ON CONFLICT (key, run_uuid) DO UPDATE SET (step, timestamp, value, is_nan)
            = (excluded.step, excluded.timestamp, excluded.value, excluded.is_nan)
            WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)"""
        with self._changing(run_id):
            logged = dict(self._select("key, value FROM params WHERE run_uuid = ?", run_id))
            # A parameter cannot change, so another value for a logged one is refused here.
            self._insert("params", *((run_id, *item) for item in params.items() - logged.items()))
            self._insert("metrics", *rows, clause="ON CONFLICT DO NOTHING")
            self._insert("latest_metrics", *rows, clause=keep_later)
            self._set_tags(run_id, tags)

    def log_dataset(self, run_id: str, dataset: Dataset) -> None:
        with self._changing(run_id):
            row = uuid4().hex, self.id, *dataset, None
            self._insert("datasets", row, clause="ON CONFLICT DO NOTHING")
            query = "dataset_uuid FROM datasets WHERE (experiment_id, name, digest) = (?, ?, ?)"
            ((dataset_id,),) = self._select(query, self.id, dataset.name, dataset.digest)
            query = "1 FROM inputs WHERE source_id = ? AND destination_id = ?"
            if not self._select(query, dataset_id, run_id):
                input_id = uuid4().hex
                self._insert("inputs", (input_id, "DATASET", dataset_id, "RUN", run_id, 0))
                self._insert("input_tags", (input_id, "mlflow.data.context", "training"))

    def upload(self, run_id: str, file: Path, folder: str) -> None:
        target = self._folder(run_id) / folder
        target.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target / file.name)

    def log_model(
        self, run_id: str, decoder_path: Path, data: dict[str, Any], is_first: bool
    ) -> None:
        model_id, now = f"m-{uuid4().hex}", _now()
        folder, location = self._folder(f"models/{model_id}"), self._location(f"models/{model_id}")
        outputs = "destination_id FROM inputs WHERE source_type = 'RUN_OUTPUT' AND source_id = ?"
        try:
            write_model(decoder_path, data, folder, model_id, run_id)
            with self._changing(run_id) as database:
                if not is_first:  # MLflow's client may have been killed in the middle of one
                    database.execute(
                        f"""UPDATE logged_models SET lifecycle_stage = 'deleted'
                        WHERE source_run_id = ? AND name = ?
                        AND model_id NOT IN (SELECT {outputs})""",
                        [run_id, MODEL_NAME, run_id],
                    )
                model = model_id, self.id, run_id, MODEL_NAME, location, _MODEL_IS_READY
                self._insert("logged_models", (*model, now, now, "active", None, None))
                output = uuid4().hex, "RUN_OUTPUT", run_id, "MODEL_OUTPUT", model_id
                self._insert("inputs", (*output, len(self._select(outputs, run_id))))
        except Exception:
            shutil.rmtree(folder.parent, ignore_errors=True)
            raise

    def close(self) -> None:
        """The next call opens the file again."""
        if self._connection:
            self._connection.close()
        self._connection = None

    def _location(self, owner: str) -> str:
        return f"{self.artifact_location.rstrip('/')}/{owner}/artifacts"

    def _folder(self, owner: str) -> Path:
        folder = store.local_folder(self._location(owner))
        assert folder, "`find` has checked the location"
        return folder

    def _database(self) -> sqlite3.Connection:
        """A `with` block around it is one transaction."""
        self._connection = self._connection or _open(self.file)
        return self._connection

    @contextmanager
    def _changing(self, run_id: str) -> Iterator[sqlite3.Connection]:
        if not self.has_run(run_id):
            raise LookupError(f"The run {run_id} has been deleted.")
        with self._database() as database:
            yield database

    def _select(self, query: str, *values: Any) -> list[Any]:
        return self._database().execute(f"SELECT {query}", values).fetchall()

    def _insert(self, table: str, *rows: tuple[Any, ...], clause: str = "") -> None:
        """Each row is in the order of `_COLUMNS`."""
        columns = _COLUMNS[table].split()
        names, places = ", ".join(columns), ", ".join("?" * len(columns))
        statement = f"INSERT INTO {table} ({names}) VALUES ({places}) {clause}"
        self._database().executemany(statement, rows)

    def _set_tags(self, run_id: str, tags: dict[str, str]) -> None:
        rows = [(run_id, key, value[:_LONGEST_TAG]) for key, value in tags.items()]
        replace = "ON CONFLICT (key, run_uuid) DO UPDATE SET value = excluded.value"
        self._insert("tags", *rows, clause=replace)


def _open(file: Path) -> sqlite3.Connection:
    """This never creates the file. The tracker's threads take turns, so they can share it."""
    address = f"{file.absolute().as_uri()}?mode=rw"
    database = sqlite3.connect(address, timeout=_BUSY_SECONDS, check_same_thread=False, uri=True)
    database.execute("PRAGMA foreign_keys = ON")
    return database


def _now() -> int:
    return round(time.time() * 1000)
