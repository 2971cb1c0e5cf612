"""Uploads a report's files to MLflow, as artifacts of the training run that the report is about."""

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
    """Add a report's files, verdict and metrics to the main MLflow entry of a training run.

    A run folder may come from another person. So the report is sent to a server only if the user
    chose that server, and never just because the run folder records its address.

    Args:
        run: The run that the report is about.
        kind: The kind of report, such as "audit". This word is used as the name of the artifact
            folder, the name of the tag, and the prefix of the metrics.
        files: The files to log as artifacts.
        verdict: The report's outcome in a few words. It is stored as the value of the tag.
        uri: The `tracking.uri` that the user gave, if any.
        metrics: Numbers to log with the run's own metrics. A value of None is skipped.

    Raises:
        UserError: If the run was not logged to MLflow, if the user did not choose the server that
            would receive the report, or if writing to the MLflow database fails.
    """
    recorded_path = run.run_dir / "mlflow.json"
    recorded = read_json(recorded_path) if recorded_path.exists() else {}
    if PARENT not in recorded.get("runs", {}):
        raise UserError(
            "This training run was never logged to MLflow, so the report cannot be added there. "
            "The saved report is complete, and you need not do anything."
        )
    database_uri = _choose_store(given_uri=uri, recorded_uri=recorded["uri"])
    client, run_id = store.connect(database_uri), recorded["runs"][PARENT]
    try:
        files_location = client.get_run(run_id).info.artifact_uri or ""
        # The user chose the database if `uri` names it, or if it is the user's default.
        is_chosen_by_user = database_uri == store.tracking_uri(uri)
        are_files_local = files_location.startswith(("file:///", "/"))
        if not is_chosen_by_user and not are_files_local:
            raise UserError(
                f"Adding the report to MLflow would upload it to {files_location}, which may be "
                "another person's server. That address comes from the run's MLflow database, and "
                "not from you, so nothing was uploaded. If you trust the address, add "
                'tracking.uri=URI to the command, where URI is the "uri" in the run\'s mlflow.json.'
            )
        for path in files:
            client.log_artifact(run_id, str(path), kind)
        for name, value in (metrics or {}).items():
            if value is not None:
                client.log_metric(run_id, f"{kind}/{name}", value)
        client.set_tag(run_id, kind, verdict)
    except UserError as error:  # Our own message is kept whole, because it ends with advice.
        raise UserError(without_password(str(error))) from error
    except Exception as error:  # Each kind of store raises its own errors.
        raise UserError(without_password(str(error))[:_MAX_ERROR_LENGTH]) from error


def _choose_store(given_uri: str | None, recorded_uri: str) -> str:
    """Return the URI of the MLflow store to write to.

    `given_uri` is the user's `tracking.uri`, and is used if it is set. Otherwise `recorded_uri`,
    from the run folder, is used, but only if it is a local SQLite file or the user's default store.
    Without that limit, another person's run folder could send the user's report to any server.
    """
    store_uri = store.tracking_uri(given_uri)
    if not given_uri:
        default_uri = store_uri
        recorded_file = store.sqlite_file(recorded_uri)
        if recorded_file and recorded_file.exists():
            store_uri = recorded_uri
        elif without_password(default_uri) != recorded_uri:
            raise UserError(
                f"The run was logged to {recorded_uri}, which is not your default MLflow database. "
                "To use that database, add tracking.uri=URI to the command, where URI is that "
                "address."
            )
    file = store.sqlite_file(store_uri)
    if file and not file.exists():
        raise UserError(
            f"There is no database at {file}. Add tracking.uri=URI to the command, where URI is "
            "the MLflow database that the run was logged to."
        )
    return store_uri
