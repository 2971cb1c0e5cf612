"""Finds, checks and opens the place where MLflow keeps results: a SQLite file, database or server.

MLflow takes seconds to import, so only the functions that need it import it.
"""

import logging
import os
import re
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

from filelock import FileLock

from mi_lightning.config.execution import Tracking
from mi_lightning.errors import UserError, without_password
from mi_lightning.runs.mlflow_view import EXPERIMENT_TAGS
from mi_lightning.runs.retries import short_reason

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)
DEFAULT_FOLDER = "runs"  # It holds MLflow's SQLite file, unless the user chooses another store.
PAGE = 1000  # results that one search request asks for
_LONGEST_EXPERIMENT_NAME = 255  # characters that every store accepts
_SQLITE = "sqlite:///"


def tracking_uri(uri: str | None, default: str = DEFAULT_FOLDER) -> str:
    """Return the full address of the database or server in which MLflow records runs.

    If the user gives a folder, the SQLite file `mlflow.db` in that folder is used, because MLflow
    refuses folders.

    Args:
        uri: The user's `tracking.uri`: a server's or database's URL, a SQLite file, or a folder.
            If it is not set, the environment variable `MLFLOW_TRACKING_URI` is used.
        default: What to use if neither is set.
    """
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or default
    is_sqlite_url = uri.startswith(_SQLITE)
    is_local_url = is_sqlite_url or uri.startswith("file:")
    if not is_local_url and ("://" in uri or uri == "databricks"):
        return database_url(uri)
    question_mark = options = ""
    if is_sqlite_url:
        uri, question_mark, options = uri.partition("?")
    text = uri.removeprefix(_SQLITE).removeprefix("file:").removeprefix("//")
    if sys.platform == "win32":  # file:///C:/runs has a slash before its drive letter.
        text = re.sub(r"^/(?=[A-Za-z]:)", "", text)
    path = Path(unquote(text)).expanduser()
    if not is_sqlite_url and path.suffix not in (".db", ".sqlite"):
        path /= "mlflow.db"
    escaped = path.absolute().as_posix().replace("%", "%25").replace("?", "%3F")
    return _SQLITE + escaped + question_mark + options


def database_url(url: str) -> str:
    """Add the driver psycopg2, which the `cluster` extra installs, to a PostgreSQL URL.

    SQLAlchemy's default driver depends on its version. Any other URL is returned unchanged.
    """
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg2://", url)


def sqlite_file(uri: str) -> Path | None:
    """Return the path in a `sqlite:///` address, or None for any other address."""
    path = uri.removeprefix(_SQLITE).partition("?")[0]
    return Path(unquote(path)) if uri.startswith(_SQLITE) else None


def quiet_mlflow() -> None:
    """Turn off MLflow's telemetry and progress output, and shorten its timeouts.

    Call this before importing MLflow. Environment variables that the user has set are kept.
    """
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    # By default MLflow spends minutes on a server that is gone.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
    for library in ("alembic", "urllib3"):
        logging.getLogger(library).setLevel(logging.ERROR)


def connect(uri: str) -> "MlflowClient":
    """Return MLflow's client for the database or server at `uri`, which MLflow calls a store.

    A local SQLite database is created if it does not exist.

    Raises:
        UserError: If the store does not answer, or its database driver is not installed.
    """
    quiet_mlflow()
    from mlflow import MlflowClient

    try:
        with creation_lock(uri):
            client = MlflowClient(uri)
            client.search_experiments(max_results=1)
    except ModuleNotFoundError as error:
        raise UserError(
            f"This tracking.uri needs the package {error.name}, which is not installed. For "
            "PostgreSQL, run: pip install 'mi-lightning[cluster]'"
        ) from None
    except Exception as error:  # Each kind of store raises its own errors.
        raise UserError(
            f"Cannot open the MLflow store {without_password(uri)}. Check that this address is "
            f"right and can be reached. The error was: {short_reason(error)}"
        ) from error
    return client


def check(tracking: Tracking) -> None:
    """Check MLflow's database or server and the experiment, to find mistakes before training.

    Raises:
        UserError: If the database or server cannot be opened, or the experiment cannot be used.
    """
    uri = tracking_uri(tracking.uri)
    # Importing MLflow takes seconds. Until it is imported, a quick check without it is preferred.
    if "mlflow" not in sys.modules and _is_usable_local_store(uri, tracking.experiment):
        return
    client = connect(uri)
    experiment_id(client, tracking.experiment)  # This raises if the experiment cannot be used.


def _is_usable_local_store(uri: str, experiment: str) -> bool:
    """Return whether `uri` is a SQLite file that is new or already has this MLflow experiment.

    The file is read directly, to avoid the slow import of MLflow. False does not mean that the
    database is unusable, only that MLflow's client must check it.
    """
    file = sqlite_file(uri)
    if not file or not 0 < len(experiment) <= _LONGEST_EXPERIMENT_NAME:
        return False
    with suppress(OSError, sqlite3.Error), creation_lock(uri):
        if not file.exists():
            return True
        with closing(sqlite3.connect(file)) as database:
            query = "SELECT lifecycle_stage FROM experiments WHERE name = ?"
            return database.execute(query, [experiment]).fetchall() == [("active",)]
    return False


def experiment_id(client: "MlflowClient", name: str) -> str:
    """Return the ID of the experiment with this name, and create the experiment if it is new.

    Raises:
        UserError: If MLflow refuses the name, or the experiment has been deleted.
    """
    from mlflow.exceptions import MlflowException

    with creation_lock(client.tracking_uri):
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            folder = _artifacts_folder(client.tracking_uri)
            is_server = client.tracking_uri.startswith(("http", "databricks"))
            artifact_location = None if is_server else folder.as_uri()  # A server chooses its own.
            try:
                return client.create_experiment(name, artifact_location, EXPERIMENT_TAGS)
            except MlflowException as error:
                # An MLflow server cannot be locked, so another run may have just created the
                # experiment.
                experiment = client.get_experiment_by_name(name)
                if experiment is None:
                    reason = short_reason(error)
                    raise UserError(f"MLflow refuses this tracking.experiment: {reason}") from None
    if experiment.lifecycle_stage != "active":
        raise UserError(
            f"The MLflow experiment '{name}' has been deleted. Set another tracking.experiment."
        )
    return experiment.experiment_id


def _artifacts_folder(uri: str) -> Path:
    """Return the folder for a new MLflow experiment's files, such as figures.

    The folder is beside the database if `uri` is a SQLite file, and otherwise in runs/.
    """
    file = sqlite_file(uri)
    return (file.parent if file else Path("runs").absolute()) / "mlflow-artifacts"


def local_folder(location: str) -> Path | None:
    """Convert a `file:///` address to a path. Return None for any other kind of address.

    `location` is the address at which MLflow keeps an experiment's files.
    """
    if not location.startswith("file:///"):
        return None
    return Path(url2pathname(urlparse(location).path))


def warn_if_artifacts_unwritable(uri: str, location: str) -> None:
    """Warn if the folder for an MLflow experiment's files is missing or cannot be written to.

    Args:
        uri: The address of MLflow's database or server. Its default folder for files gets no
            warning, because that folder is created when it is first needed.
        location: The address at which the experiment keeps its files.
    """
    folder = local_folder(location)
    if folder and folder != _artifacts_folder(uri) and not os.access(folder, os.W_OK):
        log.warning(
            f"This MLflow experiment keeps its files in {folder}, but that folder is missing or "
            "you cannot write to it. MLflow cannot change an experiment's folder, so set "
            "tracking.experiment to a new name."
        )


def all_search_results(search: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    """Yield every result of an MLflow search, and not only its first page.

    Args:
        search: A method of the client, such as `search_runs`.
        *arguments: The method's positional arguments.
    """
    token = None
    while True:
        page = search(*arguments, max_results=PAGE, page_token=token)
        yield from page
        token = page.token
        if not token:
            return


def creation_lock(uri: str) -> AbstractContextManager[object]:
    """Return a lock to hold while MLflow may create its database tables or an experiment.

    Without the lock, two runs that start together could both create the same tables or experiment.
    Only SQLite and PostgreSQL databases have a lock. The folder of a SQLite file is created if it
    is missing.
    """
    file = sqlite_file(uri)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(file.with_name(f".{file.name}.lock"))
    return database_lock(uri) if uri.startswith("postgresql") else nullcontext()


@contextmanager
def database_lock(uri: str) -> Iterator[None]:
    """Hold a lock in the PostgreSQL database at `uri`, which works across machines.

    If the database cannot be reached, this fails at once. MLflow would retry for minutes.
    """
    import sqlalchemy

    engine = sqlalchemy.create_engine(
        uri, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT"
    )
    with engine.connect() as connection:
        connection.execute(sqlalchemy.text("SELECT pg_advisory_lock(hashtext('mi-lightning'))"))
        yield
