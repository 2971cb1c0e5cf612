"""Hands a run's unfinished fits to a launcher, and follows them."""

import logging
import traceback
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mi_lightning.config.model import is_network, members
from mi_lightning.config.training import FromSubjects
from mi_lightning.errors import RunError, UserError, listing
from mi_lightning.experiment.launchers.task import Launcher, Task
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.progress import watching
from mi_lightning.runs.fold_folder import Fit, count_epochs, pretraining_key
from mi_lightning.runs.folder import Run, shell_path
from mi_lightning.runs.tracking import Tracker

log = logging.getLogger(__name__)


def fit_all(run: Run, plans: dict[str, Plan], launcher: Launcher, tracker: Tracker) -> None:
    """`plans` has the plan of each fold, by its name. They differ only after a nested search."""
    fits = run.fits
    waiting = defaultdict(list, {fit.name: [fit] for fit in fits})  # on each task
    tasks, pretraining, epochs = [], {}, {}
    for fit in fits:
        plan, shared = plans[fit.fold], run.pretraining_dir(fit.fold)
        config, digest = plan.config, plan.trials.digest
        fold = next(fold for fold in plan.folds if fold.name == fit.fold)
        networks = [i for i, model in enumerate(members(config.model)) if is_network(model)]
        epochs[fit.path] = max(len(networks) * config.trainer.max_epochs, 1)
        if fit.is_done:
            continue
        fit.error_path.unlink(missing_ok=True)
        tasks.append(Task(fit.name, "run_fold:fit_and_test", (config, digest, fold, fit, shared)))
        if isinstance(config.pretrain, FromSubjects):
            for member in networks:
                key = str(shared / pretraining_key(fold.pretrain.tolist(), fit.seed, member))
                arguments = config, digest, fold.blind(), fit.seed, member, shared
                pretraining[key] = (
                    Task(key, "run_fold:pretrain_member", arguments),
                    config.pretrain.epochs,
                )
                waiting[key].append(fit)

    def measure_pretraining() -> tuple[float, str]:
        done = sum(count_epochs(Path(key)) for key in pretraining)
        return done / sum(count for _, count in pretraining.values()), "pre-training"

    finished = {fit.path for fit in fits if fit.is_done}

    def measure() -> tuple[float, str]:
        done = sum(
            total if path in finished else min(count_epochs(path), total)
            for path, total in epochs.items()
        )
        return done / sum(epochs.values()), f"{len(finished)} of {len(fits)} fits done"

    failed: dict[str, Fit] = {}

    def follow(tasks: Sequence[Task]) -> None:
        for task, error in launcher.run(tasks):
            if isinstance(error, UserError):
                raise error
            for fit in waiting[task.name]:
                if fit.is_done:
                    finished.add(fit.path)
                elif error:
                    failed[fit.name] = fit
                    _report(fit, error)

    if pretraining:
        with watching(measure_pretraining, lambda: None):
            follow([task for task, _ in pretraining.values()])
    with watching(measure, lambda: tracker.sync(fits)):
        follow([task for task in tasks if task.name not in failed])
    if failed:
        raise RunError(
            f"{len(failed)} of {len(fits)} fits failed: {listing(failed)}. "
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
