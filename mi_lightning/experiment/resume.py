"""Continues an interrupted training run, after checking that it is still the same experiment."""

import json
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mi_lightning.config.compose import as_shareable_dict, build, compose
from mi_lightning.config.layering import make_settings_source
from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_digests, edited_modules, forget_hashes_of_user_code
from mi_lightning.decoding import storage
from mi_lightning.errors import DamagedFileError, UserError, format_list
from mi_lightning.experiment import migration
from mi_lightning.experiment.execute import execute_one
from mi_lightning.experiment.job import Job
from mi_lightning.experiment.launchers import check_launcher
from mi_lightning.experiment.plan import Plan, make_plan
from mi_lightning.experiment.run import user_code_digests
from mi_lightning.experiment.search.design import config_for_launcher, possible_configs
from mi_lightning.runs.fit_folder import CHECKPOINT, DECODER, RECORD
from mi_lightning.runs.folder import Run, lock_folder, shell_path, write_config
from mi_lightning.runs.params import flatten
from mi_lightning.runs.tables import read_json

log = logging.getLogger(__name__)
# Prefixes of the keys that may change in a resume. They say only where the work runs and where
# files are. The data's path may change because the data is checked by its digest.
_MAY_CHANGE = (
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
    """Finish a training run or a hyperparameter search that was stopped.

    Args:
        run_dir: The run's folder.
        overrides: Changes to its config. `check_changes` decides which are allowed.

    Returns:
        The finished run.
    """
    # Hash the user's Python classes afresh, because a notebook may have edited them.
    forget_hashes_of_user_code()
    run = Run(run_dir)
    if _is_part_of_grid(run):
        # A grid (a set of runs that were started together) locks only the runs' parent folder.
        # Taking that lock for a moment raises an error if the grid is still running.
        with lock_folder(run.run_dir.parent):
            pass
    with lock_folder(run.run_dir):
        return execute_one(reopen_run(run, check_resume(run, overrides)))


def check_resume(run: Run, overrides: Sequence[str]) -> Plan:
    """Check that a run can be resumed, without writing anything to its folder.

    Args:
        run: The run to resume.
        overrides: Changes to its config.

    Returns:
        The plan with which the run continues: its config, trials and folds.

    Raises:
        UserError: If the config, the user's code or the data has changed in a way that matters.
    """
    # The user may have edited config.yaml, so compare it with the copy that run.json keeps.
    saved_config = _config_from_dict(run.about["config"])
    config = compose([str(run.run_dir / "config.yaml"), *overrides])
    check_changes(saved_config, config)
    if _has_more_epochs(run, config) or _has_unfinished_trainings(run):
        _check_code(run, config)
    check_launcher(config_for_launcher(config))
    plan = make_plan(config)
    _check_data(run, plan)
    return plan


def reopen_run(run: Run, plan: Plan) -> Job:
    """Prepare a run's folder so that the run can continue.

    This cancels any Slurm jobs that the run left in the queue, converts an old folder format,
    deletes damaged files and saves the new config.

    Args:
        run: The run to resume.
        plan: The config, trials and folds to continue with, as checked by `check_resume`.

    Returns:
        The job that continues the run.
    """
    config, notes = plan.config, []
    if config.launcher.name == "slurm":
        from mi_lightning.experiment.launchers.slurm import cancel_leftovers

        cancel_leftovers(config.launcher, run.run_dir / "slurm")
        if _is_part_of_grid(run):  # Runs that were started together share their Slurm jobs.
            cancel_leftovers(config.launcher, run.run_dir.parent / "slurm")
    migration.upgrade_run(run, plan.folds)
    if _has_more_epochs(run, config):
        _mark_trainings_unfinished(run)
        epochs = f"{run.about['config']['trainer']['max_epochs']} to {config.trainer.max_epochs}"
        notes.append(f"The run was resumed with more epochs: the limit rose from {epochs}.")
    before, now = run.about["config"]["trainer"]["accelerator"], config.trainer.accelerator
    if before != now and config.has_network:
        notes.append(
            f"The run was resumed with trainer.accelerator={now} in place of {before}. Each kind "
            "of device draws different random numbers, so an uninterrupted run would have given a "
            "different result. For a repeatable result, start a new run on one kind of device."
        )
    run.reopen_damaged_fits()  # This marks each training with a damaged result as unfinished.
    if _has_unfinished_trainings(run):
        notes += _discard_damaged_progress(run) + _unchecked_code_notes(run, config)
    write_config(config, run.run_dir / "config.yaml")
    run.about["config"] = as_shareable_dict(config)
    for note in run.add_notes(notes):
        log.warning(note)
    return Job(run, plan)


def _config_from_dict(settings: dict[str, Any]) -> Config:
    """Check settings that were saved as nested dicts, and return them as a `Config`."""
    return build([make_settings_source(settings)])


def _is_part_of_grid(run: Run) -> bool:
    """Return whether the run is one of several that were started together, as by `train -m`."""
    return (run.run_dir.parent / "grid.json").exists()


def _has_unfinished_trainings(run: Run) -> bool:
    """Return whether any fold and seed of the run has no result yet."""
    return not all(folder.is_done for folder in run.fits)


def _has_more_epochs(run: Run, config: Config) -> bool:
    """Return whether `config` allows more epochs than the run's saved config."""
    return config.trainer.max_epochs > run.about["config"]["trainer"]["max_epochs"]


def _unchecked_code_notes(run: Run, config: Config) -> list[str]:
    """Return a note if it is impossible to tell whether the user's Python classes have been edited.

    Edits are detected by the hashes in `run.about["code"]`, which is part of run.json. If an older
    release saved no hashes there, the current ones are added.
    """
    code = code_digests(config.all_classes)
    is_readable = code.is_code_readable  # A class from a notebook has no source file to read.
    lacks_saved_hashes = bool(code.sources) and "code" not in run.about
    run.about.setdefault("code", user_code_digests(config))
    if is_readable and not lacks_saved_hashes:
        return []
    return [
        "This run uses Python classes that you wrote, but it has no record of their code, so it "
        "cannot detect edits to them. If you edited them after the run began, start a new run, "
        "because this run's scores would mix the old and the new code."
    ]


def check_changes(before: Config, after: Config) -> None:
    """Check that two configs differ only in ways that a resume allows.

    Args:
        before: The config with which the run last ran.
        after: The config with which it would continue.

    Raises:
        UserError: If a setting that defines the experiment has changed.
    """
    old, new = flatten(as_shareable_dict(before)), flatten(as_shareable_dict(after))
    may_change: tuple[str, ...] = _MAY_CHANGE
    if after.trainer.max_epochs > before.trainer.max_epochs and not before.sweep:
        may_change += ("trainer.max_epochs",)
    changes = []
    for key in old | new:
        # A new data key may be needed to load the same data again. `_check_data` verifies that.
        is_new_data_key = key.startswith("data.") and key not in old
        if old.get(key) != new.get(key) and not (is_new_data_key or key.startswith(may_change)):
            changes.append(f"{key} from {old.get(key, 'unset')} to {new.get(key, 'unset')}")
    if changes:
        raise UserError(
            f"Cannot resume with a changed config: {'; '.join(changes[:5])}. Start a new run "
            "instead. A resume may change only launcher, tracking, reuse, trainer.accelerator and "
            "data.path. It may also raise trainer.max_epochs, except in a search for "
            "hyperparameters."
        )


def _check_code(run: Run, config: Config) -> None:
    """Raise a UserError if one of the user's Python classes was edited since the run began."""
    class_names = [name for variant in possible_configs(config) for name in variant.all_classes]
    for name in dict.fromkeys(class_names):
        edited = edited_modules(run.about.get("code", {}), code_digests([name]).sources)
        if edited:
            raise UserError(
                f"Cannot resume, because the code of {name} has been edited since the run began, "
                f"in the module {format_list(edited)}. The run's scores would mix the old and the "
                "new code. Undo the edit, or start a new run."
            )


def _check_data(run: Run, plan: Plan) -> None:
    """Raise a UserError if the data in `plan`, loaded just now, is not what the run began with."""
    old = run.about["data"]
    # Passing through JSON gives the values the same types as those read from run.json.
    new = json.loads(json.dumps(plan.describe()["data"]))
    changed = [key for key in old if old[key] != new[key]]
    if changed:
        details = [f"{key} from {old[key]} to {new[key]}" for key in changed if "digest" not in key]
        difference = "; ".join(details) or "its samples or labels differ"
        raise UserError(
            f"Cannot resume, because the data has changed: {difference}. Restore the data, or "
            "start a new run."
        )


def _mark_trainings_unfinished(run: Run) -> None:
    """Delete the run's results, so that all its trainings count as unfinished.

    The checkpoints are kept, so each training continues from its last epoch.
    """
    for name in ("summary.json", "predictions.csv", "subjects.csv"):
        (run.run_dir / name).unlink(missing_ok=True)
    for folder in run.fits:
        folder.result_path.unlink(missing_ok=True)
        (folder.path / RECORD).unlink(missing_ok=True)


def _discard_damaged_progress(run: Run) -> list[str]:
    """Delete checkpoints and other saved files that are damaged, and return a note for each.

    If a file is deleted, the training that wrote it is repeated.
    """
    unfinished = [folder.path for folder in run.fits if not folder.is_done]
    # A run folder of the old format 1 keeps pre-trained models in folders named `pretraining`.
    others = [
        run.pretraining_and_search_dir,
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
    files = [file for folder in unfinished + others for file in folder.rglob("*")]
    for file in files:
        try:
            if file.name in readers:
                readers[file.name](file)
        except DamagedFileError:
            file.unlink()
            notes.append(
                f"{shell_path(file)} was damaged and has been deleted. The file is made again by "
                "repeating the training. You do not need to do anything."
            )
    return notes
