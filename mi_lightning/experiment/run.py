"""Starts a run: from a config to a folder, and on to its summary."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

from mi_lightning.config.compose import compose, refuse_sweep, shareable
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_of, forget_code_digests
from mi_lightning.data.sources.in_memory import as_overrides
from mi_lightning.experiment.execute import execute_one
from mi_lightning.experiment.job import Job
from mi_lightning.experiment.launchers import check_launcher, first_worker
from mi_lightning.experiment.launchers.torchrun import run_once_for_all_ranks
from mi_lightning.experiment.plan import Plan, make_plan
from mi_lightning.experiment.search.design import (
    config_for_launcher,
    design_search,
    possible_configs,
)
from mi_lightning.experiment.search.provenance import earlier_search
from mi_lightning.runs import store
from mi_lightning.runs.folder import (
    FORMAT_VERSION,
    Run,
    check_free,
    locked,
    new_folder,
    write_config,
)
from mi_lightning.runs.tables import write_json


def run(overrides: Sequence[str] = (), *, data: Any = None) -> Run:
    """Do what `mi-lightning train` does with these overrides and YAML files.

    Fits run in the calling process, unless `launcher.workers` asks for more. `data` is MNE Epochs,
    whose metadata may name each trial's subject, session and run, or a dict with the keys of an NPZ
    file. A copy of it is kept in runs/data/.
    """
    overrides = overrides.split() if isinstance(overrides, str) else list(overrides)
    config = refuse_sweep(compose(overrides if data is None else as_overrides(data, overrides)))
    if config.launcher.name == "local" and not config.launcher.workers:
        config = config.model_copy(
            update={"launcher": config.launcher.model_copy(update={"workers": 1})}
        )
    return run_once_for_all_ranks(lambda: start(config))


def start(config: Config) -> Run:
    """Plan a run or a search, give it a folder, and take it to its end."""
    forget_code_digests()
    if config.run_dir:
        check_free(Path(config.run_dir))
    check_launcher(config_for_launcher(config))
    with first_worker(config) as first:
        plan = make_plan(config)
        about = describe_run(plan)
        store.check(config.tracking)
        path = new_folder(config.run_dir, plan.name)
        with locked(path):
            return execute_one(create_run(plan, about, path), first)


def describe_run(plan: Plan, grid: str | None = None) -> dict[str, Any]:
    """What run.json holds. `grid` names the grid that the run is part of."""
    config = plan.config
    earlier = earlier_search(config, plan.trials, plan.folds)
    tags = {"grid": grid} if grid else {}
    about = plan.describe() | {
        "format_version": FORMAT_VERSION,
        "command": "train",
        "settings": earlier or "fixed",
        "tags": tags,
        "config": shareable(config),
        "code": user_sources(config),
    }
    if config.sweep:
        about |= {
            "command": "sweep",
            "settings": design_search(plan).kind + (f", after an {earlier}" if earlier else ""),
            "tags": tags | {"sweep": plan.name},
            "notes": plan.setting_notes,  # those on confounds wait for the winners
            "study": f"{plan.name} {uuid4().hex[:8]}",
        }
    return about


def user_sources(config: Config) -> dict[str, str]:
    """A digest of each of the user's modules that this run or search may use."""
    return code_of(name for one in possible_configs(config) for name in one.all_classes).sources


def create_run(plan: Plan, about: dict[str, Any], path: Path) -> Job:
    """Make `path` the folder of a new run."""
    check_free(path)
    # A run whose other files were deleted may have left fits here.
    for leftover in path.glob("fits/*"):
        if re.fullmatch(r"(trial-\d+-)?[0-9a-f]{16}", leftover.name):
            shutil.rmtree(leftover)
    write_config(plan.config, path / "config.yaml")
    write_json(about, path / "run.json")
    return Job(Run(path), plan)
