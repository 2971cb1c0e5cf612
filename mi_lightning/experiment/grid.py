"""Trains several configs in one folder: all combinations of values, or an ablation study's rows.

The combinations are those of a grid, which `train -m` runs.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mi_lightning.config.compose import as_shareable_dict, build, with_settings
from mi_lightning.config.layering import make_settings_source
from mi_lightning.config.overrides import parse
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import forget_hashes_of_user_code
from mi_lightning.errors import RunError, UserError
from mi_lightning.experiment.execute import execute
from mi_lightning.experiment.launchers import check_launcher
from mi_lightning.experiment.plan import Plan, make_plan, share_trials_and_audits
from mi_lightning.experiment.resume import check_changes, check_resume, reopen_run
from mi_lightning.experiment.run import create_run, describe_run
from mi_lightning.experiment.search.design import config_for_launcher, design_search
from mi_lightning.runs import store as mlflow_store
from mi_lightning.runs.folder import (
    Run,
    check_folder_is_free,
    lock_folder,
    new_folder,
    shell_path,
    slug,
)
from mi_lightning.runs.tables import read_json, write_json

log = logging.getLogger(__name__)


def ablation_rows(config: Config, with_name: bool = False) -> list[Config]:
    """Return one config for each row of an ablation table. Each row becomes a separate run.

    An ablation table (`sweep.rows`) lists named variants of a config, such as the model with one
    part removed.

    Args:
        config: A config with `sweep.rows`. If `sweep.n_trials` is set, only that many rows are
            used.
        with_name: Whether to put the config's name before the name of each row.
    """
    assert config.sweep
    # A row is a plain run. It is not compared with the published scores in the section `paper`.
    base = config.model_copy(update={"sweep": None, "paper": None})
    rows = []
    for name, settings in list(config.sweep.rows.items())[: config.sweep.n_trials]:
        full_name = f"{config.name} {name}" if with_name and config.name else name
        row = with_settings(base, settings | {"name": full_name})
        # Each row must still show the warnings about the original config. These say that a
        # later argument has discarded settings that came from `experiment=NAME`.
        row.lost_settings_notes.extend(config.lost_settings_notes)
        rows.append(row)
    return rows


def start_grid(configs: Sequence[Config], name: str) -> tuple[Path, list[Run]]:
    """Run each config in its own subfolder of a new grid folder.

    A grid is a set of runs that one command starts, such as one run for each of several models.

    Args:
        configs: One config for each run. They must all have the same `run_dir`.
        name: The name for the grid's folder, if the configs set no `run_dir`.

    Returns:
        The grid's folder and the finished runs.

    Raises:
        RunError: If a run failed. The other runs are completed first.
    """
    # Hash the user's Python classes afresh, because a notebook may have edited them.
    forget_hashes_of_user_code()
    run_dir = configs[0].run_dir
    if any(config.run_dir != run_dir for config in configs):
        raise UserError(
            "A grid (the set of runs that one command starts) cannot vary run_dir. Set run_dir to "
            "one folder. Each run of the grid then gets its own subfolder."
        )
    if run_dir:
        check_folder_is_free(Path(run_dir))
    # All runs are planned now, so that a mistake in the last is found before any training. Runs
    # with the same data and folds share the loaded trials, and their check for confounds (audit).
    plans = share_trials_and_audits(map(_checked_plan, configs))
    mlflow_store.check(configs[0].tracking)
    path = new_folder(run_dir, name)
    plan_by_subfolder = {
        slug(f"{number}_{plan.name}"): plan for number, plan in enumerate(plans, 1)
    }
    with lock_folder(path):
        check_folder_is_free(path)
        return path, _execute_runs(path, plan_by_subfolder)


def resume_grid(path: Path, overrides: Sequence[str]) -> tuple[Path, list[Run]]:
    """Finish every run of a grid that was stopped.

    A grid is a set of runs that one command starts, such as one run for each of several models.

    Args:
        path: The grid's folder.
        overrides: Changes for every run, such as another device or more epochs. `check_changes`
            refuses those that make a different experiment, such as another model.

    Returns:
        The grid's folder and the finished runs.
    """
    # Hash the user's Python classes afresh, because a notebook may have edited them.
    forget_hashes_of_user_code()
    path = path.absolute()

    def plan_run(folder: str, saved_settings: dict[str, Any]) -> Plan:
        """Check one run of the grid and load its trials and folds, whether or not it had begun."""
        # `build` merges layers of settings into a config. A later layer wins.
        config = build(
            [make_settings_source(saved_settings), make_settings_source(parse(overrides))]
        )
        saved_config = build([make_settings_source(saved_settings)])
        check_changes(saved_config, config)
        if not (path / folder / "run.json").exists():
            return _checked_plan(config)
        with lock_folder(path / folder):  # Another command may be resuming this run alone.
            run = Run(path / folder)
            if not config.has_network:
                return check_resume(run, overrides)
            # All runs use the grid's limit on epochs, even if the run's own config has another.
            epochs_override = f"trainer.max_epochs={config.trainer.max_epochs}"
            return check_resume(run, [epochs_override, *overrides])

    with lock_folder(path):
        saved_runs = read_json(path / "grid.json")["runs"]
        settings_by_folder = {slug(name): settings for name, settings in saved_runs.items()}
        # Runs with the same data and folds share the trials, and their check for confounds (audit).
        plans = share_trials_and_audits(
            plan_run(folder, settings) for folder, settings in settings_by_folder.items()
        )
        return path, _execute_runs(path, dict(zip(settings_by_folder, plans, strict=True)))


def _checked_plan(config: Config) -> Plan:
    """Load a config's trials and folds into a `Plan`, and check that the config can run.

    The checks cover the GPUs or the cluster that it asks for, and any hyperparameter search.
    """
    check_launcher(config_for_launcher(config))
    plan = make_plan(config)
    if config.sweep:
        design_search(plan)  # This raises an error if the search is invalid.
    return plan


def _execute_runs(path: Path, plan_by_subfolder: dict[str, Plan]) -> list[Run]:
    """Create or resume a run in each subfolder of `path`, complete the runs, and report failures.

    Each run has a plan, which is its checked config with its trials and folds. The configs are
    saved in grid.json, so that the whole set of runs can be resumed.
    """
    configs = {name: as_shareable_dict(plan.config) for name, plan in plan_by_subfolder.items()}
    write_json({"runs": configs}, path / "grid.json")
    jobs = []  # A job is a run in progress.
    for name, plan in plan_by_subfolder.items():
        if (path / name / "run.json").exists():
            jobs.append(reopen_run(Run(path / name), plan))
        else:
            jobs.append(create_run(plan, describe_run(plan, path.name), path / name))
    resume_command = f"mi-lightning {jobs[0].run.about['command']} --resume {shell_path(path)}"
    execute(jobs, path, resume_command)
    failed = [job for job in jobs if job.error]
    for job in failed:
        log.error(f"{job.run.name}: {job.error}")
    if failed:
        raise RunError(
            f"{len(failed)} of the grid's {len(jobs)} runs failed. To continue, run:\n"
            f"  {resume_command}"
        )
    return [job.run for job in jobs]
