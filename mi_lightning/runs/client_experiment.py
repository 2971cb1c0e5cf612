"""Reads and writes an MLflow experiment through MLflow's client, in any database or server.

`SqliteExperiment` has the same methods, and is faster for a local store.
"""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mi_lightning.runs import store
from mi_lightning.runs.logged_model import MODEL_NAME, write_model

Point = tuple[str, float, int, int]  # key, value, step and time in milliseconds


@dataclass(frozen=True)
class StoredRun:
    """What MLflow's database or server has saved about one MLflow run.

    Attributes:
        id: MLflow's ID of the run.
        start_time: When the run was created, in milliseconds since 1970.
        params: Its logged parameters.
        metrics: The latest value of each of its metrics.
    """

    id: str
    start_time: int
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)


class Dataset(NamedTuple):
    """A data set as MLflow records it.

    Attributes:
        name: The name that the UI shows.
        digest: A short hash of the data.
        source_type: `local` for data with a path, or else `code`.
        source: Where the data is, as JSON.
        profile: Its classes, channels and sizes, as JSON.
    """

    name: str
    digest: str
    source_type: str
    source: str
    profile: str


class ClientExperiment:
    """One MLflow experiment, reached through MLflow's client.

    Args:
        uri: The store's address. A local store is created if it does not exist.
        name: The experiment's name. The experiment is created if it does not exist.
    """

    def __init__(self, uri: str, name: str) -> None:
        self.client = store.connect(uri)
        self.id = store.experiment_id(self.client, name)

    @property
    def artifact_location(self) -> str:
        """The address of the folder that holds the experiment's files."""
        return self.client.get_experiment(self.id).artifact_location

    def create_run(self, name: str, tags: dict[str, str]) -> StoredRun:
        """Create an MLflow run with this name and these tags, and return its ID and start time."""
        info = self.client.create_run(self.id, tags=tags, run_name=name).info
        return StoredRun(info.run_id, info.start_time)

    def get_run(self, run_id: str) -> StoredRun:
        """Return an MLflow run's start time, parameters and latest metrics."""
        run = self.client.get_run(run_id)
        return StoredRun(run_id, run.info.start_time, run.data.params, run.data.metrics)

    def has_run(self, run_id: str) -> bool:
        """Return whether the MLflow run exists and has not been deleted."""
        from mlflow.exceptions import MlflowException

        try:
            return self.client.get_run(run_id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False

    def children(self, run_id: str) -> dict[str, str]:
        """Return the IDs of an MLflow run's child runs, by the value of their tag `part`.

        That tag says which training or search trial the child run records.
        """
        query = f"tags.mlflow.parentRunId = '{run_id}'"
        found = store.all_search_results(self.client.search_runs, [self.id], query)
        return {run.data.tags["part"]: run.info.run_id for run in found if "part" in run.data.tags}

    def reopen(self, run_id: str) -> None:
        """Set an MLflow run's status to RUNNING."""
        self.client.update_run(run_id, "RUNNING")

    def end(self, run_id: str, status: str, end_time: int | None = None) -> None:
        """Set an MLflow run's final status. `end_time` is in ms since 1970, by default now."""
        self.client.set_terminated(run_id, status, end_time)

    def log(
        self, run_id: str, points: Sequence[Point], params: dict[str, str], tags: dict[str, str]
    ) -> None:
        """Add metric points, parameters and tags to an MLflow run.

        A point is one value of a metric at one point on MLflow's `step` axis. A point that is
        already logged is ignored. A tag's new value replaces its old value, but a new value for a
        logged parameter is an error.
        """
        from mlflow.entities import Metric, Param, RunTag

        self.client.log_batch(
            run_id,
            [Metric(key, value, timestamp, step) for key, value, step, timestamp in points],
            [Param(*item) for item in params.items()],
            [RunTag(*item) for item in tags.items()],
        )

    def log_dataset(self, run_id: str, dataset: Dataset) -> None:
        """Record in an MLflow run that its model was trained on this data set."""
        from mlflow import entities

        entity = entities.Dataset(**dataset._asdict())
        context = entities.InputTag("mlflow.data.context", "training")
        self.client.log_inputs(run_id, [entities.DatasetInput(entity, [context])])

    def upload(self, run_id: str, file: Path, folder: str) -> None:
        """Copy a file into `folder` of an MLflow run's artifacts ("" means the top level)."""
        self.client.log_artifact(run_id, str(file), folder or None)

    def log_model(
        self, run_id: str, decoder_path: Path, data: dict[str, Any], is_first_upload: bool
    ) -> None:
        """Log a decoder as an MLflow model, and make it an output of an MLflow run.

        Args:
            run_id: The MLflow run that trained the decoder.
            decoder_path: The decoder's file.
            data: The decoder's `channels`, `classes`, `sfreq`, `tmin` and `n_times`.
            is_first_upload: True if no model upload has begun for this run before. Otherwise
                unfinished models from earlier uploads are deleted first.
        """
        from mlflow.entities import LoggedModelOutput

        n_earlier_models = 0
        if not is_first_upload:
            finished = self._finished_models(run_id)
            self._delete_models(run_id, keep=finished)
            n_earlier_models = len(finished)
        model_id = self.client.create_logged_model(self.id, MODEL_NAME, run_id).model_id
        try:
            with tempfile.TemporaryDirectory() as folder:
                write_model(decoder_path, data, Path(folder), model_id, run_id)
                self.client.log_model_artifacts(model_id, folder)
            self.client.finalize_logged_model(model_id, "READY")
            # If training is resumed with more epochs, the run gets a second model. MLflow takes the
            # model with the highest `step` number as the run's current one.
            output = LoggedModelOutput(model_id, step=n_earlier_models)
            self.client.log_outputs(run_id, [output])
        except Exception:
            # Without this, each failed attempt would leave an empty model in MLflow's list.
            with suppress(Exception):
                self.client.delete_logged_model(model_id)
            raise

    def close(self) -> None:
        """Do nothing, because MLflow manages its client's connections."""

    def _finished_models(self, run_id: str) -> set[str]:
        """Return the IDs of the models that were completely uploaded to this MLflow run.

        MLflow lists only those models as the run's outputs.
        """
        outputs = self.client.get_run(run_id).outputs
        return {output.model_id for output in outputs.model_outputs} if outputs else set()

    def _delete_models(self, run_id: str, keep: set[str]) -> None:
        """Delete the decoders logged to an MLflow run, except those with the IDs in `keep`.

        An interrupted upload leaves an unfinished model, on which `mlflow.register_model` fails.
        """
        query = f"source_run_id = '{run_id}' AND name = '{MODEL_NAME}'"
        for model in self.client.search_logged_models([self.id], query):
            if model.model_id not in keep:
                self.client.delete_logged_model(model.model_id)
