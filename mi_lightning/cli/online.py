"""The `online` command estimates how well trained decoders would do in live use."""

import logging
from math import inf
from pathlib import Path
from typing import Annotated, Any

import typer

from mi_lightning.cli.options import (
    DEFAULT_THRESHOLD,
    DwellSeconds,
    LocationOverrides,
    RefractorySeconds,
    RunDir,
    SmoothingSeconds,
    StepSeconds,
    TrustCode,
    checked_policy,
    open_single_run,
    parse_locations,
)
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
_MAX_COMMANDS_SHOWN = 5


def online(
    run_dir: RunDir,
    overrides: LocationOverrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The report's folder. The default is RUN_DIR/online."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            metavar="P",
            help="The probability that a class must reach to become a command. The main scores "
            f"use this threshold. The default is {DEFAULT_THRESHOLD}.",
        ),
    ] = None,
    false_per_minute: Annotated[
        float | None,
        typer.Option(
            metavar="RATE",
            help="Choose the threshold on the validation recordings, so that they have at most "
            "this many false activations (commands during rest) a minute.",
        ),
    ] = None,
    step: StepSeconds = 0.1,
    smoothing: SmoothingSeconds = 0.5,
    dwell: DwellSeconds = 0.0,
    refractory: RefractorySeconds = 0.0,
    trust_code: TrustCode = False,
) -> None:
    """Estimate how a run's decoders would do in live use.

    The run's test recordings are played as a stream. When a decoder is sure enough of a class, it
    sends that class as a command. These commands are scored against the cues.

    \b
      online runs/live --threshold 0.8 --dwell 0.5 --refractory 2
      online runs/live --false-per-minute 1

    The run must have used whole recordings for testing. With --false-per-minute, the run must also
    have used whole recordings for validation.
    """
    if threshold is not None and false_per_minute is not None:
        raise UserError("Give either --threshold or --false-per-minute, but not both.")
    if false_per_minute is not None and not 0 <= false_per_minute < inf:
        raise UserError("--false-per-minute must be 0 or more.")
    if threshold is None:
        threshold = DEFAULT_THRESHOLD
    # A class becomes a command after `dwell` seconds at or above the threshold. No other command
    # then follows for `refractory` seconds.
    policy = checked_policy(step, smoothing, threshold, dwell, refractory)
    data_path, uri = parse_locations(overrides, "online")
    run = open_single_run(run_dir)
    out = out or run_dir / "online"
    from mi_lightning.analysis.attach import attach
    from mi_lightning.analysis.online.report import FILES, PAGE, subject_table, write_online
    from mi_lightning.decoding.cue_scores import TITLES
    from mi_lightning.runs.folder import shell_path

    results = write_online(run, out, policy, false_per_minute, data_path, trust_code)
    for note in results["notes"]:
        log.warning(note)
    table = subject_table(results)
    summary = results["sentence"]
    print(summary, end="\n\n")
    print_table(table.header, table.rows)
    print("The values in brackets are the chance levels.")
    # "fits" has an entry for each decoder. Without --false-per-minute, all the decoders have the
    # same threshold, so one example of a `stream` command is enough.
    fits = results["fits"][:1] if false_per_minute is None else results["fits"]
    _print_stream_commands(run.run_dir, fits)
    if len(fits) > 1:
        median_options = results["options"]  # As in "--step 0.1 ... --threshold 0.7 ...".
        print(
            "For a decoder trained on all the data, use these options, whose threshold is the "
            f"median of the chosen thresholds: {median_options}"
        )
    print(f"\nReport: {shell_path(out / PAGE)}")
    # The keys of TITLES are the names of the scores, such as "hit_rate".
    metrics = {key: results[key] for key in ("threshold", *TITLES)}
    try:
        attach(run, "online", [out / name for name in FILES], results["options"], uri, metrics)
    except UserError as error:
        log.warning(
            f"The report is saved in the folder {out}, but it is not attached in MLflow. {error}"
        )


def _print_stream_commands(run_dir: Path, fits: list[dict[str, Any]]) -> None:
    """Print the `stream` command that runs a decoder live, for the first few decoders of a run.

    `fits` has a dict for each decoder, with its path and its options, like in `online.json`.
    """
    from mi_lightning.runs.folder import shell_path

    print("\nTo run a decoder live with these settings, add --lsl NAME to its command:")
    for fit in fits[:_MAX_COMMANDS_SHOWN]:
        print(f"  mi-lightning stream {shell_path(run_dir / fit['decoder'])} {fit['options']}")
    if len(fits) > _MAX_COMMANDS_SHOWN:
        print(
            f"Only {_MAX_COMMANDS_SHOWN} of the {len(fits)} decoders are shown above. The file "
            "online.json, in the report's folder, has the command-line options of every decoder."
        )
