"""What a worker does for one trial of a search."""

import shutil
import warnings
from typing import Any

import optuna
from optuna.trial import TrialState

from mi_lightning.config.compose import with_settings
from mi_lightning.config.execution import Range, Sweep
from mi_lightning.config.schema import Config
from mi_lightning.errors import ChangedError, UserError
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.experiment.search.design import Space, is_whole, settings
from mi_lightning.experiment.search.points import plan_point, validation_folds
from mi_lightning.experiment.search.scoring import Scorer
from mi_lightning.experiment.search.study import open_storage, trial_folder
from mi_lightning.runs.reuse import count_trained_and_reused, distinct_pretrainings
from mi_lightning.training import ranks
from mi_lightning.training.seeds import derive_seed


def run_trial(
    base: Config,
    sweep: Sweep,
    space: Space,
    held_out: str,
    fold_names: list[str],
    n_fits: int,
    storage: str,
    name: str,
    context: RunContext,
    number: int,
) -> None:
    """Take the study's trial of this number to its end, from wherever it has got to: a requeued
    job starts its tasks again. Rank 0 talks to the study, and tells the others what it hears."""
    trial = work = None
    reported: set[int] = set()
    if ranks.rank() == 0:
        with warnings.catch_warnings(
            action="ignore", category=optuna.exceptions.ExperimentalWarning
        ):
            # A range that its step does not divide ends at the last step, as in a grid.
            warnings.filterwarnings("ignore", "The distribution is specified by")
            pruner = _pruner(sweep, base, n_fits)
            if trial := _take_up(storage, name, number, _sampler(sweep, number), pruner):
                params = {key: _suggest(trial, key, dimension) for key, dimension in space.items()}
                stored = trial.study.get_trials(deepcopy=False)[number]
                reported = set(stored.intermediate_values)
                work = params, trial_folder(context.workspace, name, stored)
    if (work := ranks.from_first(work)) is None:
        return
    params, folder = work

    def report(value: float, step: int) -> None:
        if trial and step not in reported:
            trial.report(value, step)
            reported.add(step)
        if ranks.from_first(trial and trial.should_prune()):
            raise optuna.TrialPruned

    scorer = Scorer(sweep.metric, folder, report)

    def end(state: TrialState, value: float | None = None) -> None:
        if trial:
            work_done = [*scorer.records, *distinct_pretrainings(scorer.records)]
            trial.set_user_attr("seconds", sum(record["seconds"] for record in work_done))
            for outcome, count in count_trained_and_reused(work_done).items():
                trial.set_user_attr(outcome, count)
            trial.study.tell(trial, value, state)
            shutil.rmtree(folder, ignore_errors=True)

    # Ctrl-C and a requeue are not an Exception: they leave the trial running, to be taken up.
    try:
        config = with_settings(base, settings(space, params)).model_copy(update={"sweep": sweep})
        plan = plan_point(config, held_out, context)
        value = scorer.score(plan, validation_folds(plan, fold_names))
    except optuna.TrialPruned:
        end(TrialState.PRUNED)
    except ChangedError:
        end(TrialState.FAIL)
        raise
    except (FloatingPointError, UserError) as error:  # an answer about these settings
        if trial:
            trial.set_user_attr("reason", str(error))
        end(TrialState.PRUNED)
    except Exception:
        end(TrialState.FAIL)
        raise
    else:
        end(TrialState.COMPLETE, value)


def _take_up(
    uri: str,
    name: str,
    number: int,
    sampler: optuna.samplers.BaseSampler,
    pruner: optuna.pruners.BasePruner,
) -> optuna.Trial | None:
    """As `study.ask()`, but for one trial of the queue. None if that has ended."""
    storage = open_storage(uri)
    study = optuna.load_study(study_name=name, storage=storage, sampler=sampler, pruner=pruner)
    # Read through the study, whose cache of a database must know a trial before it is written to.
    state = study.get_trials(deepcopy=False)[number].state
    if state.is_finished():
        return None
    study_id = storage.get_study_id_from_name(name)
    trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, number)
    if state == TrialState.WAITING:
        storage.set_trial_state_values(trial_id, TrialState.RUNNING)
    return optuna.Trial(study, trial_id)


def _suggest(trial: optuna.Trial, key: str, dimension: Range | dict[Any, Any]) -> Any:
    if not isinstance(dimension, Range):
        return trial.suggest_categorical(key, list(dimension))
    low, high, step, log = dimension.low, dimension.high, dimension.step, dimension.log
    if is_whole(dimension):
        return trial.suggest_int(key, int(low), int(high), step=int(step or 1), log=log)
    return trial.suggest_float(key, low, high, step=step, log=log)


def _sampler(sweep: Sweep, number: int) -> optuna.samplers.BaseSampler:
    """Each trial has its own seed, or every worker and resume would draw the first trial again."""
    seed = derive_seed(sweep.seed, number, number)  # twice, so that a seed's draws stay as released
    startup = min(max((sweep.n_trials or 0) // 3, 2), 10)
    if sweep.sampler == "tpe":
        return optuna.samplers.TPESampler(seed=seed, n_startup_trials=startup)
    if sweep.sampler == "gp":
        return optuna.samplers.GPSampler(seed=seed, n_startup_trials=startup)
    return optuna.samplers.RandomSampler(seed)  # a grid's points are queued, and never sampled


def _pruner(sweep: Sweep, config: Config, n_folds: int) -> optuna.pruners.BasePruner:
    if sweep.pruner == "none":
        return optuna.pruners.NopPruner()
    steps = config.trainer.max_epochs if n_folds == 1 else n_folds
    return optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=steps // 3)
