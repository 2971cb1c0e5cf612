"""Takes up a run where it stopped, if it is still the same experiment."""

import json
from collections.abc import Sequence
from pathlib import Path

from mi_lightning.config.compose import build, compose, shareable
from mi_lightning.config.layering import layer
from mi_lightning.config.schema import Config
from mi_lightning.decoding import storage
from mi_lightning.errors import DamagedFileError, UserError
from mi_lightning.experiment.launchers import check_launcher
from mi_lightning.experiment.plan import Plan, make_plan
from mi_lightning.experiment.run import add_notes, carry_out
from mi_lightning.experiment.search.design import config_for_launcher
from mi_lightning.runs.fold_folder import CHECKPOINT
from mi_lightning.runs.folder import Run, locked, shell_path, write_config
from mi_lightning.runs.migration import rename_pretraining
from mi_lightning.runs.params import flatten

# These say where things run or lie. The data is known by its digest, not by its path.
_FREE = ("format_version", "launcher.", "defaults.", "tracking.", "sweep.storage", "data.path")


def resume(run_dir: Path, overrides: Sequence[str] = ()) -> Run:
    run = Run(run_dir)
    with locked(run.run_dir):
        before = build([layer(run.about["config"])])  # config.yaml may have been edited
        config = compose([str(run.run_dir / "config.yaml"), *overrides])
        check_changes(before, config)
        check_launcher(config_for_launcher(config))
        plan = make_plan(config)
        _check_data(run, plan)
        rename_pretraining(run, plan.folds)
        if config.trainer.max_epochs > before.trainer.max_epochs:
            _reopen_fits(run)
            epochs = f"{before.trainer.max_epochs} to {config.trainer.max_epochs}"
            run.about["notes"].append(f"The run was resumed with more epochs: from {epochs}.")
        write_config(config, run.run_dir / "config.yaml")
        run.about["config"] = shareable(config)
        add_notes(run, _discard_damaged_progress(run))
        return carry_out(run, plan)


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
            "Only the launcher, tracking and data.path may change, and a run's epochs may grow."
        )


def _check_data(run: Run, plan: Plan) -> None:
    then, now = run.about["data"], json.loads(json.dumps(plan.describe()["data"]))
    if changed := [key for key in then if then[key] != now[key]]:
        sizes = [f"{key} from {then[key]} to {now[key]}" for key in changed if key != "digest"]
        what = "; ".join(sizes) or "its samples or labels differ"
        raise UserError(f"Cannot resume, because the data has changed: {what}.")


def _reopen_fits(run: Run) -> None:
    """Their checkpoints stay, so each goes on from its last epoch."""
    for name in ("summary.json", "predictions.csv", "subjects.csv"):
        (run.run_dir / name).unlink(missing_ok=True)
    for fit in run.fits:
        fit.result_path.unlink(missing_ok=True)


def _discard_damaged_progress(run: Run) -> list[str]:
    """Remove the saved progress that cannot be read, and say so. Its fit then starts again."""
    unfinished = [fit.path for fit in run.fits if not fit.is_done]
    if not unfinished:
        return []
    shared = {run.pretraining_dir(fold) for fold in run.about["folds"]}
    notes = []
    for folder in [*unfinished, *shared, run.run_dir / "unfinished-trials"]:
        for name, kind in {CHECKPOINT: "checkpoint", "pretrained.pt": "decoder"}.items():
            for file in list(folder.rglob(name)):
                try:
                    storage.load(kind, file)
                except DamagedFileError:
                    file.unlink()
                    notes.append(f"{shell_path(file)} was damaged, so that fit is made again.")
    return notes
