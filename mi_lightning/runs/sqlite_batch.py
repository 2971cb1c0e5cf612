"""Writes finished fits straight into MLflow's SQLite file, all in one transaction.

MLflow's client needs ten calls for each fit, which take longer than a classical fit does, and it
has no call for several runs. A test checks that both ways leave the same rows and files. Any other
store, and a file whose tables have other columns than those below, is left to the client.
"""

import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from shutil import copyfile, rmtree
from typing import Any
from uuid import uuid4

from mi_lightning.runs import store

_COLUMNS = {
    "runs": (
        *("run_uuid", "experiment_id", "name", "user_id", "status", "start_time", "end_time"),
        *("artifact_uri", "lifecycle_stage", "deleted_time"),
        *("source_type", "source_name", "source_version", "entry_point_name"),
    ),
    "tags": ("run_uuid", "key", "value"),
    "params": ("run_uuid", "key", "value"),
    "metrics": ("run_uuid", "key", "step", "timestamp", "value", "is_nan"),
    "latest_metrics": ("run_uuid", "key", "step", "timestamp", "value", "is_nan"),
    "logged_models": (
        *("model_id", "experiment_id", "source_run_id", "name", "artifact_location"),
        *("creation_timestamp_ms", "last_updated_timestamp_ms"),
        *("status", "lifecycle_stage", "model_type", "status_message"),
    ),
    "inputs": (
        *("input_uuid", "source_type", "source_id"),
        *("destination_type", "destination_id", "step"),
    ),
}
_MODEL_IS_READY = 2
_BUSY_SECONDS = 20  # MLflow waits as long for another writer


@dataclass(frozen=True)
class FinishedFit:
    """All that the child run of one fit holds.

    Args:
        name: The run's name.
        tags: Its tags, with the one that names its parent.
        params: Its parameters.
        points: Each finite metric's key, value, step, and milliseconds since the fit began.
        seconds: How long the fit took.
        write_model: Fills a folder with its logged model, given that, the model's ID and the run's.
    """

    name: str
    tags: dict[str, str]
    params: dict[str, str]
    points: list[tuple[str, float, int, int]]
    seconds: float
    write_model: Callable[[Path, str, str], None]


@dataclass(frozen=True)
class SqliteBatch:
    """One experiment in a SQLite file, with the folder of its artifacts as a URI and as a path."""

    file: Path
    experiment_id: str
    artifacts_uri: str
    artifacts: Path

    @classmethod
    def open(cls, tracking_uri: str, experiment: Any) -> "SqliteBatch | None":
        """For MLflow's `experiment`, or None if only the client can write to this store."""
        file, location = store.sqlite_file(tracking_uri), experiment.artifact_location
        artifacts = store.local_folder(location)
        if not file or not artifacts or "?" in tracking_uri:  # options may change how it is opened
            return None
        with closing(sqlite3.connect(file, timeout=_BUSY_SECONDS)) as database:
            for table, known in _COLUMNS.items():
                columns = database.execute("SELECT name FROM pragma_table_info(?)", [table])
                if {name for (name,) in columns} != set(known):
                    return None
        return cls(file, experiment.experiment_id, location.rstrip("/"), artifacts)

    def write(self, fits: Sequence[FinishedFit]) -> list[str]:
        """Add all of these fits or none, and return the IDs of their runs."""
        run_ids = [uuid4().hex for _ in fits]
        model_ids = [f"m-{uuid4().hex}" for _ in fits]
        folders = [self.artifacts / "models" / model_id for model_id in model_ids]
        try:
            # The files come first, so that no model is ever listed without them.
            for fit, folder, model_id, run_id in zip(
                fits, folders, model_ids, run_ids, strict=True
            ):
                fit.write_model(folder / "artifacts", model_id, run_id)
            with closing(sqlite3.connect(self.file, timeout=_BUSY_SECONDS)) as database, database:
                database.execute("PRAGMA foreign_keys = ON")
                for fit, model_id, run_id in zip(fits, model_ids, run_ids, strict=True):
                    now = round(time.time() * 1000)
                    self._insert_run(database, fit, run_id, now)
                    self._insert_model(database, model_id, run_id, now)
        except Exception:
            for folder in folders:
                rmtree(folder, ignore_errors=True)
            raise
        return run_ids

    def copy_file(self, run_id: str, file: Path, folder: str) -> None:
        """As the client's `log_artifact`, which takes ten times as long."""
        target = self.artifacts / run_id / "artifacts" / folder
        target.mkdir(parents=True, exist_ok=True)
        copyfile(file, target / file.name)

    def _insert_run(
        self, database: sqlite3.Connection, fit: FinishedFit, run_id: str, now: int
    ) -> None:
        run = (
            *(run_id, self.experiment_id, fit.name, fit.tags.get("mlflow.user", "unknown")),
            *("FINISHED", now, now + round(1000 * fit.seconds)),
            *(f"{self.artifacts_uri}/{run_id}/artifacts", "active", None, "UNKNOWN", "", "", ""),
        )
        _insert(database, "runs", [run])
        tags = fit.tags | {"mlflow.runName": fit.name}
        _insert(database, "tags", [(run_id, *tag) for tag in tags.items()])
        _insert(database, "params", [(run_id, *param) for param in fit.params.items()])
        points = sorted({(key, step, now + at, value) for key, value, step, at in fit.points})
        latest = {point[0]: point for point in points}
        _insert(database, "metrics", [(run_id, *point, False) for point in points])
        _insert(database, "latest_metrics", [(run_id, *point, False) for point in latest.values()])

    def _insert_model(
        self, database: sqlite3.Connection, model_id: str, run_id: str, now: int
    ) -> None:
        location = f"{self.artifacts_uri}/models/{model_id}/artifacts"
        model = (
            *(model_id, self.experiment_id, run_id, "decoder", location, now, now),
            *(_MODEL_IS_READY, "active", None, None),
        )
        _insert(database, "logged_models", [model])
        output = uuid4().hex, "RUN_OUTPUT", run_id, "MODEL_OUTPUT", model_id, 0
        _insert(database, "inputs", [output])


def _insert(database: sqlite3.Connection, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
    names = ", ".join(f'"{name}"' for name in _COLUMNS[table])
    places = ", ".join("?" for _ in _COLUMNS[table])
    database.executemany(f"INSERT INTO {table} ({names}) VALUES ({places})", rows)
