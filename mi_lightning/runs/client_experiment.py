"""What the tracker does to an MLflow experiment, through MLflow's client. It suits any store."""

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
    id: str
    start_time: int  # in milliseconds
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)  # the latest of each


class Dataset(NamedTuple):
    """As MLflow describes one. `source` and `profile` are JSON."""

    name: str
    digest: str
    source_type: str
    source: str
    profile: str


class ClientExperiment:
    """The experiment `name` in the store at `uri`. Both are created if need be."""

    def __init__(self, uri: str, name: str) -> None:
        self.client = store.connect(uri)
        self.id = store.experiment_id(self.client, name)

    @property
    def artifact_location(self) -> str:
        return self.client.get_experiment(self.id).artifact_location

    def create_run(self, name: str, tags: dict[str, str]) -> StoredRun:
        info = self.client.create_run(self.id, tags=tags, run_name=name).info
        return StoredRun(info.run_id, info.start_time)

    def get_run(self, run_id: str) -> StoredRun:
        run = self.client.get_run(run_id)
        return StoredRun(run_id, run.info.start_time, run.data.params, run.data.metrics)

    def has_run(self, run_id: str) -> bool:
        """Whether it is there, and not deleted."""
        from mlflow.exceptions import MlflowException

        try:
            return self.client.get_run(run_id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False

    def children(self, run_id: str) -> dict[str, str]:
        """The IDs of a run's children, by their tag `part`."""
        query = f"tags.mlflow.parentRunId = '{run_id}'"
        found = store.pages(self.client.search_runs, [self.id], query)
        return {run.data.tags["part"]: run.info.run_id for run in found if "part" in run.data.tags}

    def reopen(self, run_id: str) -> None:
        self.client.update_run(run_id, "RUNNING")

    def end(self, run_id: str, status: str, at: int | None = None) -> None:
        """`at` is in milliseconds, and by default now."""
        self.client.set_terminated(run_id, status, at)

    def log(
        self, run_id: str, points: Sequence[Point], params: dict[str, str], tags: dict[str, str]
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        self.client.log_batch(
            run_id,
            [Metric(key, value, at, step) for key, value, step, at in points],
            [Param(*item) for item in params.items()],
            [RunTag(*item) for item in tags.items()],
        )

    def log_dataset(self, run_id: str, dataset: Dataset) -> None:
        from mlflow import entities

        described = entities.Dataset(**dataset._asdict())
        use = entities.InputTag("mlflow.data.context", "training")
        self.client.log_inputs(run_id, [entities.DatasetInput(described, [use])])

    def upload(self, run_id: str, file: Path, folder: str) -> None:
        """`folder` is among the run's artifacts, or empty for their top."""
        self.client.log_artifact(run_id, str(file), folder or None)

    def log_model(
        self, run_id: str, decoder_path: Path, data: dict[str, Any], is_first: bool
    ) -> None:
        """Log a decoder as the run's output. `is_first` says that none has been tried before."""
        from mlflow.entities import LoggedModelOutput

        earlier = set() if is_first else self._keep_finished_models(run_id)
        model_id = self.client.create_logged_model(self.id, MODEL_NAME, run_id).model_id
        try:
            with tempfile.TemporaryDirectory() as folder:
                write_model(decoder_path, data, Path(folder), model_id, run_id)
                self.client.log_model_artifacts(model_id, folder)
            self.client.finalize_logged_model(model_id, "READY")
            # A fit with more epochs logs again, and `runs:/ID/decoder` means the highest step.
            self.client.log_outputs(run_id, [LoggedModelOutput(model_id, len(earlier))])
        except Exception:
            with suppress(Exception):  # or each attempt would leave an empty model in the list
                self.client.delete_logged_model(model_id)
            raise

    def close(self) -> None:
        """MLflow looks after its client's connections."""

    def _keep_finished_models(self, run_id: str) -> set[str]:
        """A kill can leave a model that is no output of its run, and `register_model` fails on
        that. Delete those, and return the IDs of the outputs."""
        outputs = self.client.get_run(run_id).outputs
        finished = {output.model_id for output in outputs.model_outputs} if outputs else set()
        query = f"source_run_id = '{run_id}' AND name = '{MODEL_NAME}'"
        for model in self.client.search_logged_models([self.id], query):
            if model.model_id not in finished:
                self.client.delete_logged_model(model.model_id)
        return finished
