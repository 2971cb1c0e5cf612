"""Opens Optuna's records of hyperparameter searches, and looks up the settings that they tried."""

import hashlib
import os
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy import NullPool

from mi_lightning.errors import UserError, without_password
from mi_lightning.runs import store
from mi_lightning.runs.retries import short_reason

optuna.logging.set_verbosity(optuna.logging.ERROR)
FINISHED_STATES = (TrialState.COMPLETE, TrialState.PRUNED)  # These count towards sweep.n_trials.


class _Journal(JournalFileBackend):
    """Optuna's log file of a search, protected against killed processes and full disks."""

    def __init__(self, path: Path) -> None:
        # A killed worker would never release Optuna's own lock. The system releases a FileLock.
        self.path, self.lock = path, FileLock(path.with_name(f".{path.name}.lock"))
        super().__init__(str(path), self.lock)  # type: ignore[arg-type]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        """Append to the journal, after removing any incomplete last line.

        A full disk can leave half a line, which would corrupt the next line permanently.
        """
        with self.lock, self.path.open("r+b") as file:
            file_size = file.seek(0, os.SEEK_END)
            file.seek(max(file_size - 1, 0))
            last_byte = file.read(1)
            if last_byte not in (b"", b"\n"):
                end_of_whole_lines = self.path.read_bytes().rfind(b"\n") + 1
                file.truncate(end_of_whole_lines)
            super().append_logs(logs)


def storage_uri(storage: str | None, run_dir: Path) -> str:
    """Return where Optuna records the progress of a hyperparameter search.

    Args:
        storage: The value of `sweep.storage`. None means `study.log` in the run's folder.
        run_dir: The run's folder.

    Returns:
        A database's URL, or the absolute path of Optuna's log file (a journal), which several
        machines can share.
    """
    file = store.sqlite_file(storage) if storage else None
    if file:
        return f"sqlite:///{file.absolute()}"
    if storage and "://" in storage:
        return store.database_url(storage)
    return str(Path(storage or run_dir / "study.log").absolute())


def open_storage(uri: str) -> Any:
    """Open the database or the file at `uri`, in which Optuna records a hyperparameter search.

    Raises:
        UserError: If the file or the database cannot be opened.
    """
    try:
        if "://" not in uri:
            Path(uri).parent.mkdir(parents=True, exist_ok=True)
            return JournalStorage(_Journal(Path(uri)))
        engine_options: dict[str, Any]
        if store.sqlite_file(uri):
            engine_options = {"connect_args": {"timeout": 60}}  # Wait for other workers' writes.
        else:
            engine_options = {"poolclass": NullPool}
        with store.creation_lock(uri):
            return optuna.storages.RDBStorage(uri, engine_options)
    except Exception as error:  # Each kind of storage raises its own kinds of error.
        raise UserError(
            f"Cannot open sweep.storage {without_password(uri)}. Check that this address is right "
            f"and can be reached. The error was: {short_reason(error)}"
        ) from error


def count_finished_trials(study: optuna.Study) -> int:
    """Return how many sets of settings (search trials) Optuna has finished trying.

    This includes those that were stopped early for a poor score (pruned), but not those that
    failed.
    """
    return len(study.get_trials(deepcopy=False, states=FINISHED_STATES))


def trial_seconds(trial: FrozenTrial) -> float | None:
    """Return the seconds of work in a search trial, or None if that is unknown.

    A search trial is one set of settings that a hyperparameter search tries. Optuna's own duration
    is used only if the search trial recorded no time itself. That duration can be too long, because
    it includes the time for which the search was stopped.
    """
    if "seconds" in trial.user_attrs:
        return trial.user_attrs["seconds"]
    if trial.duration and trial.state in FINISHED_STATES:
        return trial.duration.total_seconds()
    return None


def trial_folder(workspace: Path, study_name: str, trial: FrozenTrial) -> Path:
    """Return the folder in which a search trial keeps its progress.

    A search trial is one set of settings that a hyperparameter search tries. The folder's name
    includes a digest of the search trial's settings. The number alone is not enough, because in
    another Optuna database (`sweep.storage`) the same number belongs to a different search trial.

    Args:
        workspace: The run's `fits/` folder, in which the search trial's folder is.
        study_name: The name under which Optuna records this search.
        trial: The search trial, with its settings already drawn.
    """
    identity = repr((study_name, sorted(trial.params.items())))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return workspace / f"trial-{trial.number}-{digest}"
