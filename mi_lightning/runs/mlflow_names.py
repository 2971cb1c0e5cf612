"""Chooses the names of training runs in MLflow, so that they differ even when shown cut short.

MLflow's table and chart legends cut a long name off.

The words that distinguish a run from similar runs come first. The run's own name and its folder's
name do not change.
"""

from functools import lru_cache
from pathlib import Path

from mi_lightning.config.naming import differences_first
from mi_lightning.errors import UserError
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import read_json


def mlflow_run_name(run: Run) -> str:
    """Return a run's name in MLflow.

    `train -m` makes a grid, which has a run for each combination of the listed settings. The name
    of such a run starts with the settings that differ between the runs.
    """
    if "grid" not in run.about["tags"]:
        return run.name
    grid_file = run.run_dir.parent / "grid.json"
    try:
        names = _names_in_grid(grid_file, grid_file.stat().st_mtime_ns)
    except (OSError, UserError):  # The run may have been moved out of its grid.
        return run.name
    return names.get(run.name, run.name)


def fit_name(run: Run, fit: FitFolder) -> str:
    """Return a fit's name in MLflow, such as `subject-1 / optim.lr=0.001`.

    A fit is one training, on one fold and with one seed. If the run has several seeds, the name
    also contains the fit's seed.
    """
    own_part = fit.name if len(run.about["seeds"]) > 1 else fit.fold
    return f"{own_part} / {mlflow_run_name(run)}"


def search_trial_name(run: Run, key: str) -> str:
    """Return a name such as `trial 3 / my search`, for the key `my search / trial 3`."""
    own_part = key.removeprefix(f"{run.name} / ")
    return f"{own_part} / {mlflow_run_name(run)}"


@lru_cache(maxsize=1)
def _names_in_grid(grid_file: Path, modified_ns: int) -> dict[str, str]:
    """Map the name of each training run in a grid to that run's name in MLflow.

    A grid (`train -m`) has a run for each combination of the listed settings. There may be
    thousands, so the result is cached until `modified_ns`, the file's modification time, changes.

    The words that differ move to the front: "pilot optim.lr=0.1" becomes "optim.lr=0.1 (pilot)".
    """
    rows = read_json(grid_file)["runs"].values()
    names = [row["name"] for row in rows if row.get("name")]
    return dict(zip(names, differences_first(names), strict=True))
