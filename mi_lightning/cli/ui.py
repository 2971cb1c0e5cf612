"""This module is the `ui` command, which shows local training results in MLflow's web interface."""

import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.errors import RunError, UserError

if TYPE_CHECKING:
    import psutil

log = logging.getLogger(__name__)
_HOST = "127.0.0.1"
_POLL_SECONDS = 0.2


def ui(
    overrides: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="tracking.uri=URI",
            help="The MLflow database to show. The default is MLFLOW_TRACKING_URI, or else "
            "runs/mlflow.db.",
            show_default=False,
        ),
    ] = None,
    port: Annotated[
        int, typer.Option("--port", metavar="PORT", min=1, max=65535, help="The port to serve on.")
    ] = 5000,
) -> None:
    """Browse your runs in MLflow's web interface.

    The command prints the address to open. Only this machine can reach it, and Ctrl-C stops it.
    """
    from mi_lightning.config.overrides import parse_only
    from mi_lightning.runs import store

    uri = store.tracking_uri(parse_only(overrides or [], "tracking.uri", "ui"))
    if uri.startswith("http"):
        raise UserError(
            f"{uri} is a server with its own web interface, so this command is not needed. Open "
            "that address in a browser."
        )
    database_file = store.sqlite_file(uri)
    if database_file and not database_file.exists():
        raise UserError(
            f"There are no runs in {database_file}. Run this command in the folder where you "
            "trained, or give tracking.uri=URI for another MLflow database."
        )
    try:
        socket.create_server((_HOST, port)).close()
    except OSError as error:
        raise UserError(
            f"Cannot serve on port {port}: {error.strerror}. Choose another --port."
        ) from None
    store.quiet_mlflow()
    # MLflow's background jobs are only for evaluating language models.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    os.environ.setdefault("PYTHONWARNINGS", "ignore")
    # As an argument, a password in the URI would show in the list of processes.
    os.environ["MLFLOW_BACKEND_STORE_URI"] = uri
    options = [f"--host={_HOST}", f"--port={port}", "--workers=1"]
    options.append("--uvicorn-opts=--log-level warning")
    log.info("Starting MLflow")
    _serve([sys.executable, "-m", "mlflow", "server", *options], port, _prepare_start_page(uri))


def _serve(command: list[str], port: int, page: str) -> None:
    """Run MLflow's server until Ctrl-C. Print the link to `page` when the server is ready."""
    import psutil

    server = psutil.Popen(command, stdout=subprocess.DEVNULL)  # Its errors still show.
    try:
        while server.poll() is None and not _is_listening(port):
            time.sleep(_POLL_SECONDS)
        if server.poll() is None:
            print(f"MLflow UI at http://{_HOST}:{port}{page} (Ctrl-C stops it)", flush=True)
        status = server.wait()
        if status:
            raise RunError(
                f"MLflow's server stopped with status {status}. Its own messages above may show "
                "why."
            )
    except KeyboardInterrupt:
        pass  # Ctrl-C is the usual way to stop.
    finally:
        _kill_with_children(server)


def _kill_with_children(server: "psutil.Popen") -> None:
    """Kill the server and its child processes, which would otherwise keep the port."""
    import psutil

    processes = []
    with suppress(psutil.NoSuchProcess):
        server.suspend()  # This keeps it from starting another child in the meantime.
        processes = [*server.children(recursive=True), server]
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    server.wait()


def _is_listening(port: int) -> bool:
    """Return whether a server on this machine accepts connections on `port`."""
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0


def _prepare_start_page(uri: str) -> str:
    """Return the URL path of the table of runs in the most recently used MLflow experiment.

    The link goes straight to that table, because MLflow's own start page does not list training
    runs. This function also adds any missing tags to the experiment. The tags choose the table's
    columns.
    """
    from mlflow.exceptions import MlflowException

    from mi_lightning.runs import mlflow_view, store

    client = store.connect(uri)
    experiments = {
        experiment.experiment_id: experiment
        for experiment in store.all_search_results(client.search_experiments)
    }
    # Each training of one fold has a child run of the kind "fit". Those are skipped.
    latest = client.search_runs(list(experiments), "tags.kind != 'fit'", max_results=1)
    if not latest:
        return "/#/experiments?workflowType=machine_learning"
    experiment_id = latest[0].info.experiment_id
    page = mlflow_view.runs_page(experiment_id)
    # An experiment lacks the tags if an earlier release or another program made it.
    missing_tags = mlflow_view.EXPERIMENT_TAGS.items() - experiments[experiment_id].tags.items()
    try:
        for key, value in missing_tags:
            client.set_experiment_tag(experiment_id, key, value)
    except MlflowException:
        log.warning(
            "The MLflow database cannot be written to, so the score columns were not added to its "
            "table of runs. To see the scores in MLflow, choose accuracy and kappa in the Columns "
            "menu."
        )
        # The link ends with "&viewStateShareKey=...", which refers to the missing tags. Without
        # that ending, MLflow shows its default columns.
        return page.partition("&")[0]
    return page
