"""Copies the settings and results in a training run's folder into MLflow.

MLflow gets a parent run, with a child run for each fit (one training of one model) or search trial
(one choice of hyperparameters). The store is MLflow's database or server.

Only the process that holds the folder's lock talks to the store, and it only copies what is on
disk. So workers never compete for the store, and what an outage loses can be logged afterwards.

This module decides what is sent and when. `mlflow_metadata`, `mlflow_metrics` and `mlflow_names`
prepare the contents, `mlflow_runs` writes them, and `retries` deals with failures.
"""

import logging
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mi_lightning.config.schema import Config
from mi_lightning.runs import mlflow_metadata, store
from mi_lightning.runs.client_experiment import ClientExperiment
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import CONTENTS, Run
from mi_lightning.runs.mlflow_metrics import mean_histories, subject_metrics, summary_metrics
from mi_lightning.runs.mlflow_names import fit_name, mlflow_run_name, search_trial_name
from mi_lightning.runs.mlflow_runs import PARENT, Experiment, MlflowRuns
from mi_lightning.runs.params import flatten
from mi_lightning.runs.retries import PATIENCE_SECONDS, RetryingSender
from mi_lightning.runs.sqlite_experiment import SqliteExperiment
from mi_lightning.runs.tested_settings import tested_settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SearchTrial:
    """A trial of a hyperparameter search that has ended, as it is logged to MLflow.

    Attributes:
        name: Its key in `mlflow.json`, such as `my search / trial 3`.
        params: The values that it tried.
        tags: Tags to add to those of the whole run.
        metrics: The key, value and step of each of its scores.
        status: FINISHED, FAILED or KILLED.
        seconds: How long it worked, if that is known.
    """

    name: str
    params: dict[str, Any]
    tags: dict[str, str]
    metrics: list[tuple[str, float, int]]
    status: str
    seconds: float | None = None


class Tracker:
    """Keeps MLflow up to date with a training run's folder, and only warns if MLflow fails.

    Each call of `sync`, `sync_search_trials` or `finish` is a round, which sends what is new and
    retries what failed before. A `_log_*` method writes one item, and raises if it cannot. A
    `_send_*` method passes such writes to the `RetryingSender`, which catches their errors.

    Args:
        run: The run folder. The caller holds its lock.
        config: The run's config, whose `tracking` section names the store.
    """

    def __init__(self, run: Run, config: Config) -> None:
        self.run = run
        self.config = config
        self._mlflow = MlflowRuns(run.run_dir)
        self._sender = RetryingSender(ping=self._mlflow.ping)
        self._send = self._sender.send
        self._tags = mlflow_metadata.common_tags(run, config)
        self._ended_search_trials: list[SearchTrial] = []  # Each tried one set of settings.
        self._has_tried_to_connect = False
        self._has_connected = False
        # Connect now if this run was logged before, or if MLflow is already imported. Otherwise it
        # is left for later, so that MLflow's slow import does not delay the start of training.
        has_logged_before = bool(self._mlflow.state)
        if has_logged_before or "mlflow" in sys.modules:
            self._begin_round()  # This connects, and sends the run's status and settings.

    def sync(self, fits: Iterable[FitFolder]) -> None:
        """Send MLflow the new results of these fits (trainings), and retry what failed before."""
        # A round is one attempt to send everything. Beginning it connects to MLflow if necessary.
        is_mlflow_reachable = self._begin_round()
        if is_mlflow_reachable:
            self._send_search_trials()  # the results of a hyperparameter search, if there is one
            finished_fits = self._send_fits(fits)
            self._send_models(finished_fits)

    def sync_search_trials(self, trials: list[SearchTrial]) -> None:
        """Send MLflow the new trials of a hyperparameter search.

        `trials` must list every trial that has ended so far. Those that were sent are skipped.
        """
        self._ended_search_trials = trials
        is_mlflow_reachable = self._begin_round()  # This connects to MLflow if necessary.
        if is_mlflow_reachable:
            self._send_search_trials()

    def finish(self, status: str) -> None:
        """Send the remaining results to MLflow, mark the run as ended, and warn about any gaps.

        Sending is tried up to twice. Each attempt is called a round.

        Args:
            status: FINISHED, FAILED or KILLED. Only a finished run gets its scores, and its
                learning curves averaged over folds and seeds.
        """
        started = time.monotonic()
        for _ in range(2):  # This is the last chance to send, so a failure is retried at once.
            if self._begin_round(reconnect=bool(self._sender.missing), is_last=True):
                self._send_remaining(status)
                # One command may log thousands of runs, so each must close its connection.
                self._mlflow.experiment.close()
            if not self._sender.describe_missing():
                return
            if time.monotonic() - started > PATIENCE_SECONDS / 2:
                break
        for sentence in self._sender.describe_missing():
            log.warning(sentence)
        log.warning(
            "To send the missing results to MLflow later, give this run's folder to --resume: "
            f"{self.run.resume_command}"
        )

    def _begin_round(self, reconnect: bool = False, is_last: bool = False) -> bool:
        """Start a round of sending, and return whether MLflow's server or database answers.

        A round sends what is new, and retries what failed before. This method connects if
        necessary, and sends the status, parameters and data set to the top-level MLflow run.

        Args:
            reconnect: Whether to connect again even if the connection seems to work.
            is_last: Whether the run is ending. Whatever failed is then retried without a wait.
        """
        self._sender.new_round(is_last)
        if reconnect or self._sender.outage or not self._has_tried_to_connect:
            self._has_tried_to_connect = True
            self._sender.check_connection(self._connect)
        if not self._sender.outage:
            set_status_to_running = partial(self._mlflow.reopen, PARENT)
            self._send("status", "the run", set_status_to_running)
            self._send("parameters", "the run", self._log_config)
            if self._search_has_winner():
                # `_send` skips what it has sent under the same name. So the best settings of a
                # hyperparameter search, which `_log_config` logs from now on, need a new name.
                self._send("parameters", "the winner", self._log_config)
            self._send("data set", "the run", self._log_dataset)
        return not self._sender.outage

    def _connect(self) -> None:
        """Open the MLflow experiment, and find or create the parent run in it.

        The parent run is the MLflow run for the whole run folder. Each trained model has a child
        run under it.
        """
        uri = self._tracking_uri()
        experiment = _open_experiment(uri, self.config.tracking.experiment)
        if not self._has_connected:
            store.warn_if_artifacts_unwritable(uri, experiment.artifact_location)
        self._has_connected = True
        # `connect` also checks that MLflow still has the runs that were logged to it before.
        is_earlier_logging_intact = self._mlflow.connect(experiment, uri)
        if not is_earlier_logging_intact:
            self._sender.sent.clear()  # Forget what was sent, so that it is sent again.
        # A training that is unfinished now will have new results to log, even if it once ended.
        unfinished_trainings = {fit.name for fit in self.run.fits if not fit.is_done}
        self._mlflow.mark_not_done(unfinished_trainings)
        if PARENT not in self._mlflow.ids:
            tags = self._tags | mlflow_metadata.parent_tags(self.run)
            self._mlflow.create(PARENT, mlflow_run_name(self.run), tags)
        self._mlflow.save()

    def _tracking_uri(self) -> str:
        """Return the MLflow store's address.

        If the user sets no address, a resumed run keeps the SQLite file that it used before, even
        from another working directory. Any other run uses a SQLite file in the folder runs/.
        """
        record_of_earlier_logging = self._mlflow.state  # This is empty for a new run.
        earlier_uri = record_of_earlier_logging.get("uri", "")
        earlier_file = store.sqlite_file(earlier_uri)
        default = earlier_uri if earlier_file and earlier_file.exists() else store.DEFAULT_FOLDER
        return store.tracking_uri(self.config.tracking.uri, default)

    def _search_has_winner(self) -> bool:
        """Return whether this run is a hyperparameter search that has saved its `best.yaml`."""
        return bool(self.config.sweep) and (self.run.run_dir / "best.yaml").exists()

    def _send_remaining(self, status: str) -> None:
        """Send everything that MLflow lacks, and give every MLflow run its final status.

        There is a top-level MLflow run, with a child run for each fit (one training of a model).
        Scores are sent before files, because file uploads fail or hang more often.
        """
        if status == "FINISHED":
            self._send("scores", "the run", self._log_summary_scores)
            self._send("tags", "the run", self._log_summary_tags)
            self._send("subjects' scores", "the run", self._log_subject_scores)
            self._send("mean curves", "the run", self._log_mean_curves)
        self._send_search_trials()
        finished = self._send_fits(self.run.fits)
        self._end_unfinished_children(finished, "KILLED" if status == "KILLED" else "FAILED")
        self._send_files()
        self._send_models(finished)
        # The status RUNNING was sent before. Without `repeat`, `_send` would skip a second status.
        end_top_level_run = partial(self._mlflow.end, PARENT, status)
        self._send("status", "the run", end_top_level_run, repeat=True)

    def _end_unfinished_children(self, finished_fits: Iterable[FitFolder], status: str) -> None:
        """Set `status` on each MLflow child run whose work did not end.

        A child run stands for one training of a model (a fit), or for one trial of a hyperparameter
        search. `finished_fits` has the fits that ended, but may not be fully logged yet.
        """
        children = self._mlflow.ids.keys() - {PARENT}
        ended = set(self._mlflow.done)  # These have ended, and are fully logged.
        ended |= {fit.name for fit in finished_fits}
        ended |= {trial.name for trial in self._ended_search_trials}
        for key in children - ended:
            self._send_status(key, status)

    def _send_search_trials(self) -> None:
        """Send each ended trial of a hyperparameter search to its own MLflow run, once."""
        fully_logged = set(self._mlflow.done)
        for trial in self._ended_search_trials:
            if trial.name not in fully_logged and self._send_trial(trial):
                self._mlflow.mark_done(trial.name)

    def _send_fits(self, fits: Iterable[FitFolder]) -> dict[FitFolder, bool]:
        """Send each fit's results, except its trained model, to its own MLflow run.

        A fit is one training of a model, on one fold and with one seed. Fits that have not started,
        or that MLflow already has in full, are skipped.

        Returns:
            A dict with an entry for each finished fit that this call sent. Its value says whether
            MLflow accepted everything.
        """
        fully_logged = set(self._mlflow.done)
        was_accepted_by_fit = {}
        for fit in fits:
            if fit.name in fully_logged or not fit.path.exists():
                continue
            # This is read before the curves are sent. If training ends in between, the next call
            # sends the last epochs.
            has_training_ended = fit.is_done
            was_accepted = self._send_fit(fit, has_training_ended)
            if has_training_ended:
                was_accepted_by_fit[fit] = was_accepted
        return was_accepted_by_fit

    def _send_models(self, finished: dict[FitFolder, bool]) -> None:
        """Send the decoders of finished fits (trainings), and record which are fully logged.

        `finished` says for each fit whether everything except its decoder has been sent.
        """
        for fit, is_all_else_sent in finished.items():
            if fit.name in self._mlflow.ids:
                is_model_sent = self._send("model", fit.name, partial(self._log_model, fit))
                if is_model_sent and is_all_else_sent:
                    self._mlflow.mark_done(fit.name)

    def _send_files(self) -> None:
        """Upload the files that the run wrote, but no files that the user added to its folder."""
        for name in CONTENTS:
            file_or_folder = self.run.run_dir / name
            for path in [file_or_folder, *sorted(file_or_folder.rglob("*"))]:
                if path.is_file():
                    relative_path = path.relative_to(self.run.run_dir).as_posix()
                    self._send("file", relative_path, partial(self._log_file, relative_path))

    def _send_trial(self, trial: SearchTrial) -> bool:
        """Send one trial of a hyperparameter search to MLflow, and return whether all arrived.

        Such a trial is one attempt with one choice of settings. It gets its own MLflow run.
        """
        key = trial.name
        tags = trial.tags | {"model": str(trial.params.get("model", self._tags["model"]))}
        if not self._send_child_run(key, search_trial_name(self.run, key), tags):
            return False
        sent = [
            self._send("scores", key, partial(self._log_trial_scores, trial)),
            self._send_params(key, flatten(trial.params)),
            self._send_status(key, trial.status, trial.seconds),
        ]
        return all(sent)

    def _send_fit(self, fit: FitFolder, is_done: bool) -> bool:
        """Send one training's results so far, except its model. Return whether all arrived."""
        key = fit.name
        fold_and_seed = {"fold": fit.fold, "seed": str(fit.seed)}
        # These are the values that a hyperparameter search chose, if there was one.
        tuned_params = mlflow_metadata.chosen_params(self.run, fit)
        model = tuned_params.get("model", self._tags["model"])
        tags = {"kind": "fit", "model": model, **fold_and_seed}
        if not self._send_child_run(key, fit_name(self.run, fit), tags):
            return False
        sent = [
            self._send_params(key, fold_and_seed | tuned_params),
            # Learning curves grow during training, so they are sent repeatedly and not just once.
            self._send("curves", key, partial(self._log_curves, fit, is_done), repeat=True),
        ]
        if is_done:
            sent.append(self._send("scores", key, partial(self._log_test_scores, fit)))
            sent.append(self._send_status(key, "FINISHED", fit.result()["seconds"]))
        return all(sent)

    def _send_child_run(self, key: str, name: str, tags: dict[str, str]) -> bool:
        """Create an MLflow run under the parent run, and return whether it now exists.

        `key` identifies the run in our code, and `name` is what MLflow shows. Nothing is created if
        a run with this `key` exists already.
        """

        def create() -> None:
            """Create the child run, unless an earlier attempt that seemed to fail created it."""
            if self._sender.has_failed("entry", key):
                # The earlier call may have created the run, and only its answer was lost.
                self._mlflow.find_children()
            if key not in self._mlflow.ids:
                self._mlflow.create(key, name, self._tags | tags)

        return self._send("entry", key, create)

    def _send_params(self, key: str, params: dict[str, str]) -> bool:
        """Send parameters to the MLflow run `key`, and return whether MLflow has them."""
        return self._send("parameters", key, partial(self._mlflow.log, key, params=params))

    def _send_status(self, key: str, status: str, seconds: float | None = None) -> bool:
        """End the MLflow run `key` with this status, and return whether MLflow accepted it.

        `seconds` is the duration to record. By default, the MLflow run ends now.
        """
        return self._send("status", key, partial(self._mlflow.end, key, status, seconds))

    def _log_config(self) -> None:
        """Log the settings as the parameters of the top-level MLflow run.

        After a hyperparameter search, the settings that it chose are logged.
        """
        if self._search_has_winner():
            params = flatten(tested_settings(self.run))
            self._mlflow.log(PARENT, tags={"model": params["defaults.model"]})
        else:
            params = mlflow_metadata.initial_params(self.config)
        self._mlflow.log_params_or_tags(PARENT, params)

    def _log_dataset(self) -> None:
        """Log a description of the data set to the top-level MLflow run."""
        dataset = mlflow_metadata.describe_dataset(self.run, self.config)
        self._mlflow.experiment.log_dataset(self._mlflow.ids[PARENT], dataset)

    def _log_summary_scores(self) -> None:
        """Log the overall scores to the top-level MLflow run."""
        self._mlflow.log_scores(PARENT, summary_metrics(self.run))

    def _log_summary_tags(self) -> None:
        """Log the tags that describe the final results to the top-level MLflow run."""
        self._mlflow.log(PARENT, tags=mlflow_metadata.summary_tags(self.run))

    def _log_subject_scores(self) -> None:
        """Log each subject's scores to the top-level MLflow run."""
        self._mlflow.log_scores(PARENT, subject_metrics(self.run))

    def _log_mean_curves(self) -> None:
        """Log the learning curves, averaged over folds and seeds, to the top-level MLflow run."""
        self._mlflow.log_curves(PARENT, mean_histories(self.run.fits), prefix="mean/")

    def _log_curves(self, fit: FitFolder, is_done: bool) -> None:
        """Log the new epochs of one model's training (a fit) to MLflow.

        If the fit is not done, new epochs also set the status of its MLflow run to RUNNING.
        """
        self._mlflow.log_curves(fit.name, fit.histories(), reopen=not is_done)

    def _log_test_scores(self, fit: FitFolder) -> None:
        """Log one trained model's test scores to its own MLflow run."""
        scores = {f"test/{name}": value for name, value in fit.result()["metrics"].items()}
        self._mlflow.log_scores(fit.name, scores)

    def _log_trial_scores(self, trial: SearchTrial) -> None:
        """Log the scores of one attempt (a trial) of a hyperparameter search.

        Their time stamp is the trial's start time, so logging them again creates no duplicates.
        """
        start_time = self._mlflow.start_time(trial.name)
        self._mlflow.log(trial.name, [(*metric, start_time) for metric in trial.metrics])

    def _log_model(self, fit: FitFolder) -> None:
        """Log the decoder of one fold and seed as an MLflow model.

        The model gets a description of the data: its channels, classes, rate and time window.
        """
        run_description = self.run.about["data"]
        # The decoder's own input, such as its time window, may differ from that of the whole run.
        decoder_description = fit.result()["input"]
        self._mlflow.log_model(fit.name, fit.decoder_path, run_description | decoder_description)

    def _log_file(self, relative_path: str) -> None:
        """Upload a file of the run folder to the top-level MLflow run, at the same path."""
        # Our folder names escape special characters: a space is %20. MLflow would turn that back
        # into a space when it reads, and then not find the file. So "%" is replaced.
        folder = relative_path.rpartition("/")[0].replace("%", "=")
        file = self.run.run_dir / relative_path
        self._mlflow.experiment.upload(self._mlflow.ids[PARENT], file, folder)


def _open_experiment(uri: str, name: str) -> Experiment:
    """Open the MLflow experiment `name`, and create it if necessary.

    Where possible, the result writes directly to MLflow's SQLite file, which is faster than
    MLflow's own client.
    """
    existing = SqliteExperiment.find(uri, name)
    if existing:
        return existing
    through_client = ClientExperiment(uri, name)  # This creates the experiment if it is new.
    return SqliteExperiment.find(uri, name) or through_client
