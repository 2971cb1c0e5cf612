import logging
from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import RunError, UserError, listing

log = logging.getLogger(__name__)


def bundle(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN_DIR...", help="Folders of runs, sweeps or grids.", show_default=False
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.zip", help="The bundle to write.")
    ] = None,
    check: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Compare the runs with the bundle that is unzipped here."),
    ] = None,
) -> None:
    """Pack what someone else needs to run a study again, or check that runs repeat a study."""
    if out and not check:
        _write(runs, out.expanduser())
    elif check and not out:
        _check(runs, check.expanduser())
    else:
        raise UserError(
            "Give --out FILE.zip to write a bundle, or --check DIR to compare with one."
        )


def _write(folders: list[Path], out: Path) -> None:
    from mi_lightning.analysis.bundle.layout import ORIGINAL, finished_runs
    from mi_lightning.analysis.bundle.write import write_bundle

    written = write_bundle(finished_runs(folders), out)
    for run in written.runs:
        for note in run["notes"]:
            log.warning(f"{run['name']}: {note}")
    print(f"Runs: {listing(run['name'] for run in written.runs)}")
    own = sorted(name for name in written.files if not name.startswith(f"{ORIGINAL}/"))
    if own:
        print(f"Your own files: {listing(own)}")
    print(f"Bundle: {out}")


def _check(folders: list[Path], unzipped: Path) -> None:
    from mi_lightning.analysis.bundle.check import check_runs
    from mi_lightning.analysis.bundle.layout import finished_runs

    findings, not_run = check_runs(finished_runs(folders), unzipped)
    rows = [[one.folder, one.data, one.settings, one.predictions] for one in findings]
    print_table(["Run", "Data", "Settings", "Predictions"], rows, left=4)
    if not_run:
        log.warning(f"The bundle has other runs too, which were not checked: {listing(not_run)}.")
    if different := [one.folder for one in findings if not one.is_repeated]:
        raise RunError(f"The data or the predictions are not the author's in {listing(different)}.")
