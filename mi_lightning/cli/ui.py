import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from mi_lightning.errors import RunError, UserError

log = logging.getLogger(__name__)


def ui(
    overrides: Annotated[
        list[str] | None, typer.Argument(metavar="[tracking.uri=URI]", show_default=False)
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535)] = 5000,
) -> None:
    """Serve the MLflow UI on this folder's runs, to this machine only."""
    from mi_lightning.config.overrides import parse_only
    from mi_lightning.runs import store

    uri = store.tracking_uri(parse_only(overrides or [], "tracking.uri", "ui"))
    if uri.startswith("http"):
        raise UserError(f"{uri} is a server with a UI of its own: open it in a browser.")
    if (file := store.sqlite_file(uri)) and not file.exists():
        raise UserError(
            f"There are no runs in {file}. Run this where you trained, or give tracking.uri."
        )
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise UserError(
            f"Cannot serve on port {port}: {error.strerror}. Choose another --port."
        ) from None
    store.quiet_mlflow()
    # Its job runners serve only LLM evaluation.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    os.environ.setdefault("PYTHONWARNINGS", "ignore")
    os.environ["MLFLOW_BACKEND_STORE_URI"] = uri  # a password stays out of the process list
    options = ["--host=127.0.0.1", f"--port={port}", "--workers=1"]
    options.append("--uvicorn-opts=--log-level warning")
    log.info("Starting MLflow")
    _serve([sys.executable, "-m", "mlflow", "server", *options], port, _runs_page(uri))


def _serve(command: list[str], port: int, page: str) -> None:
    import psutil

    server = psutil.Popen(command, stdout=subprocess.DEVNULL)  # its errors still show
    try:
        while server.poll() is None and not _answers(port):  # or the link would be dead at first
            time.sleep(0.2)
        if server.poll() is None:
            print(f"MLflow UI at http://127.0.0.1:{port}{page} (Ctrl-C stops it)", flush=True)
        if status := server.wait():
            raise RunError(f"MLflow's server stopped with status {status}.")
    except KeyboardInterrupt:
        pass
    finally:
        family = []
        with suppress(psutil.NoSuchProcess):
            server.suspend()  # so that it starts nothing more
            # It serves from a child of its own, which would outlive it and keep the port.
            family = [*server.children(recursive=True), server]
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        server.wait()


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _runs_page(uri: str) -> str:
    """The table of the experiment with the latest run. MLflow's front page leads to LLM traces."""
    from mlflow.exceptions import MlflowException

    from mi_lightning.runs import mlflow_view, store

    client = store.connect(uri)
    experiments = {e.experiment_id: e for e in store.pages(client.search_experiments)}
    latest = client.search_runs(list(experiments), "tags.kind != 'fit'", max_results=1)
    if not latest:
        return "/#/experiments?workflowType=machine_learning"
    chosen = latest[0].info.experiment_id
    page = mlflow_view.runs_page(chosen)
    try:  # an experiment may be older than the view, or made by something else
        for key, value in mlflow_view.EXPERIMENT_TAGS.items() - experiments[chosen].tags.items():
            client.set_experiment_tag(chosen, key, value)
    except MlflowException:
        log.warning("The store cannot be written to, so choose accuracy and kappa under Columns.")
        return page.partition("&")[0]
    return page
