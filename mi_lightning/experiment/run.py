"""One run, from a config to its summary."""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any
from uuid import uuid4

from mi_lightning.analysis.run_figures import write_run_figures
from mi_lightning.config.compose import compose, refuse_sweep, shareable
from mi_lightning.config.schema import Config
from mi_lightning.data.sources.in_memory import as_overrides
from mi_lightning.experiment.dispatch import fit_all
from mi_lightning.experiment.launchers import check_launcher, first_worker, make_launcher
from mi_lightning.experiment.launchers.devices import kind_of_device
from mi_lightning.experiment.launchers.local import Worker
from mi_lightning.experiment.launchers.torchrun import lead
from mi_lightning.experiment.plan import Plan, make_plan
from mi_lightning.experiment.search.design import config_for_launcher, design_search
from mi_lightning.experiment.search.points import plan_winners
from mi_lightning.experiment.search.provenance import earlier_search
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run, check_free, locked, new_folder, write_config
from mi_lightning.runs.summary import write_summary
from mi_lightning.runs.tables import write_json
from mi_lightning.runs.tracking import Tracker

log = logging.getLogger(__name__)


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
    return lead(lambda: start(config))


def start(config: Config, grid: str | None = None) -> Run:
    if config.run_dir:
        check_free(Path(config.run_dir))
    check_launcher(config_for_launcher(config))
    with first_worker(config) as first:
        return _start(make_plan(config), grid, first)


def _start(plan: Plan, grid: str | None, first: Worker | None) -> Run:
    config = plan.config
    earlier = earlier_search(config, plan.trials, plan.folds)
    about = plan.describe() | {
        "command": "train",
        "settings": earlier or "fixed",
        "tags": {"grid": grid} if grid else {},
    }
    about["config"] = shareable(config)
    if config.sweep:
        about |= {
            "command": "sweep",
            "settings": design_search(plan).kind + (f", after an {earlier}" if earlier else ""),
            "tags": {"sweep": plan.name},
            "notes": plan.setting_notes,  # those on confounds wait for the winners
            "study": f"{plan.name} {uuid4().hex[:8]}",
        }
    if not grid:  # a grid has checked it, and trains on if the store has gone since
        store.check(config.tracking)
    path = new_folder(config.run_dir, plan.name)
    with locked(path):
        check_free(path)
        write_config(config, path / "config.yaml")
        write_json(about, path / "run.json")
        return carry_out(Run(path), plan, first)


def carry_out(run: Run, plan: Plan, first: Worker | None = None) -> Run:
    """Do whatever the run still lacks. The caller holds its lock."""
    config, trials = config_for_launcher(plan.config), plan.trials
    run.reopen_damaged_fits()
    tracker = Tracker(run, plan.config)
    for note in plan.notes:
        log.warning(note)
    n_trials, n_channels, n_times = trials.x.shape
    log.info(
        f"{run.name}: {n_trials} trials of {n_channels} channels x {n_times} samples; "
        f"{len(plan.folds)} fold(s) x {len(config.seeds)} seed(s) = {len(run.fits)} fit(s), "
        f"on {_place(config)}"
    )
    n_tasks = sum(not fit.is_done for fit in run.fits)
    search = design_search(plan) if config.sweep else None
    if search:
        log.info(search.describe())
        n_tasks = max(n_tasks, search.n_tasks)
    fold_bytes = max(max(len(f.train), len(f.pretrain)) for f in plan.folds) * trials.x[0].nbytes
    try:
        with closing(make_launcher(config, run.run_dir, n_tasks, fold_bytes, first)) as launcher:
            plans = {fold.name: plan for fold in plan.folds}
            if search:
                from mi_lightning.experiment.search.run_studies import run_search

                notes = run_search(search, run, launcher, tracker)
                plans = plan_winners(run, plan)
                notes += [note for winner in plans.values() for note in winner.notes]
                add_notes(run, notes, shown=plan.notes)
            fit_all(run, plans, launcher, tracker)
        confounds = [name for tested in plans.values() for name in tested.confounds]
        write_summary(run, list(dict.fromkeys(confounds)))
        write_run_figures(run)
        tracker.finish("FINISHED")
    except KeyboardInterrupt:
        tracker.finish("KILLED")
        log.error(f"Interrupted. To go on: {run.resume_command}")
        raise
    except BaseException:
        tracker.finish("FAILED")
        raise
    return run


def add_notes(run: Run, notes: Sequence[str], shown: Sequence[str] = ()) -> None:
    """Record the notes that the run does not have yet, and print those that were not `shown`."""
    new = [note for note in dict.fromkeys(notes) if note not in run.about["notes"]]
    for note in new:
        if note not in shown:
            log.warning(note)
    run.about["notes"] += new
    write_json(run.about, run.run_dir / "run.json")


def _place(config: Config) -> str:
    if config.launcher.name == "slurm":
        return "Slurm"
    on_cpu = not config.has_network or config.launcher.gpus in (0, [])
    return "cpu" if on_cpu else kind_of_device(config.trainer.accelerator)
