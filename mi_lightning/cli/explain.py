from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.predict import TrustCode
from mi_lightning.errors import UserError, listing


def explain(
    run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR", show_default=False)],
    overrides: Annotated[
        list[str] | None,
        typer.Argument(metavar="[data.path=PATH]", help="If the data moved.", show_default=False),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; RUN_DIR/explain if unset.")
    ] = None,
    max_trials: Annotated[int, typer.Option(min=1, help="Test trials to use of each fold.")] = 64,
    trust_code: TrustCode = False,
) -> None:
    """Show what a run's decoders respond to: attribution, attention, ERD/ERS and features."""
    from mi_lightning.config.overrides import parse_only
    from mi_lightning.runs.folder import Run, shell_path

    data_path = parse_only(overrides or [], "data.path", "explain")
    if (run_dir / "grid.json").exists():
        runs = listing(shell_path(file.parent) for file in sorted(run_dir.glob("*/run.json")))
        raise UserError(f"{run_dir} is a grid. Name one of its runs: {runs}")
    run, out = Run(run_dir), out or run_dir / "explain"
    from mi_lightning.analysis.explain.report import PAGE, write_explanation

    for section in write_explanation(run, out, max_trials, data_path, trust_code):
        for sentence in filter(None, [section.lead, *section.notes]):
            print(sentence)
    print(f"\nReport: {shell_path(out / PAGE)}")
