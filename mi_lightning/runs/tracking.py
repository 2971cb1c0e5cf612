"""Copies a run folder into MLflow: a parent run, and a child for each fit or sweep trial.

Only the process that owns the folder talks to the store, and it only repeats what is on disk. So
workers never contend for it, and what an outage loses can be logged afterwards.
"""

import json
import logging
import re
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
from mi_lightning.runs.folder import Run
from mi_lightning.runs.logged_model import log_model
from mi_lightning.runs.tables import read_json, write_json

log = logging.getLogger(__name__)
MAX_VALUE = 6000  # MLflow's limit; a longer value continues under `key.part2` and so on
PARENT = ""
Metrics = Iterable[tuple[str, float, int]]  # key, value and step


class Tracker:
    def __init__(self, run: Run, config: Config, client: Any) -> None:
        self.run, self.config, self.client = run, config, client
        self.is_offline = False
        uri = without_password(client.tracking_uri)
        self._file = run.run_dir / "mlflow.json"
        state = read_json(self._file) if self._file.exists() else {}
        experiment = store.experiment_id(client, config.tracking.experiment)
        same_place = [state.get("uri"), state.get("experiment_id")] == [uri, experiment]
        if same_place and self._exists(state):
            state["runs"] |= self._children(state)
        else:
            state = {"uri": uri, "experiment_id": experiment, "runs": {}, "epochs": {}, "done": []}
        unfinished = {fit.name for fit in run.fits if not fit.is_done}  # maybe given more epochs
        self.state = state | {"done": [name for name in state["done"] if name not in unfinished]}
        self.tags = {key: str(config.defaults[key]) for key in ("model", "data", "protocol")} | {
            "simulated": str(config.data.source == "simulated").lower(),
            "transductive": str(config.transductive).lower(),
            **run.about["tags"],
        }
        self.params = flatten(shareable(config))
        about = {"data.digest": run.about["data"]["digest"], "run_dir": str(run.run_dir)}
        tags = {
            "kind": run.about["command"],
            **about,
            **flatten({"version": run.about["versions"]}),
        }
        with self.tolerant():
            self._open(PARENT, run.name, self.params, tags)
            self.client.update_run(self.run_id, "RUNNING")
            self._save()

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
        self.is_offline = False
        with self.tolerant():
            self._open(PARENT, self.run.name, self.params, {})
            self.sync(self.run.fits)
            for name, run_id in self.state["runs"].items():
                if name != PARENT and name not in self.state["done"]:
                    self.client.set_terminated(run_id, "KILLED" if status == "KILLED" else "FAILED")
            for path in self.run.run_dir.iterdir():
                if path.name not in ("pretraining", "slurm") and not path.name.startswith("."):
                    upload = (
                        self.client.log_artifacts if path.is_dir() else self.client.log_artifact
                    )
                    upload(self.run_id, str(path), path.name if path.is_dir() else None)
            if status == "FINISHED":
                self._log_summary(self.run.summary)
            self.client.set_terminated(self.run_id, status)
        if self.is_offline:
            log.warning(f"To log this run to MLflow later: {self.run.resume_command}")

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
            log_model(self.client, *place, fit.decoder_path, self.run.about["data"])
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

    def _exists(self, state: dict[str, Any]) -> bool:
        from mlflow.exceptions import MlflowException

        try:
            return self.client.get_run(state["runs"][PARENT]).info.lifecycle_stage == "active"
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False

    def _children(self, state: dict[str, Any]) -> dict[str, str]:
        """The store may have one that a kill or a full disk kept out of the folder's record."""
        query = f"tags.mlflow.parentRunId = '{state['runs'][PARENT]}'"
        found = store.pages(self.client.search_runs, [state["experiment_id"]], query)
        return {run.data.tags["part"]: run.info.run_id for run in found if "part" in run.data.tags}

    def _save(self) -> None:
        write_json(self.state, self._file)


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Dotted keys that MLflow accepts, with values as text."""
    flat = {}
    for name, value in values.items():
        key = prefix + re.sub(r"[^\w. -]", lambda odd: f"_{ord(odd[0]):x}", str(name))[:80]
        if isinstance(value, dict) and value and key not in ("data.events", "sweep.space"):
            flat |= flatten(value, f"{key}.")
            continue
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for part, start in enumerate(range(0, len(text) or 1, MAX_VALUE), 1):
            flat[f"{key}.part{part}" if start else key] = text[start : start + MAX_VALUE]
    return flat
