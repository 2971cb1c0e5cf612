"""Starts a new training run: checks its config, creates its folder, and trains and tests."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

from mi_lightning.config.compose import as_shareable_dict, compose, refuse_sweep_section
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_digests, forget_hashes_of_user_code
from mi_lightning.data.sources.in_memory import as_overrides
from mi_lightning.experiment.execute import execute_one
from mi_lightning.experiment.job import Job
from mi_lightning.experiment.launchers import check_launcher, start_worker_early
from mi_lightning.experiment.launchers.torchrun import run_in_main_process
from mi_lightning.experiment.plan import Plan, make_plan
from mi_lightning.experiment.search.design import (
    config_for_launcher,
    design_search,
    possible_configs,
)
from mi_lightning.experiment.search.provenance import describe_earlier_search
from mi_lightning.runs import store as mlflow_store
from mi_lightning.runs.folder import (
    FORMAT_VERSION,
    Run,
    check_folder_is_free,
    lock_folder,
    new_folder,
    write_config,
)
from mi_lightning.runs.tables import write_json


def run(overrides: Sequence[str] = (), *, data: Any = None) -> Run:
    """Train and test a model, as the command `mi-lightning train` does.

    Training happens in the calling process, unless `launcher.workers` asks for more processes. The
    results are written to a new folder under `runs/`, or to `run_dir`, and logged to MLflow.

    Args:
        overrides: The command's arguments: overrides such as `"model=eegnet"`, and paths of YAML
            files. A single string is split at its spaces.
        data: Trials that are already in memory. This is either MNE Epochs, whose metadata may give
            each trial's subject, session and run, or a dict with the keys of an NPZ file. A copy is
            saved in `runs/data/`.

    Returns:
        The finished run, with its `metrics`, `scores`, `predictions` and `run_dir`.

    Raises:
        UserError: If the config or the data is invalid.
        RunError: If the training of one fold and seed failed. The trainings that finished are kept,
            and the run can be resumed.

    Example:
        Test CSP with LDA on two simulated subjects, in a temporary folder:

        >>> import contextlib, tempfile
        >>> import mi_lightning as mi
        >>> with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ...     result = mi.run(["model=csp_lda", "data.n_subjects=2", "data.n_trials=10"])
        ...     accuracy = result.scores["accuracy"]
        >>> len(accuracy)  # There is one score for each subject.
        2
    """
    overrides = overrides.split() if isinstance(overrides, str) else list(overrides)
    if data is not None:
        overrides = as_overrides(data, overrides)
    config = refuse_sweep_section(compose(overrides))
    if config.launcher.name == "local" and not config.launcher.workers:
        in_this_process = config.launcher.model_copy(update={"workers": 1})
        config = config.model_copy(update={"launcher": in_this_process})
    return run_in_main_process(lambda: start_run(config))


def start_run(config: Config) -> Run:
    """Plan a run, create its folder, and execute it.

    Args:
        config: The run's settings. If they include `sweep`, the run searches for the best settings.

    Returns:
        The finished run.
    """
    # Hash the user's Python classes afresh, because a notebook may have edited them.
    forget_hashes_of_user_code()
    if config.run_dir:
        check_folder_is_free(Path(config.run_dir))
    check_launcher(config_for_launcher(config))  # Can the GPUs or the cluster be used?
    with start_worker_early(config) as early_worker:
        plan = make_plan(config)  # This loads the trials, and splits them into folds.
        about = describe_run(plan)  # the contents of run.json
        mlflow_store.check(config.tracking)
        path = new_folder(config.run_dir, plan.name)
        with lock_folder(path):
            return execute_one(create_run(plan, about, path), early_worker)


def describe_run(plan: Plan, grid: str | None = None) -> dict[str, Any]:
    """Return the contents of a new run's run.json.

    Args:
        plan: The run's config, trials and folds.
        grid: If one command started several runs, the name of that set of runs.
    """
    config = plan.config
    tags = {"grid": grid} if grid else {}
    about = plan.describe() | {
        "format_version": FORMAT_VERSION,
        "command": "train",
        "settings": _how_settings_are_chosen(plan),
        "tags": tags,
        "config": as_shareable_dict(config),
        "code": user_code_digests(config),
    }
    if config.sweep:  # The run searches for the best hyperparameters.
        about |= {
            "command": "sweep",
            "tags": tags | {"sweep": plan.name},
            # Notes on confounds are added later, when the best settings are known.
            "notes": plan.setting_notes,
            "study": f"{plan.name} {uuid4().hex[:8]}",  # the search's name in Optuna's records
        }
    return about


def _how_settings_are_chosen(plan: Plan) -> str:
    """Return "fixed", or a phrase for the hyperparameter search that chooses the run's settings.

    Two searches can be involved: the run's own, and an earlier one that produced the run's config.
    With both, the phrase is like "nested search, after an earlier search".
    """
    earlier_search = describe_earlier_search(plan.config, plan.trials, plan.folds)
    if not plan.config.sweep:
        return earlier_search or "fixed"
    own_search = design_search(plan).kind  # such as "nested search"
    return f"{own_search}, after an {earlier_search}" if earlier_search else own_search


def user_code_digests(config: Config) -> dict[str, str]:
    """Return a digest (hash) of the code of each of the user's modules that the run may use.

    For a hyperparameter search, this includes the module of every class that the search may try.
    """
    class_names = (name for variant in possible_configs(config) for name in variant.all_classes)
    return code_digests(class_names).sources


def create_run(plan: Plan, about: dict[str, Any], path: Path) -> Job:
    """Write the first files of a new run.

    Args:
        plan: The run's plan, whose config is saved as config.yaml.
        about: The contents of run.json, from `describe_run`.
        path: The run's folder. It must not already contain a run.

    Returns:
        The job that executes the run.
    """
    check_folder_is_free(path)
    # If an earlier run in this folder was only partly deleted, remove its trained models.
    for leftover in path.glob("fits/*"):
        if re.fullmatch(r"(trial-\d+-)?[0-9a-f]{16}", leftover.name):
            shutil.rmtree(leftover)
    write_config(plan.config, path / "config.yaml")
    write_json(about, path / "run.json")
    return Job(Run(path), plan)
