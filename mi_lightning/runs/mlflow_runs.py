"""Logs one training run to MLflow, and records in `mlflow.json` what has been logged so far.

The `Tracker` decides what to write and when. The methods here raise if the store fails.
"""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import Any

from mi_lightning.errors import without_password
from mi_lightning.runs.client_experiment import ClientExperiment, Point, StoredRun
from mi_lightning.runs.fit_folder import History
from mi_lightning.runs.mlflow_metrics import curve_points
from mi_lightning.runs.sqlite_experiment import SqliteExperiment
from mi_lightning.runs.tables import read_json, write_json

Experiment = ClientExperiment | SqliteExperiment
PARENT = ""  # the key of the parent run
_LONGEST_RUN_NAME = 250  # characters that MLflow's database holds


class MlflowRuns:
    """The MLflow entries of one training run: a parent run, and its child runs.

    There is a child for each fit (one fold with one seed) and for each hyperparameter search trial.

    Each MLflow run is known by a key: `PARENT`, a fit's name, or a search trial's name.

    Args:
        run_dir: The training run's folder.

    Attributes:
        experiment: The experiment that holds the runs. `connect` sets it.
        state: The contents of `mlflow.json`, which are empty at first. `uri` and `experiment_id`
            say where the MLflow runs are, and `runs` has their IDs by key. `epochs` counts the
            logged epochs of each learning curve. `done` lists the fully logged child runs.
    """

    experiment: Experiment

    def __init__(self, run_dir: Path) -> None:
        """Read the run folder's record of what was logged to MLflow before, if it has one."""
        self._file = run_dir / "mlflow.json"
        self.state: dict[str, Any] = read_json(self._file) if self._file.exists() else {}
        # These three caches save queries to MLflow.
        self._just_created: dict[str, StoredRun] = {}
        self._start_time_by_id: dict[str, int] = {}
        self._new_runs_without_model: set[str] = set()

    @property
    def ids(self) -> dict[str, str]:
        """MLflow's ID of each MLflow run, by our key for that run, such as a fold's name."""
        return self.state.get("runs", {})

    @property
    def done(self) -> list[str]:
        """Our keys for the MLflow child runs that are completely logged."""
        return self.state["done"]

    def connect(self, experiment: Experiment, uri: str) -> bool:
        """Use this MLflow experiment from now on, and check which MLflow runs still exist in it.

        `self.state` is our local note of what was logged before, from the file `mlflow.json`.
        `self.ids` reads its entry "runs". If MLflow no longer has the parent run, the note starts
        again empty. A child run that was deleted in MLflow is removed from the note, because it
        cannot be logged to. A new child run later takes its place.

        Args:
            experiment: The open experiment.
            uri: The address of the MLflow database or server that has the experiment.

        Returns:
            Whether MLflow still has all the runs that the note listed.
        """
        self.experiment = experiment
        noted_ids = dict(self.ids)
        location = {"uri": without_password(uri), "experiment_id": experiment.id}
        is_same_location = all(self.state.get(key) == value for key, value in location.items())
        if is_same_location and PARENT in noted_ids and experiment.has_run(noted_ids[PARENT]):
            parent_id = noted_ids[PARENT]
            existing_ids = {PARENT: parent_id} | experiment.children(parent_id)
            self.state["runs"] = existing_ids
            self._forget_epochs_of_deleted_runs()
        else:
            existing_ids = {}
            self.state = location | {"runs": {}, "epochs": {}, "done": []}
        return all(existing_ids.get(key) == run_id for key, run_id in noted_ids.items())

    def _forget_epochs_of_deleted_runs(self) -> None:
        """Forget how many epochs of learning curves were logged to MLflow runs that are now gone.

        The counts are stored by names such as "subject-1 seed 0/member-1". The part before the last
        slash identifies the MLflow run.
        """
        self.state["epochs"] = {
            curve: n_logged
            for curve, n_logged in self.state["epochs"].items()
            if curve.rpartition("/")[0] in self.ids
        }

    def ping(self) -> None:
        """Raise an error unless MLflow's database or server answers."""
        self.experiment.get_run(self.ids[PARENT])

    def find_children(self) -> None:
        """Record the child runs that exist in MLflow but are missing from our list of runs.

        That happens if MLflow created a run, but its reply was lost.
        """
        self.state["runs"] |= self.experiment.children(self.ids[PARENT])

    def create(self, key: str, name: str, tags: dict[str, str]) -> None:
        """Create an MLflow run, and record its ID under `key`, by which other methods find it.

        The key `PARENT` creates the main run. Any other key creates a child of the main run.
        """
        if key != PARENT:
            tags = tags | {"mlflow.parentRunId": self.ids[PARENT], "part": key}
        created = self.experiment.create_run(name[:_LONGEST_RUN_NAME], tags)
        self.state["runs"][key] = created.id
        self._just_created[key] = created
        self._start_time_by_id[created.id] = created.start_time
        self._new_runs_without_model.add(key)
        self.save()

    def reopen(self, key: str) -> None:
        """Set the status of the MLflow run `key` to RUNNING."""
        self.experiment.reopen(self.ids[key])

    def end(self, key: str, status: str, seconds: float | None = None) -> None:
        """Give an MLflow run its final status.

        Args:
            key: The key with which the run was created.
            status: FINISHED, FAILED or KILLED.
            seconds: How long its work took. By default the run ends now. A child run is logged some
                time after its work, so the current time would make its duration wrong.
        """
        end_time = self.start_time(key) + round(1000 * seconds) if seconds else None
        self.experiment.end(self.ids[key], status, end_time)

    def log(
        self,
        key: str,
        points: Iterable[Point] = (),
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        """Log metrics, parameters and tags to the MLflow run `key`.

        Each of `points` is (metric's name, value, position on the x axis, time in milliseconds).
        A point is left out if its value is None, NaN or infinite.
        """
        finite = [point for point in points if point[1] is not None and isfinite(point[1])]
        self.experiment.log(self.ids[key], finite, params or {}, tags or {})

    def log_scores(self, key: str, scores: dict[str, float]) -> None:
        """Log each score as a single point, unless the MLflow run `key` already has that value."""
        logged = self._stored(key).metrics
        now = round(time.time() * 1000)
        new = {name: value for name, value in scores.items() if logged.get(name) != value}
        self.log(key, [(name, value, 0, now) for name, value in new.items()])

    def log_params_or_tags(self, key: str, params: dict[str, str]) -> None:
        """Log new parameters. For a parameter with a changed value, set the tag `resumed.NAME`.

        MLflow does not let a logged parameter change, but `--resume` may change a setting. `key`
        says which MLflow run to log to.
        """
        logged = self._stored(key).params
        new, changed = {}, {}
        for name, value in params.items():
            if name not in logged:
                new[name] = value
            elif logged[name] != value:
                changed[f"resumed.{name}"] = value
        self.log(key, params=new, tags=changed)

    def log_curves(
        self, key: str, histories: Mapping[str, History], prefix: str = "", reopen: bool = False
    ) -> None:
        """Log the learning curves of the epochs that are not yet in the MLflow run.

        Args:
            key: The key with which the MLflow run was created.
            histories: The scores of each epoch, by the ensemble member's name. Without an ensemble,
                the only name is "".
            prefix: The text to put before each metric's name.
            reopen: Whether new epochs set the run's status to RUNNING.
        """
        for member, history in histories.items():
            curve = f"{key}/{member}"
            n_logged = self.state["epochs"].get(curve, 0)
            if len(history) <= n_logged:
                continue
            if reopen:
                self.reopen(key)
            member_prefix = f"{prefix}{member}/" if member else prefix
            self.log(key, curve_points(history, member_prefix, self.start_time(key), n_logged))
            self.state["epochs"][curve] = len(history)
            self.save()

    def log_model(self, key: str, decoder_path: Path, data: dict[str, Any]) -> None:
        """Log a decoder as the model of the MLflow run `key`.

        `data` has the decoder's `channels`, `classes`, `sfreq`, `tmin` and `n_times`.
        """
        # An interrupted upload leaves an unfinished model, which the next upload deletes. That slow
        # clean-up is skipped if this process created the run and has not tried an upload yet.
        is_first_upload = key in self._new_runs_without_model
        self._new_runs_without_model.discard(key)
        self.experiment.log_model(self.ids[key], decoder_path, data, is_first_upload)

    def mark_done(self, key: str) -> None:
        """Record that the MLflow child run `key` is completely logged."""
        self.done.append(key)
        with suppress(OSError):  # If the disk is full, a resume logs this child again.
            self.save()

    def mark_not_done(self, keys: set[str]) -> None:
        """Let these MLflow child runs be logged again, for example after more training epochs."""
        self.state["done"] = [key for key in self.done if key not in keys]

    def start_time(self, key: str) -> int:
        """Return when a run was created, in milliseconds since 1970."""
        run_id = self.ids[key]
        if run_id not in self._start_time_by_id:
            self._start_time_by_id[run_id] = self.experiment.get_run(run_id).start_time
        return self._start_time_by_id[run_id]

    def save(self) -> None:
        """Write to `mlflow.json` which MLflow runs exist, and what has been logged to them."""
        write_json(self.state, self._file)

    def _stored(self, key: str) -> StoredRun:
        """Return the parameters and metrics that MLflow has for a run.

        The first call for a newly created run does not query MLflow, because that run is empty.
        """
        return self._just_created.pop(key, None) or self.experiment.get_run(self.ids[key])
