"""Puts a report's files beside its run in MLflow."""

from pathlib import Path

from mi_lightning.errors import UserError, without_password
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import read_json
from mi_lightning.runs.tracking import PARENT


def attach(
    run: Run,
    kind: str,
    files: list[Path],
    verdict: str,
    uri: str | None,
    metrics: dict[str, float | None] | None = None,
) -> None:
    """The folder may be anyone's, so a server that only it names is sent nothing.

    Args:
        run: The run that the report is of.
        kind: Names the report's folder of artifacts, its tag, and the group of its metrics.
        files: The artifacts.
        verdict: The tag's value.
        uri: The user's `tracking.uri`.
        metrics: Figures to show beside the run's own. None is left out.
    """
    record = run.run_dir / "mlflow.json"
    state = read_json(record) if record.exists() else {}
    if PARENT not in state.get("runs", {}):
        raise UserError("The run is not in an MLflow store.")
    own, file = store.tracking_uri(uri), store.sqlite_file(state["uri"])
    if not uri and file and file.exists():
        own = state["uri"]
    elif not uri and without_password(own) != state["uri"]:
        raise UserError(f"Its store was {state['uri']}. To use that one, give tracking.uri.")
    if (file := store.sqlite_file(own)) and not file.exists():
        raise UserError(f"There is no store at {file}.")
    client, run_id = store.connect(own), state["runs"][PARENT]
    try:
        artifacts = client.get_run(run_id).info.artifact_uri or ""
        if own != store.tracking_uri(uri) and not artifacts.startswith(("file:///", "/")):
            raise UserError(
                f"Its store keeps files at {artifacts}. To allow it, give tracking.uri."
            )
        for path in files:
            client.log_artifact(run_id, str(path), kind)
        for name, value in (metrics or {}).items():
            if value is not None:
                client.log_metric(run_id, f"{kind}/{name}", value)
        client.set_tag(run_id, kind, verdict)
    except Exception as error:  # each kind of store fails in its own way
        raise UserError(without_password(str(error))[:300]) from error
