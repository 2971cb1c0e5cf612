"""Hands a run's unfinished fits to a launcher, and follows them."""

import logging
import traceback
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from mi_lightning.config.model import is_network, members
from mi_lightning.errors import RunError, UserError, listing
from mi_lightning.experiment.launchers.task import Launcher, Task
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.progress import watching
from mi_lightning.runs.fits import Fit, count_epochs
from mi_lightning.runs.folder import Run, shell_path
from mi_lightning.runs.tracking import Tracker
from mi_lightning.training.pretraining import key as pretraining_key

log = logging.getLogger(__name__)


def fit_all(run: Run, plan: Plan, launcher: Launcher, tracker: Tracker) -> None:
    folds, digest = {fold.name: fold for fold in plan.folds}, plan.trials.digest
    searched = run.about["command"] == "sweep"
    config_of = cache(run.fold_config) if searched else lambda _: plan.config
    shared = run.run_dir / "pretraining"
    fits = {fit.name: fit for fit in run.fits}
    tasks, pretraining, epochs = [], {}, {}
    for fit in fits.values():
        config = config_of(fit.fold).model_copy(update={"launcher": plan.config.launcher})
        fold = folds[fit.fold]
        networks = [i for i, model in enumerate(members(config.model)) if is_network(model)]
        epochs[fit.path] = max(len(networks) * config.trainer.max_epochs, 1)
        if fit.is_done:
            continue
        fit.error_path.unlink(missing_ok=True)
        tasks.append(Task(fit.name, "work:fit_and_test", (config, digest, fold, fit, shared)))
        for member in networks if config.pretrain and config.pretrain.name != "decoder" else ():
            key = pretraining_key(config, fold, fit.seed, member)
            arguments = config, digest, fold.blind(), fit.seed, member, shared
            pretraining[key] = (
                Task(fit.name, "work:pretrain_member", arguments),
                config.pretrain.epochs,
            )  # type: ignore[union-attr]

    def measure_pretraining() -> tuple[float, str]:
        done = sum(count_epochs(shared / key) for key in pretraining)
        return done / sum(count for _, count in pretraining.values()), "pre-training"

    finished = {fit.path for fit in fits.values() if fit.is_done}

    def measure() -> tuple[float, str]:
        done = sum(
            total if path in finished else min(count_epochs(path), total)
            for path, total in epochs.items()
        )
        return done / sum(epochs.values()), f"{len(finished)} of {len(fits)} fits done"

    failed: list[Fit] = []

    def follow(tasks: Sequence[Task]) -> None:
        for task, error in launcher.run(tasks):
            fit = fits[task.name]
            if isinstance(error, UserError):
                raise error
            if fit.is_done:
                finished.add(fit.path)
            elif error:
                failed.append(fit)
                _report(fit, error)

    if pretraining:
        with watching(measure_pretraining, lambda: None):
            follow([task for task, _ in pretraining.values()])
    if not failed:
        with watching(measure, lambda: tracker.sync(fits.values())):
            follow(tasks)
    if failed:
        raise RunError(
            f"{len(failed)} of {len(fits)} fits failed: {listing(fit.name for fit in failed)}. "
            f"There is no summary until all are done. Finished fits are kept; to go on:\n"
            f"  {run.resume_command}"
        )


def _report(fit: Fit, error: BaseException) -> None:
    message = f"{fit.name} failed: {str(error).strip() or type(error).__name__}"
    with suppress(OSError):  # a full disk may be the very cause
        fit.path.mkdir(parents=True, exist_ok=True)
        fit.error_path.write_text("".join(traceback.format_exception(error)), encoding="utf-8")
        message += f" (details in {shell_path(fit.error_path)})"
    log.error(message)
