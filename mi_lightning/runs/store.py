"""Opens an MLflow store."""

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

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)
PAGE = 1000
_SQLITE = "sqlite:///"


def tracking_uri(uri: str | None, default: str = "runs") -> str:
    """A plain folder stands for the SQLite file in it, since MLflow refuses folders."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or default
    if not uri.startswith((_SQLITE, "file:")) and ("://" in uri or uri == "databricks"):
        return database_url(uri)
    uri, mark, options = uri.partition("?") if uri.startswith(_SQLITE) else (uri, "", "")
    text = uri.removeprefix(_SQLITE).removeprefix("file:").removeprefix("//")
    if sys.platform == "win32":  # file:///C:/runs has a slash before its drive
        text = re.sub(r"^/(?=[A-Za-z]:)", "", text)
    path = Path(unquote(text)).expanduser()
    if not uri.startswith(_SQLITE) and path.suffix not in (".db", ".sqlite"):
        path /= "mlflow.db"
    escaped = path.absolute().as_posix().replace("%", "%25").replace("?", "%3F")
    return _SQLITE + escaped + mark + options


def database_url(url: str) -> str:
    """Names the driver that the `cluster` extra installs; SQLAlchemy's default has changed."""
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg2://", url)


def sqlite_file(uri: str) -> Path | None:
    path = uri.removeprefix(_SQLITE).partition("?")[0]
    return Path(unquote(path)) if uri.startswith(_SQLITE) else None


def quiet_mlflow() -> None:
    """Call before importing MLflow. Whatever the user has set is kept."""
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
    quiet_mlflow()
    from mlflow import MlflowClient

    try:
        with creating(uri):
            client = MlflowClient(uri)
            client.search_experiments(max_results=1)
    except ModuleNotFoundError as error:
        raise UserError(
            f"tracking.uri needs {error.name}. For PostgreSQL: pip install 'mi-lightning[cluster]'"
        ) from None
    except Exception as error:  # each kind of store fails in its own way
        raise UserError(
            without_password(f"Cannot open the MLflow store {uri}: {str(error)[:300]}")
        ) from error
    return client


def check(tracking: Tracking) -> None:
    """Find a mistyped store before anything is trained."""
    uri = tracking_uri(tracking.uri)
    if "mlflow" in sys.modules or not _looks_sound(uri, tracking.experiment):
        experiment_id(connect(uri), tracking.experiment)


def _looks_sound(uri: str, experiment: str) -> bool:
    """A local store can be checked without the seconds that importing MLflow takes."""
    if not (file := sqlite_file(uri)) or not 0 < len(experiment) < 256:
        return False
    with suppress(OSError, sqlite3.Error), creating(uri):
        if not file.exists():
            return True
        with closing(sqlite3.connect(file)) as database:
            query = "SELECT lifecycle_stage FROM experiments WHERE name = ?"
            return database.execute(query, [experiment]).fetchall() == [("active",)]
    return False


def experiment_id(client: "MlflowClient", name: str) -> str:
    from mlflow.exceptions import MlflowException

    with creating(client.tracking_uri):
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            folder = _artifacts_folder(client.tracking_uri)
            served = client.tracking_uri.startswith(("http", "databricks"))
            try:
                return client.create_experiment(
                    name, None if served else folder.as_uri(), EXPERIMENT_TAGS
                )
            except MlflowException as error:
                # A server has no lock to take, so another run may have been quicker.
                if (experiment := client.get_experiment_by_name(name)) is None:
                    reason = without_password(str(error))[:300]
                    raise UserError(f"MLflow refuses this tracking.experiment: {reason}") from None
    if experiment.lifecycle_stage != "active":
        raise UserError(
            f"The MLflow experiment '{name}' is deleted. Set another tracking.experiment."
        )
    return experiment.experiment_id


def _artifacts_folder(uri: str) -> Path:
    file = sqlite_file(uri)
    return (file.parent if file else Path("runs").absolute()) / "mlflow-artifacts"


def local_folder(location: str) -> Path | None:
    """The folder that an artifact location names, if it is on this machine."""
    return Path(url2pathname(urlparse(location).path)) if location.startswith("file:///") else None


def note_stray_artifacts(uri: str, location: str) -> None:
    """Warn if an experiment's artifact folder is missing or unwritable. MLflow cannot change it."""
    folder = local_folder(location)
    if folder and folder != _artifacts_folder(uri) and not os.access(folder, os.W_OK):
        log.warning(
            f"This MLflow experiment keeps its files in {folder}, which is gone or closed to "
            "you. Set a new tracking.experiment to keep them here."
        )


def pages(search: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    """Every result of one of the client's searches, not only the first page."""
    token = None
    while True:
        page = search(*arguments, max_results=PAGE, page_token=token)
        yield from page
        if not (token := page.token):
            return


def creating(uri: str) -> AbstractContextManager[object]:
    """Runs that start together must not both create the tables or the experiment."""
    if file := sqlite_file(uri):
        file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(file.with_name(f".{file.name}.lock"))
    return database_lock(uri) if uri.startswith("postgresql") else nullcontext()


@contextmanager
def database_lock(uri: str) -> Iterator[None]:
    """Held across hosts. It also fails at once, where MLflow would retry for minutes."""
    import sqlalchemy

    engine = sqlalchemy.create_engine(
        uri, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT"
    )
    with engine.connect() as connection:
        connection.execute(sqlalchemy.text("SELECT pg_advisory_lock(hashtext('mi-lightning'))"))
        yield
