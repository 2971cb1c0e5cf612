"""Writes an MLflow experiment directly into MLflow's local SQLite database, for speed.

Importing MLflow takes seconds, and its client takes longer to log a classical fit than the fit took
to train. A test checks that `SqliteExperiment` and `ClientExperiment` leave the same rows and
files. MLflow still creates the store and the experiment. Its client is also used if a table's
columns differ from those listed here.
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
_OUTPUTS_OF_RUN = (
    "SELECT destination_id FROM inputs WHERE source_type = 'RUN_OUTPUT' AND source_id = ?"
)
# In SQLite, `excluded` is the row that is being inserted.
_KEEP_THE_LATER_POINT = """ON CONFLICT (key, run_uuid)
    DO UPDATE SET (step, timestamp, value, is_nan)
    = (excluded.step, excluded.timestamp, excluded.value, excluded.is_nan)
    WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)"""
_MODEL_IS_READY = 2  # MLflow's code for the status READY
_BUSY_SECONDS = 20  # MLflow's client waits as long for another writer.
_LONGEST_TAG = 8000  # MLflow's client cuts a tag's value to this many characters.


class SqliteExperiment:
    """One MLflow experiment in a SQLite file. Open one with `find`.

    The methods behave like those of `ClientExperiment`, which documents their arguments.

    Args:
        file: The store's SQLite file.
        experiment_id: MLflow's ID of the experiment.
        artifact_location: The `file:///` address of the folder that holds the experiment's files.
    """

    def __init__(self, file: Path, experiment_id: str, artifact_location: str) -> None:
        self.file = file
        self.id = experiment_id
        self.artifact_location = artifact_location
        self._connection: sqlite3.Connection | None = None

    @classmethod
    def find(cls, uri: str, name: str) -> Self | None:
        """Open the MLflow experiment `name` at `uri`, if plain SQL can write to its database.

        Returns:
            The experiment, or None if it does not exist yet or needs MLflow's client.
        """
        file = store.sqlite_file(uri)
        if not file or "?" in uri:  # Options in the URL may change how the file must be opened.
            return None
        query = """SELECT experiment_id, artifact_location, lifecycle_stage, workspace
            FROM experiments WHERE name = ?"""
        with (
            suppress(OSError, sqlite3.Error),
            store.creation_lock(uri),
            closing(_open(file)) as database,
        ):
            if not _has_known_columns(database):
                return None
            found = database.execute(query, [name]).fetchall()
            if len(found) == 1:
                experiment_id, location, stage, workspace = found[0]
                if stage == "active" and workspace == "default" and store.local_folder(location):
                    return cls(file, str(experiment_id), location)
        return None

    def create_run(self, name: str, tags: dict[str, str]) -> StoredRun:
        """Create a run with this name and these tags, and return its ID and start time."""
        run_id, now = uuid4().hex, _now()
        row = {
            "run_uuid": run_id,
            "experiment_id": self.id,
            "name": name,
            "user_id": tags.get("mlflow.user", "unknown"),
            "status": "RUNNING",
            "start_time": now,
            "end_time": None,
            "artifact_uri": self._artifact_uri(run_id),
            "lifecycle_stage": "active",
            "deleted_time": None,
            "source_type": "UNKNOWN",
            "source_name": "",
            "source_version": "",
            "entry_point_name": "",
        }
        with self._database():
            self._insert_dict("runs", row)
            self._set_tags(run_id, tags | {"mlflow.runName": name})
        return StoredRun(run_id, now)

    def get_run(self, run_id: str) -> StoredRun:
        """Return a run's start time, parameters and latest metrics."""
        started = self._select("SELECT start_time FROM runs WHERE run_uuid = ?", run_id)
        if not started:
            raise LookupError(f"MLflow's database has no run with the ID {run_id}.")
        params = self._select("SELECT key, value FROM params WHERE run_uuid = ?", run_id)
        metrics = self._select("SELECT key, value FROM latest_metrics WHERE run_uuid = ?", run_id)
        return StoredRun(run_id, started[0][0], dict(params), dict(metrics))

    def has_run(self, run_id: str) -> bool:
        """Return whether the run exists and has not been deleted."""
        rows = self._select("SELECT lifecycle_stage FROM runs WHERE run_uuid = ?", run_id)
        return rows == [("active",)]

    def children(self, run_id: str) -> dict[str, str]:
        """Return the IDs of an MLflow run's child runs, by the value of their tag "part".

        That tag says what the child run records, such as "subject-1 seed 0".
        """
        # The table `tags` has a row (run_uuid, key, value) for each tag. Two tags are needed.
        query = """SELECT part_tag.value, run_uuid FROM runs
            JOIN tags AS parent_tag USING (run_uuid) JOIN tags AS part_tag USING (run_uuid)
            WHERE parent_tag.key = 'mlflow.parentRunId' AND parent_tag.value = ?
            AND part_tag.key = 'part' AND lifecycle_stage = 'active'"""
        return dict(self._select(query, run_id))

    def reopen(self, run_id: str) -> None:
        """Set a run's status to RUNNING."""
        with self._transaction(run_id) as database:
            database.execute("UPDATE runs SET status = 'RUNNING' WHERE run_uuid = ?", [run_id])

    def end(self, run_id: str, status: str, end_time: int | None = None) -> None:
        """Set a run's final status and its end time."""
        with self._transaction(run_id) as database:
            change = "UPDATE runs SET status = ?, end_time = ? WHERE run_uuid = ?"
            database.execute(change, [status, end_time or _now(), run_id])

    def log(
        self, run_id: str, points: Sequence[Point], params: dict[str, str], tags: dict[str, str]
    ) -> None:
        """Add metric points, parameters and tags to a run, in one transaction."""
        is_nan = False  # The caller leaves out the points that are not finite.
        rows = [
            (run_id, key, float(value), step, timestamp, is_nan)
            for key, value, step, timestamp in points
        ]
        with self._transaction(run_id):
            logged = dict(self._select("SELECT key, value FROM params WHERE run_uuid = ?", run_id))
            # MLflow forbids changing a parameter. So inserting a changed value is meant to fail.
            new_params = params.items() - logged.items()
            self._insert("params", *((run_id, key, value) for key, value in new_params))
            self._insert("metrics", *rows, clause="ON CONFLICT DO NOTHING")
            self._insert("latest_metrics", *rows, clause=_KEEP_THE_LATER_POINT)
            self._set_tags(run_id, tags)

    def log_dataset(self, run_id: str, dataset: Dataset) -> None:
        """Record that a run was trained on this data set, unless that is already recorded."""
        dataset_row = {
            "dataset_uuid": uuid4().hex,
            "experiment_id": self.id,
            "name": dataset.name,
            "digest": dataset.digest,
            "dataset_source_type": dataset.source_type,
            "dataset_source": dataset.source,
            "dataset_profile": dataset.profile,
            "dataset_schema": None,
        }
        with self._transaction(run_id):
            self._insert_dict("datasets", dataset_row, clause="ON CONFLICT DO NOTHING")
            # The data set may have been there already, with another ID.
            query = """SELECT dataset_uuid FROM datasets
                WHERE (experiment_id, name, digest) = (?, ?, ?)"""
            (found,) = self._select(query, self.id, dataset.name, dataset.digest)
            dataset_id = found[0]
            query = "SELECT 1 FROM inputs WHERE source_id = ? AND destination_id = ?"
            is_linked = bool(self._select(query, dataset_id, run_id))
            if not is_linked:
                link_id = self._link("DATASET", dataset_id, "RUN", run_id, step=0)
                self._insert("input_tags", (link_id, "mlflow.data.context", "training"))

    def upload(self, run_id: str, file: Path, folder: str) -> None:
        """Copy a file into `folder` among an MLflow run's artifacts (its attached files)."""
        target = self._artifact_folder(run_id) / folder
        target.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target / file.name)

    def log_model(
        self, run_id: str, decoder_path: Path, data: dict[str, Any], is_first_upload: bool
    ) -> None:
        """Log a decoder as an MLflow model. If that fails, the model's files are removed.

        `data` describes the decoder's input and classes. Unless `is_first_upload` is true, the
        run's unfinished models from interrupted uploads are deleted.
        """
        model_id, now = f"m-{uuid4().hex}", _now()
        folder = self._artifact_folder(f"models/{model_id}")
        model_row = {
            "model_id": model_id,
            "experiment_id": self.id,
            "source_run_id": run_id,
            "name": MODEL_NAME,
            "artifact_location": self._artifact_uri(f"models/{model_id}"),
            "status": _MODEL_IS_READY,
            "creation_timestamp_ms": now,
            "last_updated_timestamp_ms": now,
            "lifecycle_stage": "active",
            "model_type": None,
            "status_message": None,
        }
        try:
            write_model(decoder_path, data, folder, model_id, run_id)
            with self._transaction(run_id):
                if not is_first_upload:
                    self._delete_unfinished_models(run_id)
                self._insert_dict("logged_models", model_row)
                n_earlier_models = len(self._select(_OUTPUTS_OF_RUN, run_id))
                self._link("RUN_OUTPUT", run_id, "MODEL_OUTPUT", model_id, step=n_earlier_models)
        except Exception:
            this_models_folder = folder.parent  # `folder` is models/MODEL_ID/artifacts.
            shutil.rmtree(this_models_folder, ignore_errors=True)
            raise

    def close(self) -> None:
        """Close the file. The next call that needs it opens it again."""
        if self._connection:
            self._connection.close()
        self._connection = None

    def _delete_unfinished_models(self, run_id: str) -> None:
        """Mark as deleted the run's models whose upload by MLflow's client was interrupted.

        An upload's last step lists the model among the run's outputs. So a model that is not listed
        there is unfinished.
        """
        self._database().execute(
            f"""UPDATE logged_models SET lifecycle_stage = 'deleted'
            WHERE source_run_id = ? AND name = ? AND model_id NOT IN ({_OUTPUTS_OF_RUN})""",
            [run_id, MODEL_NAME, run_id],  # The third value is for a "?" in `_OUTPUTS_OF_RUN`.
        )

    def _artifact_uri(self, owner: str) -> str:
        """Return the address of the files of `owner`, which is a run's ID or `models/MODEL_ID`."""
        return f"{self.artifact_location.rstrip('/')}/{owner}/artifacts"

    def _artifact_folder(self, owner: str) -> Path:
        """Return the local folder for the files of `owner`: a run's ID, or `models/MODEL_ID`."""
        folder = store.local_folder(self._artifact_uri(owner))
        assert folder, "`find` has checked the location"
        return folder

    def _database(self) -> sqlite3.Connection:
        """Return the open connection. A `with` block around it is one transaction."""
        if self._connection is None:
            self._connection = _open(self.file)
        return self._connection

    @contextmanager
    def _transaction(self, run_id: str) -> Iterator[sqlite3.Connection]:
        """Open a transaction that changes a run. Raise LookupError if the run has been deleted."""
        if not self.has_run(run_id):
            raise LookupError(
                f"The MLflow run {run_id} has been deleted, so nothing more can be logged to it."
            )
        with self._database() as database:
            yield database

    def _select(self, query: str, *values: Any) -> list[Any]:
        """Return the rows of a query, with `values` in place of its question marks."""
        return self._database().execute(query, values).fetchall()

    def _insert(self, table: str, *rows: tuple[Any, ...], clause: str = "") -> None:
        """Insert rows whose values are in the order of `_COLUMNS`, and add `clause` to the SQL."""
        columns = _COLUMNS[table].split()
        names = ", ".join(columns)
        placeholders = ", ".join("?" for _ in columns)
        statement = f"INSERT INTO {table} ({names}) VALUES ({placeholders}) {clause}"
        self._database().executemany(statement, rows)

    def _insert_dict(self, table: str, row: dict[str, Any], clause: str = "") -> None:
        """Insert one row, given as a dict from column names to values.

        `clause` is added to the SQL statement. An example is "ON CONFLICT DO NOTHING".
        """
        self._insert(table, tuple(row[column] for column in _COLUMNS[table].split()), clause=clause)

    def _link(
        self, source_type: str, source_id: str, target_type: str, target_id: str, step: int
    ) -> str:
        """Link a data set to a run, or a run to a model, and return the ID of the link.

        MLflow keeps both kinds of link in its table `inputs`.
        """
        link_id = uuid4().hex
        self._insert("inputs", (link_id, source_type, source_id, target_type, target_id, step))
        return link_id

    def _set_tags(self, run_id: str, tags: dict[str, str]) -> None:
        """Add tags to a run, replacing earlier values."""
        rows = [(run_id, key, value[:_LONGEST_TAG]) for key, value in tags.items()]
        replace = "ON CONFLICT (key, run_uuid) DO UPDATE SET value = excluded.value"
        self._insert("tags", *rows, clause=replace)


def _has_known_columns(database: sqlite3.Connection) -> bool:
    """Return whether each table that this module writes has exactly the columns in `_COLUMNS`."""
    for table, known in _COLUMNS.items():
        columns = database.execute("SELECT name FROM pragma_table_info(?)", [table])
        if {column for (column,) in columns} != set(known.split()):
            return False
    return True


def _open(file: Path) -> sqlite3.Connection:
    """Connect to a SQLite file that exists. This never creates the file.

    The threads that log to MLflow never work at the same time, so they can share the connection.
    """
    address = f"{file.absolute().as_uri()}?mode=rw"
    database = sqlite3.connect(address, timeout=_BUSY_SECONDS, check_same_thread=False, uri=True)
    database.execute("PRAGMA foreign_keys = ON")
    return database


def _now() -> int:
    """Return the time in milliseconds since 1970, as MLflow stores it."""
    return round(time.time() * 1000)
