"""Copies a run folder into MLflow: a parent run, and a child for each fit or sweep trial.

Only the process that owns the folder talks to the store, and it only repeats what is on disk. So
workers never contend for it, and what an outage loses can be logged afterwards.
"""

import json
import logging
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from getpass import getuser
from math import isfinite
from pathlib import Path
from typing import Any

from mi_lightning.config.compose import shareable
from mi_lightning.config.data import data_name
from mi_lightning.config.schema import Config
from mi_lightning.errors import without_password
from mi_lightning.runs import store
from mi_lightning.runs.client_experiment import ClientExperiment, Dataset, Point, StoredRun
from mi_lightning.runs.fold_folder import FitFolder, History
from mi_lightning.runs.folder import CONTENTS, Run
from mi_lightning.runs.mlflow_metrics import curve_points, mean_histories, subject_metrics
from mi_lightning.runs.mlflow_names import fit_name, parent_name, search_trial_name
from mi_lightning.runs.params import flatten
from mi_lightning.runs.retries import PATIENCE_SECONDS, Attempts
from mi_lightning.runs.sqlite_experiment import SqliteExperiment
from mi_lightning.runs.tables import read_json, write_json
from mi_lightning.runs.tested_settings import tested_settings

log = logging.getLogger(__name__)
PARENT = ""
_KNOWN_BEFORE_A_SEARCH = ("name", "seeds", "sweep.", "protocol.", "defaults.data")


@dataclass(frozen=True)
class SearchTrial:
    """One that has ended."""

    name: str
    params: dict[str, Any]
    tags: dict[str, str]
    metrics: list[tuple[str, float, int]]  # key, value and step
    status: str
    seconds: float | None = None


class Tracker:
    def __init__(self, run: Run, config: Config) -> None:
        self.run, self.config = run, config
        self._trials: list[SearchTrial] = []
        self._attempts = Attempts(ping=lambda: self.experiment.get_run(self.run_id))
        self._send = self._attempts.send
        self._file = run.run_dir / "mlflow.json"
        self.state = read_json(self._file) if self._file.exists() else {}
        self.tags = {key: str(config.defaults[key]) for key in ("model", "protocol")} | {
            "data": data_name(config.model_dump()),
            "mlflow.source.name": f"mi-lightning {run.about['command']}",
            "mlflow.source.type": "LOCAL",
            "simulated": str(config.data.source == "simulated").lower(),
            "transductive": str(config.transductive).lower(),
            "adaptive": str(config.adaptive).lower(),
            **run.about["tags"],
        }
        with suppress(OSError, KeyError):  # a container's user may have no name
            self.tags["mlflow.user"] = getuser()
        self._new: dict[str, StoredRun] = {}  # runs that hold nothing yet
        self._start_times: dict[str, int] = {}  # by run ID. Both spare asking the store.
        self._without_model: set[str] = set()  # runs to which no upload can have been begun
        self._has_tried = self._has_connected = False
        if self.state or "mlflow" in sys.modules:  # else training need not wait for its import
            self._begin_round()

    @property
    def run_id(self) -> str:
        return self.state["runs"][PARENT]

    def sync(self, fits: Iterable[FitFolder]) -> None:
        """Log what is new in these fits' folders, and what failed before."""
        if self._begin_round():
            self._send_models(self._send_numbers(fits))

    def sync_trials(self, trials: list[SearchTrial]) -> None:
        self._trials = trials
        if self._begin_round():
            self._send_numbers([])

    def finish(self, status: str) -> None:
        """Log all that is left, and name what the store would not take."""
        began = time.monotonic()
        for _ in range(2):  # a call that fails now has no later round to wait for
            if self._begin_round(reconnect=bool(self._attempts.missing), is_last=True):
                self._finish(status)
                self.experiment.close()  # a grid may have thousands of trackers
            if not self._attempts.losses():
                return
            if time.monotonic() - began > PATIENCE_SECONDS / 2:
                break
        for loss in self._attempts.losses():
            log.warning(loss)
        log.warning(f"To log the rest to MLflow later: {self.run.resume_command}")

    def _begin_round(self, reconnect: bool = False, is_last: bool = False) -> bool:
        """Whether the store is there."""
        self._attempts.new_round(is_last)
        if reconnect or self._attempts.outage or not self._has_tried:
            self._has_tried = True
            self._attempts.connect(self._connect)
        if not self._attempts.outage:
            self._send("the status of", "the run", partial(self._reopen, PARENT))
            self._send("the parameters of", "the run", self._log_config)
            if self._has_winners():
                self._send("the parameters of", "the winner", self._log_config)
            self._send("the data set of", "the run", self._log_dataset)
        return not self._attempts.outage

    def _connect(self) -> None:
        # A run that is resumed from another working folder keeps its store.
        earlier = store.sqlite_file(self.state.get("uri", ""))
        default = self.state["uri"] if earlier and earlier.exists() else "runs"
        uri = store.tracking_uri(self.config.tracking.uri, default)
        self.experiment = _open_experiment(uri, self.config.tracking.experiment)
        place = {"uri": without_password(uri), "experiment_id": self.experiment.id}
        if not self._has_connected:
            store.note_stray_artifacts(uri, self.experiment.artifact_location)
        self._has_connected = True
        known = dict(self.state.get("runs", {}))
        if self.state.items() >= place.items() and self._parent_exists():
            # MLflow takes no more for a child that was deleted there, so its fit gets a new one.
            runs = self.state["runs"] = {PARENT: self.run_id} | self._children()
            epochs = self.state["epochs"].items()
            self.state["epochs"] = {k: n for k, n in epochs if k.rpartition("/")[0] in runs}
        else:
            self.state = place | {"runs": {}, "epochs": {}, "done": []}
        if not known.items() <= self.state["runs"].items():
            self._attempts.sent.clear()  # some of it went to runs that are gone
        unfinished = {fit.name for fit in self.run.fits if not fit.is_done}  # given more epochs
        self.state["done"] = [name for name in self.state["done"] if name not in unfinished]
        about = self.run.about
        tags = {
            "kind": about["command"],
            "full_name": self.run.name,
            "run_dir": str(self.run.run_dir),
            "version": about["versions"],
        }
        tags["data.digest"] = about["data"]["digest"]
        if PARENT not in self.state["runs"]:
            self._create(PARENT, parent_name(self.run), flatten(tags))
        self._save()

    def _finish(self, status: str) -> None:
        """Scores go first: uploads are what a server most often refuses, or hangs on."""
        if status == "FINISHED":
            self._send("the scores of", "the run", self._log_summary)
            self._send("the tags of", "the run", self._log_selection)
            self._send("the subjects' scores of", "the run", self._log_subjects)
            self._send("the mean curves of", "the run", self._log_mean_curves)
        finished = self._send_numbers(self.run.fits)
        ended = {PARENT, *self.state["done"], *(fit.name for fit in finished)}
        ended |= {trial.name for trial in self._trials}
        for name in self.state["runs"].keys() - ended:
            self._send_status(name, "KILLED" if status == "KILLED" else "FAILED")
        for top in (self.run.run_dir / name for name in CONTENTS):
            for path in filter(Path.is_file, [top, *sorted(top.rglob("*"))]):
                name = path.relative_to(self.run.run_dir).as_posix()
                self._send("the file", name, partial(self._upload, name))
        self._send_models(finished)
        end = partial(self.experiment.end, self.run_id, status)
        self._send("the status of", "the run", end, again=True)

    def _send_numbers(self, fits: Iterable[FitFolder]) -> dict[FitFolder, bool]:
        """For each fit that has finished, whether all its numbers are in the store."""
        done = set(self.state["done"])
        for trial in self._trials:
            if trial.name not in done and self._send_trial(trial):
                self._mark_done(trial.name)
        finished = {}
        for fit in fits:
            if fit.name not in done and fit.path.exists():
                # Asked first: a fit that ends meanwhile has epochs yet to be read.
                is_done = fit.is_done
                is_sent = self._send_fit(fit, is_done)
                if is_done:
                    finished[fit] = is_sent
        return finished

    def _send_models(self, finished: dict[FitFolder, bool]) -> None:
        for fit, has_numbers in finished.items():
            if fit.name in self.state["runs"]:
                has_model = self._send("the model of", fit.name, partial(self._log_model, fit))
                if has_model and has_numbers:
                    self._mark_done(fit.name)

    def _send_trial(self, trial: SearchTrial) -> bool:
        name = trial.name
        model = str(trial.params.get("model", self.tags["model"]))
        if not self._send_run(
            name, search_trial_name(self.run, name), trial.tags | {"model": model}
        ):
            return False
        sent = [
            self._send("the scores of", name, partial(self._log_trial, trial)),
            self._send_params(name, flatten(trial.params)),
            self._send_status(name, trial.status, trial.seconds),
        ]
        return all(sent)

    def _send_fit(self, fit: FitFolder, is_done: bool) -> bool:
        name, own = fit.name, {"fold": fit.fold, "seed": str(fit.seed)}
        studies = self.run.about.get("chosen", {})
        chosen = flatten(studies.get(fit.fold) or studies.get("all", {}))
        tags = {"kind": "fit", "model": chosen.get("model", self.tags["model"]), **own}
        if not self._send_run(name, fit_name(self.run, fit), tags):
            return False
        sent = [
            self._send_params(name, own | chosen),
            self._send("the curves of", name, partial(self._log_curves, fit, is_done), again=True),
            is_done and self._send("the scores of", name, partial(self._log_test, fit)),
            is_done and self._send_status(name, "FINISHED", fit.result()["seconds"]),
        ]
        return all(sent)

    def _send_run(self, key: str, name: str, tags: dict[str, str]) -> bool:
        kind = "the child run of"

        def create() -> None:
            if (kind, key) in self._attempts.missing:  # perhaps only the answer was lost
                self.state["runs"] |= self._children()
            if key not in self.state["runs"]:
                self._create(key, name, tags | {"mlflow.parentRunId": self.run_id, "part": key})

        return self._send(kind, key, create)

    def _send_params(self, key: str, params: dict[str, str]) -> bool:
        return self._send("the parameters of", key, partial(self._log, key, params=params))

    def _send_status(self, key: str, status: str, seconds: float | None = None) -> bool:
        def end() -> None:
            # A child is logged some time after its work, so the clock would give a wrong duration.
            at = self._start_time(key) + round(1000 * seconds) if seconds else None
            self.experiment.end(self.state["runs"][key], status, at)

        return self._send("the status of", key, end)

    def _mark_done(self, key: str) -> None:
        self.state["done"].append(key)
        with suppress(OSError):  # on a full disk, a resume sends it again
            self._save()

    def _create(self, key: str, name: str, tags: dict[str, str]) -> None:
        run = self.experiment.create_run(name[:250], self.tags | tags)
        self.state["runs"][key], self._new[key] = run.id, run
        self._start_times[run.id] = run.start_time
        self._without_model.add(key)
        self._save()

    def _reopen(self, key: str) -> None:
        self.experiment.reopen(self.state["runs"][key])

    def _has_winners(self) -> bool:
        return bool(self.config.sweep) and (self.run.run_dir / "best.yaml").exists()

    def _log_config(self) -> None:
        """A logged parameter cannot change. So a search logs only its own keys until it has its
        winners, and what a resume changed becomes a tag."""
        params = flatten(shareable(self.config))
        if self._has_winners():
            params = flatten(tested_settings(self.run))
            self._log(PARENT, tags={"model": params["defaults.model"]})
        elif self.config.sweep:
            params = {k: v for k, v in params.items() if k.startswith(_KNOWN_BEFORE_A_SEARCH)}
        logged = self._stored(PARENT).params
        changed = {f"resumed.{k}": v for k, v in params.items() if logged.get(k, v) != v}
        self._log(PARENT, params={k: v for k, v in params.items() if k not in logged}, tags=changed)

    def _log_dataset(self) -> None:
        data, path = self.run.about["data"], getattr(self.config.data, "path", None)
        kind, source = ("local", {"uri": path}) if path else ("code", {"tags": {}})
        profile = json.dumps({key: value for key, value in data.items() if key != "digest"})
        dataset = Dataset(self.tags["data"], data["digest"][:8], kind, json.dumps(source), profile)
        self.experiment.log_dataset(self.run_id, dataset)

    def _log_summary(self) -> None:
        summary = self.run.summary
        scores: dict[str, float] = {}  # accuracy first, which Compare then plots
        for name, metric in summary["metrics"].items():
            scores |= {name: metric["mean"], f"{name}_std": metric["std"]}
        self._log_scores(PARENT, scores | {f"cost/{k}": v for k, v in summary["cost"].items()})

    def _log_selection(self) -> None:
        summary = self.run.summary
        keys = ("selection", "transductive", "adaptive", "device")
        tags = flatten({key: summary[key] for key in keys if key in summary})
        self._log(PARENT, tags=tags | {"confounds": ",".join(summary["confounds"]) or "none"})

    def _log_test(self, fit: FitFolder) -> None:
        self._log_scores(fit.name, {f"test/{k}": v for k, v in fit.result()["metrics"].items()})

    def _log_scores(self, key: str, scores: dict[str, float]) -> None:
        logged, now = self._stored(key).metrics, round(time.time() * 1000)
        self._log(key, [(k, v, 0, now) for k, v in scores.items() if logged.get(k) != v])

    def _log_trial(self, trial: SearchTrial) -> None:
        began = self._start_time(trial.name)
        self._log(trial.name, [(*metric, began) for metric in trial.metrics])

    def _log_subjects(self) -> None:
        self._log_scores(PARENT, subject_metrics(self.run))

    def _log_mean_curves(self) -> None:
        self._log_histories(PARENT, mean_histories(self.run.fits), prefix="mean/")

    def _log_curves(self, fit: FitFolder, is_done: bool) -> None:
        self._log_histories(fit.name, fit.histories(), reopen=not is_done)

    def _log_histories(
        self, key: str, histories: Mapping[str, History], prefix: str = "", reopen: bool = False
    ) -> None:
        for member, history in histories.items():
            n_logged = self.state["epochs"].get(f"{key}/{member}", 0)
            if len(history) <= n_logged:
                continue
            if reopen:
                self._reopen(key)
            own_prefix = f"{prefix}{member}/" if member else prefix
            self._log(key, curve_points(history, own_prefix, self._start_time(key), n_logged))
            self.state["epochs"][f"{key}/{member}"] = len(history)
            self._save()

    def _log_model(self, fit: FitFolder) -> None:
        data = self.run.about["data"] | fit.result()["input"]
        is_first = fit.name in self._without_model
        self._without_model.discard(fit.name)
        self.experiment.log_model(self.state["runs"][fit.name], fit.decoder_path, data, is_first)

    def _upload(self, name: str) -> None:
        # MLflow would decode a fold's %20 when it reads, and then not find the file.
        folder = name.rpartition("/")[0].replace("%", "=")
        self.experiment.upload(self.run_id, self.run.run_dir / name, folder)

    def _log(
        self,
        key: str,
        points: Iterable[Point] = (),
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        finite = [point for point in points if point[1] is not None and isfinite(point[1])]
        self.experiment.log(self.state["runs"][key], finite, params or {}, tags or {})

    def _stored(self, key: str) -> StoredRun:
        return self._new.pop(key, None) or self.experiment.get_run(self.state["runs"][key])

    def _start_time(self, key: str) -> int:
        run_id = self.state["runs"][key]
        if run_id not in self._start_times:
            self._start_times[run_id] = self.experiment.get_run(run_id).start_time
        return self._start_times[run_id]

    def _parent_exists(self) -> bool:
        return PARENT in self.state["runs"] and self.experiment.has_run(self.run_id)

    def _children(self) -> dict[str, str]:
        """The store may have one that a kill or a full disk kept out of the folder's record."""
        return self.experiment.children(self.run_id)

    def _save(self) -> None:
        write_json(self.state, self._file)


def _open_experiment(uri: str, name: str) -> ClientExperiment | SqliteExperiment:
    if existing := SqliteExperiment.find(uri, name):
        return existing
    through_client = ClientExperiment(uri, name)  # which creates it, if it is new
    return SqliteExperiment.find(uri, name) or through_client
