"""Attaches a report's files to its run in MLflow."""

from pathlib import Path

from mi_lightning.errors import UserError, without_password
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run
from mi_lightning.runs.mlflow_runs import PARENT
from mi_lightning.runs.tables import read_json

_MAX_ERROR_LENGTH = 300


def attach(
    run: Run,
    kind: str,
    files: list[Path],
    verdict: str,
    uri: str | None,
    metrics: dict[str, float | None] | None = None,
) -> None:
    """Log a report's files, verdict and metrics to the run's parent run in MLflow.

    The run folder may come from anyone, so nothing is sent to a server that only the folder names.

    Args:
        run: The run that the report is about.
        kind: The kind of report, such as "audit". It names the artifact folder, the tag and the
            prefix of the metrics.
        files: The files to log as artifacts.
        verdict: The tag's value.
        uri: The `tracking.uri` that the user gave, if any.
        metrics: Numbers to log with the run's own metrics. A value of None is skipped.

    Raises:
        UserError: If the run is in no store, or the store is not allowed or cannot be written.
    """
    state_path = run.run_dir / "mlflow.json"
    state = read_json(state_path) if state_path.exists() else {}
    if PARENT not in state.get("runs", {}):
        raise UserError("The run is not in an MLflow store.")
    store_uri = _choose_store(uri, state["uri"])
    client, run_id = store.connect(store_uri), state["runs"][PARENT]
    try:
        artifacts = client.get_run(run_id).info.artifact_uri or ""
        is_users_store = store_uri == store.tracking_uri(uri)
        if not is_users_store and not artifacts.startswith(("file:///", "/")):
            raise UserError(
                f"The run's MLflow store keeps its files at {artifacts}. To allow sending the "
                "report there, give tracking.uri."
            )
        for path in files:
            client.log_artifact(run_id, str(path), kind)
        for name, value in (metrics or {}).items():
            if value is not None:
                client.log_metric(run_id, f"{kind}/{name}", value)
        client.set_tag(run_id, kind, verdict)
    except Exception as error:  # Each kind of store raises its own errors.
        raise UserError(without_password(str(error))[:_MAX_ERROR_LENGTH]) from error


def _choose_store(given_uri: str | None, recorded_uri: str) -> str:
    """Return the URI of the store to write to.

    The store that the run folder records is used without the user naming it only if it is a local
    SQLite file, or the user's default store.
    """
    store_uri = store.tracking_uri(given_uri)
    if not given_uri:
        recorded_file = store.sqlite_file(recorded_uri)
        if recorded_file and recorded_file.exists():
            store_uri = recorded_uri
        elif without_password(store_uri) != recorded_uri:
            raise UserError(
                f"The run was logged to {recorded_uri}. To use that store, give tracking.uri."
            )
    file = store.sqlite_file(store_uri)
    if file and not file.exists():
        raise UserError(f"There is no store at {file}.")
    return store_uri
