import os
import socket
import sys
from typing import Annotated

import typer

from mi_lightning.errors import UserError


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
    print(f"MLflow UI at http://127.0.0.1:{port}{_runs_page(uri)} (Ctrl-C stops it)", flush=True)
    options = ["--host=127.0.0.1", f"--port={port}", "--workers=1"]
    options.append("--uvicorn-opts=--log-level warning")
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", *options])


def _runs_page(uri: str) -> str:
    """The table of the newest experiment's runs. MLflow's front page leads to LLM traces."""
    from mi_lightning.runs import store

    newest = store.connect(uri).search_experiments(max_results=1, order_by=["creation_time DESC"])
    page = f"/#/experiments/{newest[0].experiment_id}/runs" if newest else "/#/experiments"
    return f"{page}?workflowType=machine_learning"
