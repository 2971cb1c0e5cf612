"""Several runs or searches in one folder: a `-m` grid, or the rows of an ablation."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mi_lightning.config.compose import build, shareable, with_settings
from mi_lightning.config.layering import layer
from mi_lightning.config.overrides import parse
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import forget_code_digests
from mi_lightning.errors import RunError, UserError
from mi_lightning.experiment.execute import execute
from mi_lightning.experiment.launchers import check_launcher
from mi_lightning.experiment.plan import Plan, make_plan, sharing
from mi_lightning.experiment.resume import check_changes, check_resume, reopen
from mi_lightning.experiment.run import create_run, describe_run
from mi_lightning.experiment.search.design import config_for_launcher, design_search
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run, check_free, locked, new_folder, shell_path, slug
from mi_lightning.runs.tables import read_json, write_json

log = logging.getLogger(__name__)


def ablation_rows(config: Config, with_name: bool = False) -> list[Config]:
    """A config for each row of the table. `with_name` puts the config's name before the row's."""
    assert config.sweep
    base, rows = config.model_copy(update={"sweep": None, "paper": None}), []
    for name, settings in list(config.sweep.rows.items())[: config.sweep.n_trials]:
        full_name = f"{config.name} {name}" if with_name and config.name else name
        rows.append(with_settings(base, settings | {"name": full_name}))
        rows[-1].recipe_notes.extend(config.recipe_notes)
    return rows


def start_grid(configs: Sequence[Config], name: str) -> tuple[Path, list[Run]]:
    """Run each config in a folder of its own, inside one that is named after `name`."""
    forget_code_digests()
    run_dir = configs[0].run_dir
    if any(config.run_dir != run_dir for config in configs):
        raise UserError("A grid has one run_dir, with its runs inside.")
    if run_dir:
        check_free(Path(run_dir))
    # A mistake in the last row is found before the first is trained.
    plans = sharing(map(_checked_plan, configs))
    store.check(configs[0].tracking)
    path = new_folder(run_dir, name)
    rows = {slug(f"{number}_{plan.name}"): plan for number, plan in enumerate(plans, 1)}
    with locked(path):
        check_free(path)
        return path, _execute_rows(path, rows)


def resume_grid(path: Path, overrides: Sequence[str]) -> tuple[Path, list[Run]]:
    """Finish every run of the grid in `path`."""
    forget_code_digests()
    path = path.absolute()

    def plan_row(folder: str, stored: dict[str, Any]) -> Plan:
        config = build([layer(stored), layer(parse(overrides))])
        check_changes(build([layer(stored)]), config)
        if not (path / folder / "run.json").exists():
            return _checked_plan(config)
        with locked(path / folder):  # it may be being resumed by itself
            epochs = f"trainer.max_epochs={config.trainer.max_epochs}"
            return check_resume(Run(path / folder), [epochs, *overrides])

    with locked(path):
        stored = {slug(name): row for name, row in read_json(path / "grid.json")["runs"].items()}
        plans = sharing(map(plan_row, stored, stored.values()))
        return path, _execute_rows(path, dict(zip(stored, plans, strict=True)))


def _checked_plan(config: Config) -> Plan:
    check_launcher(config_for_launcher(config))
    plan = make_plan(config)
    if config.sweep:
        design_search(plan)  # refuses a search that cannot be made
    return plan


def _execute_rows(path: Path, rows: dict[str, Plan]) -> list[Run]:
    """grid.json lists the runs. Each resumes from its own folder, as a run by itself does."""
    write_json(
        {"runs": {name: shareable(p.config) for name, p in rows.items()}}, path / "grid.json"
    )
    jobs = []
    for name, plan in rows.items():
        if (path / name / "run.json").exists():
            jobs.append(reopen(Run(path / name), plan))
        else:
            jobs.append(create_run(plan, describe_run(plan, path.name), path / name))
    resume_command = f"mi-lightning {jobs[0].run.about['command']} --resume {shell_path(path)}"
    execute(jobs, path, resume_command)
    failed = [job for job in jobs if job.error]
    for job in failed:
        log.error(f"{job.run.name}: {job.error}")
    if failed:
        raise RunError(
            f"{len(failed)} of the grid's {len(jobs)} runs failed. To go on:\n  {resume_command}"
        )
    return [job.run for job in jobs]
