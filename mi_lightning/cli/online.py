import logging
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.audit import RunDir, Whereabouts, open_run
from mi_lightning.cli.predict import TrustCode
from mi_lightning.cli.stream import (
    USUAL_THRESHOLD,
    Dwell,
    Refractory,
    Smoothing,
    Step,
    checked_policy,
)
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
_MOST_COMMANDS = 5


def online(
    run_dir: RunDir,
    overrides: Whereabouts = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; RUN_DIR/online if unset.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="P", help=f"Of the headline; {USUAL_THRESHOLD} if unset."),
    ] = None,
    false_per_minute: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="Choose the threshold on validation, for this rate."),
    ] = None,
    step: Step = 0.1,
    smoothing: Smoothing = 0.5,
    dwell: Dwell = 0.0,
    refractory: Refractory = 0.0,
    trust_code: TrustCode = False,
) -> None:
    """Play a run's held-out recordings as a live stream, and score the commands against the cues.

    \b
      online runs/live --threshold 0.8 --dwell 0.5 --refractory 2
      online runs/live --false-per-minute 1

    The run must hold out whole recordings. The second form also needs some for validation.
    """
    if threshold is not None and false_per_minute is not None:
        raise UserError("Give either --threshold or --false-per-minute.")
    if false_per_minute is not None and not 0 <= false_per_minute < inf:
        raise UserError("--false-per-minute must be 0 or more.")
    given = USUAL_THRESHOLD if threshold is None else threshold
    policy = checked_policy(step, smoothing, given, dwell, refractory)
    run, data_path, uri = open_run("online", run_dir, overrides)
    out = out or run_dir / "online"
    from mi_lightning.analysis.attach import attach
    from mi_lightning.analysis.online.report import FILES, subject_table, write_online
    from mi_lightning.decoding.cue_scores import TITLES
    from mi_lightning.runs.folder import shell_path

    results = write_online(run, out, policy, false_per_minute, data_path, trust_code)
    for note in results["notes"]:
        log.warning(note)
    table = subject_table(results)
    print(results["sentence"], end="\n\n")
    print_table(table.header, table.rows)
    print("\nTo run a decoder live in this way, add --lsl NAME to:")
    for fit in results["fits"][: _MOST_COMMANDS if false_per_minute is not None else 1]:
        print(f"  mi-lightning stream {shell_path(run.run_dir / fit['decoder'])} {fit['options']}")
    if false_per_minute is not None and len(results["fits"]) > _MOST_COMMANDS:
        print("online.json has the other decoders' options.")
    print(f"\nReport: {shell_path(out / FILES[0])}")
    try:
        metrics = {key: results[key] for key in ("threshold", *TITLES)}
        attach(run, "online", [out / name for name in FILES], results["options"], uri, metrics)
    except UserError as error:
        log.warning(f"The report is not attached in MLflow. {error}")
