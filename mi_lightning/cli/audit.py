import logging
import shlex
from pathlib import Path
from textwrap import TextWrapper
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.cli.predict import TrustCode
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)
wrap = TextWrapper(100, initial_indent="  ", subsequent_indent="  ").fill


RunDir = Annotated[Path, typer.Argument(metavar="RUN_DIR", show_default=False)]
Whereabouts = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[data.path=PATH] [tracking.uri=URI]",
        help="If the data moved; if the run is on an MLflow server.",
        show_default=False,
    ),
]


def open_run(
    command: str, run_dir: Path, overrides: list[str] | None
) -> tuple["Run", str | None, str | None]:
    """The one run that a report is of, and the `data.path` and `tracking.uri` that were given."""
    from mi_lightning.config.overrides import parse
    from mi_lightning.runs.folder import Run, shell_path

    given = {key: value and str(value) for key, value in parse(overrides or []).items()}
    data_path, uri = given.pop("data.path", None), given.pop("tracking.uri", None)
    if given:
        raise UserError(f"{command} takes only data.path and tracking.uri, not {listing(given)}.")
    if (run_dir / "grid.json").exists():
        runs = listing(shell_path(file.parent) for file in sorted(run_dir.glob("*/run.json")))
        raise UserError(f"{run_dir} is a grid. Name one of its runs: {runs}")
    return Run(run_dir), data_path, uri


def audit(
    run_dir: RunDir,
    overrides: Whereabouts = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; RUN_DIR/audit if unset.")
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Check whether a score is about imagery, or about order, eyes, muscle or copies."""
    run, data_path, uri = open_run("audit", run_dir, overrides)
    out = out or run_dir / "audit"
    from mi_lightning.analysis.attach import attach
    from mi_lightning.analysis.audit.report import PAGE, RESULTS, describe_score, write_audit
    from mi_lightning.runs.folder import shell_path

    results = write_audit(run, out, data_path, trust_code)
    print(describe_score(results))
    for name, check in results["checks"].items():
        print(f"\n{name}: {check['verdict']}")
        cure = shlex.join(check["cure"])
        print(wrap(check["sentence"].removesuffix(cure)))
        if cure:
            print(f"    {cure}")  # on one line, to be pasted
        if check["use"]:
            print(wrap(check["use"]["sentence"]))
    print("", *results["notes"], results["verdict"], sep="\n")
    print(f"\nReport: {shell_path(out / PAGE)}")
    try:
        flagged = [name for name, check in results["checks"].items() if check["flagged"]]
        attach(run, "audit", [out / PAGE, out / RESULTS], ",".join(flagged) or "none", uri)
    except UserError as error:
        log.warning(f"The report is not attached in MLflow. {error}")
