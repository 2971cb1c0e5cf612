"""The `audit` command checks whether a decoder's score comes from motor imagery or artefacts."""

import logging
import shlex
from pathlib import Path
from textwrap import TextWrapper
from typing import Annotated, Any

import typer

from mi_lightning.cli.options import (
    LocationOverrides,
    RunDir,
    TrustCode,
    open_single_run,
    parse_locations,
)
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
_WRAPPER = TextWrapper(width=100, initial_indent="  ", subsequent_indent="  ")


def audit(
    run_dir: RunDir,
    overrides: LocationOverrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The report's folder. The default is RUN_DIR/audit."),
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Check whether a run's score really comes from motor imagery.

    A high score can also come from the order of the trials, from eye movements, from muscle
    activity, or from copies of test trials among the training trials. The command prints a verdict
    for each check, and writes a report.

    \b
      audit runs/eegnet
    """
    data_path, uri = parse_locations(overrides, "audit")
    run = open_single_run(run_dir)
    out = out or run_dir / "audit"
    from mi_lightning.analysis.attach import attach
    from mi_lightning.analysis.audit.report import PAGE, RESULTS, describe_score, write_audit
    from mi_lightning.runs.folder import shell_path

    results = write_audit(run, out, data_path, trust_code)
    print(describe_score(results))
    for name, check in results["checks"].items():
        _print_check(name, check)
    print("", *results["notes"], results["verdict"], sep="\n")
    print(f"\nReport: {shell_path(out / PAGE)}")
    flagged = [name for name, check in results["checks"].items() if check["flagged"]]
    try:
        attach(run, "audit", [out / PAGE, out / RESULTS], ",".join(flagged) or "none", uri)
    except UserError as error:
        log.warning(
            f"The report is saved in the folder {out}, but it is not attached in MLflow. {error}"
        )


def _print_check(name: str, check: dict[str, Any]) -> None:
    """Print one check of `audit.json`: its verdict, its explanation and the settings to try.

    Args:
        name: The check's name, such as "order".
        check: Its entry in `audit.json`. "cure" lists KEY=VALUE settings that may remove the
            confound. "use" says whether the decoder relies on the confound, if that was measured.
    """
    print(f"\n{name}: {check['verdict']}")
    # The explanation ends with the settings. They get a line of their own, to be pasted.
    suggested_settings = shlex.join(check["cure"])
    print(_WRAPPER.fill(check["sentence"].removesuffix(suggested_settings)))
    if suggested_settings:
        print(f"    {suggested_settings}")
    decoder_reliance = check["use"]
    if decoder_reliance:
        print(_WRAPPER.fill(decoder_reliance["sentence"]))
