"""Names the files and folders inside a bundle, which is a zip file for sharing training runs.

It also finds the training runs that a command refers to.
"""

from collections.abc import Sequence
from pathlib import Path

from mi_lightning.analysis.find_runs import run_folders
from mi_lightning.errors import UserError
from mi_lightning.runs.folder import Run

FORMAT = "mi-lightning bundle"
FORMAT_VERSION = 1
MANIFEST = "bundle.json"
ORIGINAL = "original"  # This folder holds the author's runs.
RERUN = "rerun"  # The README's commands train into this folder.


def finished_runs(folders: Sequence[Path]) -> list[Run]:
    """Return every run in these folders, each only once.

    A grid is a set of runs that were started together, as by `train -m`.

    Args:
        folders: Each is a run's folder, a grid's folder, or a folder that contains such folders.

    Raises:
        UserError: If a folder contains no run, or a run is unfinished.
    """
    runs: dict[Path, Run] = {}
    for folder in folders:
        found = list(run_folders(folder.expanduser())) if folder.expanduser().is_dir() else []
        if not found:
            raise UserError(
                f"{folder} contains no run. Give the folder of a run (with run.json in it) or of "
                "a grid (with grid.json in it)."
            )
        for path in found:
            run = Run(path)
            if not (path / "summary.json").exists():
                raise UserError(f"{run.name} is unfinished. Finish it with: {run.resume_command}")
            runs.setdefault(path.resolve(), run)
    return list(runs.values())
