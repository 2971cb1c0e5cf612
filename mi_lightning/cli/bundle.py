"""This module is the `bundle` command, which zips training runs so that others can repeat them."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import RunError, UserError, format_list

log = logging.getLogger(__name__)


def bundle(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN_DIR",
            help="Folders that `train`, `train -m` or `sweep` wrote.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.zip",
            help="Write a bundle to this file. A bundle is a zip file with the settings and "
            "results of your runs, from which others can repeat them.",
        ),
    ] = None,
    check: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Check whether your runs match someone else's original runs. They send you a "
            "bundle (a zip file from `bundle --out`). Unzip it, and give its folder here.",
        ),
    ] = None,
) -> None:
    """Pack runs so that others can repeat them, or check repeated runs.

    With --out, the command packs what someone else needs to train the runs again. With --check,
    it tests whether your runs have the same data, settings and predictions as a bundle's runs.

    \b
      bundle runs/study --out study.zip
      bundle runs/repeat --check study
    """
    if out and not check:
        _write_bundle(runs, out.expanduser())
    elif check and not out:
        _check_against_bundle(runs, check.expanduser())
    else:
        raise UserError(
            "Give exactly one of these options: --out FILE.zip to write a bundle, or --check DIR "
            "to compare your runs with an unzipped bundle."
        )


def _write_bundle(folders: list[Path], out: Path) -> None:
    """Write the finished runs in `folders` to the zip file `out`, and list its content."""
    from mi_lightning.analysis.bundle.layout import ORIGINAL, finished_runs
    from mi_lightning.analysis.bundle.write import write_bundle

    written = write_bundle(finished_runs(folders), out)
    for run in written.runs:
        for note in run["notes"]:
            log.warning(f"For the run '{run['name']}': {note}")
    print(f"Runs: {format_list(run['name'] for run in written.runs)}")
    user_files = sorted(name for name in written.files if not name.startswith(f"{ORIGINAL}/"))
    if user_files:
        print(f"Your own files: {format_list(user_files)}")
    print(f"Bundle: {out}")


def _check_against_bundle(folders: list[Path], bundle_dir: Path) -> None:
    """Print how the runs in `folders` compare with an unzipped bundle, and fail if they differ."""
    from mi_lightning.analysis.bundle.check import check_runs
    from mi_lightning.analysis.bundle.layout import finished_runs

    findings, not_run = check_runs(finished_runs(folders), bundle_dir)
    rows = [[row.folder, row.data, row.settings, row.predictions] for row in findings]
    print_table(["Run", "Data", "Settings", "Predictions"], rows, left=4)
    if not_run:
        log.warning(
            "These original runs in the unzipped bundle were not checked, because none of the runs "
            f"that you gave repeats them: {format_list(not_run)}. To check them too, train them "
            "and add their folders to this command."
        )
    different = [finding.folder for finding in findings if not finding.matches_original]
    if different:
        raise RunError(
            "The data or the predictions differ from the bundle's original runs. The table above "
            "shows what differs. Your runs do not match these original runs: "
            f"{format_list(different)}"
        )
