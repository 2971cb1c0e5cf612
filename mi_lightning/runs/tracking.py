"""Copies a run folder into MLflow: a parent run, and a child for each fit or sweep trial.

Only the process that owns the folder talks to the store, and it only repeats what is on disk. So
workers never contend for it, and what an outage loses can be logged afterwards.
"""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import isfinite
from typing import Any

from mi_lightning.config.compose import shareable
from mi_lightning.config.schema import Config
from mi_lightning.errors import without_password
from mi_lightning.runs import store
from mi_lightning.runs.fits import Fit
from mi_lightning.runs.folder import CONTENTS, Run
from mi_lightning.runs.logged_model import log_model
from mi_lightning.runs.params import flatten
from mi_lightning.runs.tables import read_json, write_json

log = logging.getLogger(__name__)
PARENT = ""
Metrics = Iterable[tuple[str, float, int]]  # key, value and step


class Tracker:
    def __init__(self, run: Run, config: Config) -> None:
        self.run, self.config, self.is_offline = run, config, False
        self._file = run.run_dir / "mlflow.json"
        self.state = read_json(self._file) if self._file.exists() else {}
        self.tags = {key: str(config.defaults[key]) for key in ("model", "data", "protocol")} | {
            "simulated": str(config.data.source == "simulated").lower(),
            "transductive": str(config.transductive).lower(),
            **run.about["tags"],
        }
        with self.tolerant():
            self._connect()

    def reconnect(self) -> None:
        if self.is_offline:
            with self.tolerant():
                self._connect()

    def _connect(self) -> None:
        # A run that is resumed from another working folder keeps its store.
        earlier = store.sqlite_file(self.state.get("uri", ""))
        default = self.state["uri"] if earlier and earlier.exists() else "runs"
        self.client = store.connect(store.tracking_uri(self.config.tracking.uri, default))
        place = {
            "uri": without_password(self.client.tracking_uri),
            "experiment_id": store.experiment_id(self.client, self.config.tracking.experiment),
        }
        if self.state.items() >= place.items() and self._parent_exists():
            # MLflow takes no more for a child that was deleted there, so its fit gets a new one.
            runs = self.state["runs"] = {PARENT: self.run_id} | self._children()
            epochs = self.state["epochs"].items()
            self.state["epochs"] = {k: n for k, n in epochs if k.rpartition("/")[0] in runs}
        else:
            self.state = place | {"runs": {}, "epochs": {}, "done": []}
        unfinished = {fit.name for fit in self.run.fits if not fit.is_done}  # given more epochs
        self.state["done"] = [name for name in self.state["done"] if name not in unfinished]
        about = self.run.about
        tags = {
            "kind": about["command"],
            "run_dir": str(self.run.run_dir),
            "version": about["versions"],
        }
        tags["data.digest"] = about["data"]["digest"]
        self._open(PARENT, self.run.name, flatten(shareable(self.config)), flatten(tags))
        self.client.update_run(self.run_id, "RUNNING")
        self._save()
        self.is_offline = False

    @property
    def run_id(self) -> str:
        return self.state["runs"][PARENT]

    @contextmanager
    def tolerant(self) -> Iterator[None]:
        """Training outlives the store."""
        try:
            yield
        except Exception as error:
            if not self.is_offline:
                reason = without_password(str(error))[:200]
                log.warning(
                    f"MLflow is not answering ({reason}). Results still go to the run folder."
                )
            self.is_offline = True

    def sync(self, fits: Iterable[Fit]) -> None:
        """Log what is new in these fits' folders."""
        for fit in fits:
            if not self.is_offline and fit.name not in self.state["done"] and fit.path.exists():
                with self.tolerant():
                    self._sync_fit(fit)

    def child(
        self, name: str, params: dict[str, Any], metrics: Metrics, tags: dict[str, str], status: str
    ) -> None:
        """Log a finished sweep trial."""
        if not self.is_offline and name not in self.state["done"]:
            with self.tolerant():
                self._open(name, name, flatten(params), tags)
                self._close(name, metrics, status)

    def finish(self, status: str) -> None:
        """Try the store once more, whatever happened before."""
        self.reconnect()
        self.sync(self.run.fits)
        if not self.is_offline:
            with self.tolerant():
                self._finish(status)
        if self.is_offline:
            log.warning(f"To log this run to MLflow later: {self.run.resume_command}")

    def _finish(self, status: str) -> None:
        for name, run_id in self.state["runs"].items():
            if name != PARENT and name not in self.state["done"]:
                self.client.set_terminated(run_id, "KILLED" if status == "KILLED" else "FAILED")
        for path in (self.run.run_dir / name for name in CONTENTS):
            if path.is_dir():
                self.client.log_artifacts(self.run_id, str(path), path.name)
            elif path.exists():
                self.client.log_artifact(self.run_id, str(path))
        if status == "FINISHED":
            self._log_summary(self.run.summary)
        self.client.set_terminated(self.run_id, status)

    def _log_summary(self, summary: dict[str, Any]) -> None:
        metrics = []  # accuracy first, which is the one that Compare then plots
        for name, metric in summary["metrics"].items():
            metrics += [(name, metric["mean"]), (f"{name}_std", metric["std"])]
        metrics += [(f"cost/{key}", value) for key, value in summary["cost"].items()]
        tags = flatten({"selection": summary["selection"], "transductive": summary["transductive"]})
        self._log(PARENT, [(key, value, 0) for key, value in metrics], tags=tags)

    def _sync_fit(self, fit: Fit) -> None:
        is_done = fit.is_done  # asked first: a fit that ends meanwhile has epochs yet to be read
        own = {"fold": fit.fold, "seed": str(fit.seed)}
        self._open(fit.name, f"{self.run.name} / {fit.name}", own, {"kind": "fit", **own})
        for member, rows in fit.histories().items():
            key, prefix = f"{fit.name}/{member}", f"{member}/" if member else ""
            new = rows[self.state["epochs"].get(key, 0) :]
            points = [
                (prefix + k, v, int(r["epoch"]))
                for r in new
                for k, v in r.items()
                if k not in ("epoch", "seconds")
            ]
            if new:
                self.client.update_run(self.state["runs"][fit.name], "RUNNING")
                self._log(fit.name, points)
                self.state["epochs"][key] = len(rows)
        if is_done:
            scores = [(f"test/{name}", value, 0) for name, value in fit.result()["metrics"].items()]
            place = self.state["experiment_id"], self.state["runs"][fit.name]
            log_model(
                self.client,
                *place,
                fit.decoder_path,
                self.run.about["data"] | fit.result()["input"],
            )
            self._close(fit.name, scores, "FINISHED")
        else:
            self._save()

    def _open(self, key: str, name: str, params: dict[str, str], tags: dict[str, str]) -> None:
        if key not in self.state["runs"]:
            tags = (
                self.tags
                | tags
                | ({"mlflow.parentRunId": self.run_id, "part": key} if key != PARENT else {})
            )
            run = self.client.create_run(
                self.state["experiment_id"], tags=tags, run_name=name[:250]
            )
            self.state["runs"][key] = run.info.run_id
            self._save()
            self._log(key, params=params)
        elif key == PARENT:
            # A logged parameter cannot change, so what a resume changed becomes a tag.
            logged = self.client.get_run(self.run_id).data.params
            changed = {f"resumed.{k}": v for k, v in params.items() if logged.get(k, v) != v}
            self._log(
                key, params={k: v for k, v in params.items() if k not in logged}, tags=changed
            )

    def _close(self, key: str, metrics: Metrics, status: str) -> None:
        self._log(key, metrics)
        self.client.set_terminated(self.state["runs"][key], status)
        self.state["done"].append(key)
        self._save()

    def _log(
        self,
        key: str,
        metrics: Metrics = (),
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = round(time.time() * 1000)
        self.client.log_batch(
            self.state["runs"][key],
            [Metric(k, v, now, step) for k, v, step in metrics if v is not None and isfinite(v)],
            [Param(*item) for item in (params or {}).items()],
            [RunTag(*item) for item in (tags or {}).items()],
        )

    def _parent_exists(self) -> bool:
        from mlflow.exceptions import MlflowException

        if PARENT not in self.state["runs"]:
            return False
        try:
            return self.client.get_run(self.run_id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False

    def _children(self) -> dict[str, str]:
        """The store may have one that a kill or a full disk kept out of the folder's record."""
        query = f"tags.mlflow.parentRunId = '{self.run_id}'"
        found = store.pages(self.client.search_runs, [self.state["experiment_id"]], query)
        return {run.data.tags["part"]: run.info.run_id for run in found if "part" in run.data.tags}

    def _save(self) -> None:
        write_json(self.state, self._file)
