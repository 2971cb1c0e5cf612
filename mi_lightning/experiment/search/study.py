"""Opens Optuna's storage, and says where an unfinished trial keeps its progress."""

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

optuna.logging.set_verbosity(optuna.logging.ERROR)
COUNTED = (TrialState.COMPLETE, TrialState.PRUNED)  # towards the budget


class _Journal(JournalFileBackend):
    def __init__(self, path: Path) -> None:
        # Optuna's own lock is a file, which a killed worker would leave behind.
        self.path, self.lock = path, FileLock(path.with_name(f".{path.name}.lock"))
        super().__init__(str(path), self.lock)  # type: ignore[arg-type]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        """A full disk can leave half a line, which would spoil the next one for good."""
        with self.lock, self.path.open("r+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            if file.read(1) not in (b"", b"\n"):
                file.truncate(self.path.read_bytes().rfind(b"\n") + 1)
            super().append_logs(logs)


def storage_uri(storage: str | None, run_dir: Path) -> str:
    """A database's URL, or else the path of a journal file, which several hosts can share."""
    if storage and (file := store.sqlite_file(storage)):
        return f"sqlite:///{file.absolute()}"
    if storage and "://" in storage:
        return store.database_url(storage)
    return str(Path(storage or run_dir / "study.log").absolute())


def open_storage(uri: str) -> Any:
    try:
        if "://" not in uri:
            Path(uri).parent.mkdir(parents=True, exist_ok=True)
            return JournalStorage(_Journal(Path(uri)))
        with store.creating(uri):
            patient = (
                {"connect_args": {"timeout": 60}}
                if store.sqlite_file(uri)
                else {"poolclass": NullPool}
            )
            return optuna.storages.RDBStorage(uri, patient)
    except Exception as error:  # each kind of storage fails in its own way
        raise UserError(
            without_password(f"Cannot open sweep.storage {uri}: {str(error)[:300]}")
        ) from error


def n_counted(study: optuna.Study) -> int:
    return len(study.get_trials(deepcopy=False, states=COUNTED))


def seconds_at_work(trial: FrozenTrial) -> float | None:
    """Optuna's duration runs on while a search is stopped, as it does for a killed trial."""
    if "seconds" in trial.user_attrs:
        return trial.user_attrs["seconds"]
    return trial.duration.total_seconds() if trial.duration and trial.state in COUNTED else None


def trial_folder(workspace: Path, study_name: str, trial: FrozenTrial) -> Path:
    """Named by its settings too, since another sweep.storage has other trials by these numbers."""
    identity = repr((study_name, sorted(trial.params.items())))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return workspace / f"trial-{trial.number}-{digest}"
