"""This module is the `explain` command, which shows what in the EEG trained decoders rely on."""

from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.options import RunDir, TrustCode, open_single_run


def explain(
    run_dir: RunDir,
    overrides: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="data.path=PATH",
            help="Give data.path if the data has moved.",
            show_default=False,
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The report's folder. The default is RUN_DIR/explain."),
    ] = None,
    max_trials: Annotated[
        int,
        typer.Option(metavar="N", min=1, help="Use at most this many test trials of each fold."),
    ] = 64,
    trust_code: TrustCode = False,
) -> None:
    """Show what a run's decoders respond to.

    The report shows which parts of the signal affect the decisions (attribution). It also shows
    attention weights, ERD/ERS and the decoders' features.

    \b
      explain runs/eegnet
    """
    from mi_lightning.config.overrides import parse_only
    from mi_lightning.runs.folder import shell_path

    data_path = parse_only(overrides or [], "data.path", "explain")
    run = open_single_run(run_dir)
    out = out or run_dir / "explain"
    from mi_lightning.analysis.explain.report import PAGE, write_explanation

    for section in write_explanation(run, out, max_trials, data_path, trust_code):
        for sentence in [section.summary, *section.notes]:
            if sentence:
                print(sentence)
    print(f"\nReport: {shell_path(out / PAGE)}")
