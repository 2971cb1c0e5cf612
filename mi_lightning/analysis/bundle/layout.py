"""Where things lie in a bundle, and which runs a command names."""

from collections.abc import Sequence
from pathlib import Path

from mi_lightning.analysis.find_runs import run_folders
from mi_lightning.errors import UserError
from mi_lightning.runs.folder import Run

FORMAT = "mi-lightning bundle"
FORMAT_VERSION = 1
MANIFEST = "bundle.json"
ORIGINAL = "original"  # the folder of the author's runs
RERUN = "rerun"  # the folder into which the README's commands train


def finished_runs(folders: Sequence[Path]) -> list[Run]:
    """Each run once, from the folders of runs, of grids, or of several of these."""
    runs: dict[Path, Run] = {}
    for folder in folders:
        found = list(run_folders(folder.expanduser())) if folder.expanduser().is_dir() else []
        if not found:
            raise UserError(f"{folder} holds no run. Name a run's folder, or a grid's.")
        for path in found:
            run = Run(path)
            if not (path / "summary.json").exists():
                raise UserError(f"{run.name} is unfinished. Finish it with: {run.resume_command}")
            runs.setdefault(path.resolve(), run)
    return list(runs.values())
