"""Takes up a run where it stopped, if it is still the same experiment."""

import json
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from mi_lightning.config.compose import build, compose, shareable
from mi_lightning.config.layering import layer
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_of, edited_modules, forget_code_digests
from mi_lightning.decoding import storage
from mi_lightning.errors import DamagedFileError, UserError, listing
from mi_lightning.experiment import migration
from mi_lightning.experiment.execute import execute_one
from mi_lightning.experiment.job import Job
from mi_lightning.experiment.launchers import check_launcher
from mi_lightning.experiment.plan import Plan, make_plan
from mi_lightning.experiment.run import user_sources
from mi_lightning.experiment.search.design import config_for_launcher, possible_configs
from mi_lightning.runs.fold_folder import CHECKPOINT, DECODER, RECORD
from mi_lightning.runs.folder import Run, locked, shell_path, write_config
from mi_lightning.runs.params import flatten
from mi_lightning.runs.tables import read_json

log = logging.getLogger(__name__)
# These say where things run or lie. The data is known by its digest, not by its path.
_FREE = (
    "format_version",
    "launcher.",
    "defaults.",
    "tracking.",
    "sweep.storage",
    "data.path",
    "reuse",
    "trainer.accelerator",
)


def resume(run_dir: Path, overrides: Sequence[str] = ()) -> Run:
    """Finish the run or search in `run_dir`."""
    forget_code_digests()
    run = Run(run_dir)
    if (run.run_dir.parent / "grid.json").exists():
        with locked(run.run_dir.parent):  # a grid holds only its own lock while its runs train
            pass
    with locked(run.run_dir):
        return execute_one(reopen(run, check_resume(run, overrides)))


def check_resume(run: Run, overrides: Sequence[str]) -> Plan:
    """The plan with which `run` goes on. Nothing is written, so a refusal leaves it as it was."""
    before = build([layer(run.about["config"])])  # config.yaml may have been edited
    config = compose([str(run.run_dir / "config.yaml"), *overrides])
    check_changes(before, config)
    if _has_more_epochs(run, config) or not all(fit.is_done for fit in run.fits):
        _check_code(run, config)
    check_launcher(config_for_launcher(config))
    plan = make_plan(config)
    _check_data(run, plan)
    return plan


def reopen(run: Run, plan: Plan) -> Job:
    """Make the folder ready to go on with the plan that `check_resume` gave."""
    config, notes = plan.config, []
    if config.launcher.name == "slurm":
        from mi_lightning.experiment.launchers.slurm import cancel_leftovers

        cancel_leftovers(config.launcher, run.run_dir / "slurm")
        if (run.run_dir.parent / "grid.json").exists():
            cancel_leftovers(config.launcher, run.run_dir.parent / "slurm")
    migration.upgrade_run(run, plan.folds)
    if _has_more_epochs(run, config):
        _reopen_fits(run)
        epochs = f"{run.about['config']['trainer']['max_epochs']} to {config.trainer.max_epochs}"
        notes.append(f"The run was resumed with more epochs: from {epochs}.")
    before, now = run.about["config"]["trainer"]["accelerator"], config.trainer.accelerator
    if before != now and config.has_network:
        notes.append(
            f"The run was resumed with trainer.accelerator={now} in place of {before}. Another "
            "device draws other random numbers, so the result differs from an unbroken run's."
        )
    run.reopen_damaged_fits()
    if not all(fit.is_done for fit in run.fits):
        notes += _discard_damaged_progress(run) + _unchecked_code_notes(run, config)
    write_config(config, run.run_dir / "config.yaml")
    run.about["config"] = shareable(config)
    for note in run.add_notes(notes):
        log.warning(note)
    return Job(run, plan)


def _has_more_epochs(run: Run, config: Config) -> bool:
    return config.trainer.max_epochs > run.about["config"]["trainer"]["max_epochs"]


def _unchecked_code_notes(run: Run, config: Config) -> list[str]:
    """A run of format 1 has no record of the user's code, and a notebook's has no source."""
    code = code_of(config.all_classes)
    is_checked = code.is_known and ("code" in run.about or not code.sources)
    run.about.setdefault("code", user_sources(config))
    if is_checked:
        return []
    return [
        "This run has no record of your own classes' code. If you edited them before this resume, "
        "its fits mix two methods."
    ]


def check_changes(before: Config, after: Config) -> None:
    old, new = flatten(shareable(before)), flatten(shareable(after))
    free: tuple[str, ...] = _FREE
    if after.trainer.max_epochs > before.trainer.max_epochs and not before.sweep:
        free += ("trainer.max_epochs",)
    # A data key that the run did not have may be needed to get its data back: the digest decides.
    keys = [key for key in old | new if key in old or not key.startswith("data.")]
    changed = [key for key in keys if old.get(key) != new.get(key) and not key.startswith(free)]
    if changed:
        changes = "; ".join(
            f"{k} from {old.get(k, 'unset')} to {new.get(k, 'unset')}" for k in changed[:5]
        )
        raise UserError(
            f"Cannot resume with a changed config: {changes}. Start a new run instead. "
            "Only the launcher, tracking, reuse, trainer.accelerator and data.path may change, and "
            "a run's epochs may grow."
        )


def _check_code(run: Run, config: Config) -> None:
    for name in dict.fromkeys(name for one in possible_configs(config) for name in one.all_classes):
        if edited := edited_modules(run.about.get("code", {}), code_of([name]).sources):
            raise UserError(
                f"Cannot resume, because the code of {name} has been edited since the run began, "
                f"in the module {listing(edited)}. The run would mix two methods. Undo the edit, "
                "or start a new run."
            )


def _check_data(run: Run, plan: Plan) -> None:
    then, now = run.about["data"], json.loads(json.dumps(plan.describe()["data"]))
    if changed := [key for key in then if then[key] != now[key]]:
        sizes = [f"{key} from {then[key]} to {now[key]}" for key in changed if "digest" not in key]
        what = "; ".join(sizes) or "its samples or labels differ"
        raise UserError(f"Cannot resume, because the data has changed: {what}.")


def _reopen_fits(run: Run) -> None:
    """Their checkpoints stay, so each goes on from its last epoch."""
    for name in ("summary.json", "predictions.csv", "subjects.csv"):
        (run.run_dir / name).unlink(missing_ok=True)
    for fit in run.fits:
        fit.result_path.unlink(missing_ok=True)
        (fit.path / RECORD).unlink(missing_ok=True)


def _discard_damaged_progress(run: Run) -> list[str]:
    """Remove the saved progress that cannot be read, and say so. Its fit then starts again."""
    unfinished = [fit.path for fit in run.fits if not fit.is_done]
    # Format 1 may still have pre-trainings in its own places.
    others = [
        run.workspace,
        *run.run_dir.glob("pretraining"),
        *run.run_dir.glob("folds/*/pretraining"),
    ]
    readers: dict[str, Callable[[Path], object]] = {
        CHECKPOINT: partial(storage.load, "checkpoint"),
        DECODER: partial(storage.load_arrays, "decoder"),
        "pretrained.pt": partial(storage.load, "decoder"),
        RECORD: read_json,
    }
    notes = []
    for file in [file for folder in unfinished + others for file in folder.rglob("*")]:
        try:
            if file.name in readers:
                readers[file.name](file)
        except DamagedFileError:
            file.unlink()
            notes.append(f"{shell_path(file)} was damaged, so that fit is made again.")
    return notes
