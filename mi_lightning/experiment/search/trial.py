"""Trains and scores one choice of settings in a hyperparameter search, as a worker's task."""

import shutil
import warnings
from typing import Any

import optuna
from optuna.trial import TrialState

from mi_lightning.config.compose import with_settings
from mi_lightning.config.execution import Range, Sweep
from mi_lightning.config.schema import Config
from mi_lightning.errors import ChangedError, UserError
from mi_lightning.experiment.search.design import StudyContext, is_integer_range, trial_settings
from mi_lightning.experiment.search.points import plan_candidate, validation_folds
from mi_lightning.experiment.search.scoring import Scorer
from mi_lightning.experiment.search.study import open_storage, trial_folder
from mi_lightning.runs.reuse import FitRecord, count_trained_and_reused, distinct_pretrainings
from mi_lightning.training import ranks
from mi_lightning.training.seeds import derive_seed


def run_trial(context: StudyContext, number: int) -> None:
    """Draw the settings of one Optuna trial, score them, and record the result in the study.

    Here, a trial is one set of hyperparameters.

    The trial may already have begun or ended, because a Slurm job that is restarted repeats its
    tasks. In distributed training, only the first process (rank 0) uses the Optuna study. That
    process sends the settings and any decision to stop early to the other processes.

    Args:
        context: The study's config, search space, folds and storage.
        number: The trial's number in the study.
    """
    sweep, space = context.sweep, context.space
    # Only the first process gets a `trial`. So `if trial:` below skips the other processes.
    trial = params_and_folder = None
    reported: set[int] = set()  # The epochs or folds whose scores the study already has.
    if ranks.rank() == 0:
        with warnings.catch_warnings(
            action="ignore", category=optuna.exceptions.ExperimentalWarning
        ):
            # Optuna warns if a searched range's steps miss its end, as 1 to 10 in steps of 4 does.
            # Stopping at the last step (here 9) is what we want.
            warnings.filterwarnings("ignore", "The distribution is specified by")
            pruner = _make_pruner(sweep, context.base_config, context.n_validation_folds)
            sampler = _make_sampler(sweep, number)
            trial = _open_trial(context.storage_uri, context.study_name, number, sampler, pruner)
            if trial:
                params = {key: _suggest(trial, key, dimension) for key, dimension in space.items()}
                stored = trial.study.get_trials(deepcopy=False)[number]
                reported = set(stored.intermediate_values)
                folder = trial_folder(context.run.workspace, context.study_name, stored)
                params_and_folder = params, folder
    params_and_folder = ranks.broadcast_from_rank_zero(params_and_folder)
    if params_and_folder is None:  # The trial has already ended.
        return
    params, folder = params_and_folder

    def report(value: float, step: int) -> None:
        """Give the study an interim score, and stop the trial if the pruner says so."""
        if trial and step not in reported:
            trial.report(value, step)
            reported.add(step)
        if ranks.broadcast_from_rank_zero(trial and trial.should_prune()):
            raise optuna.TrialPruned

    scorer = Scorer(sweep.metric, folder, report)

    def end(state: TrialState, value: float | None = None) -> None:
        """Record the search trial's outcome and duration in the study, and delete its folder."""
        if trial:
            _record_cost(trial, scorer.records)
            trial.study.tell(trial, value, state)
            shutil.rmtree(folder, ignore_errors=True)

    # Ctrl-C and a restart by Slurm are not caught. The trial stays RUNNING, so that it can resume.
    try:
        config = with_settings(context.base_config, trial_settings(space, params))
        config = config.model_copy(update={"sweep": sweep})
        # This loads and splits the EEG data, and checks that the test set is still the same.
        plan = plan_candidate(config, context.test_trials_digest, context.run)
        value = scorer.score(plan, validation_folds(plan, context.fold_names))
    except optuna.TrialPruned:
        end(TrialState.PRUNED)
    except ChangedError:  # The data or the user's code was changed during the search.
        end(TrialState.FAIL)
        raise
    except (FloatingPointError, UserError) as error:
        # These settings diverge or are invalid. That is a result, so the trial is not repeated.
        if trial:
            trial.set_user_attr("reason", str(error))
        end(TrialState.PRUNED)
    except Exception:
        end(TrialState.FAIL)
        raise
    else:
        end(TrialState.COMPLETE, value)


def _record_cost(trial: optuna.Trial, training_records: list[FitRecord]) -> None:
    """Save in an Optuna trial its training time, and how many models it trained or reused.

    `training_records` has a dict for each model. Any pre-trainings are counted too, each only once.
    """
    records = [*training_records, *distinct_pretrainings(training_records)]
    trial.set_user_attr("seconds", sum(record["seconds"] for record in records))
    for outcome, count in count_trained_and_reused(records).items():
        trial.set_user_attr(outcome, count)


def _open_trial(
    uri: str,
    study_name: str,
    number: int,
    sampler: optuna.samplers.BaseSampler,
    pruner: optuna.pruners.BasePruner,
) -> optuna.Trial | None:
    """Mark the search trial `number` as running and return it, or return None if it has ended.

    Optuna's `study.ask()` is similar, but it does not allow the caller to choose the search trial.
    """
    storage = open_storage(uri)
    study = optuna.load_study(
        study_name=study_name, storage=storage, sampler=sampler, pruner=pruner
    )
    # Read the search trial through `study`. Optuna caches the database, and a search trial must be
    # in that cache before it can be changed.
    state = study.get_trials(deepcopy=False)[number].state
    if state.is_finished():
        return None
    study_id = storage.get_study_id_from_name(study_name)
    trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, number)
    if state == TrialState.WAITING:
        storage.set_trial_state_values(trial_id, TrialState.RUNNING)
    return optuna.Trial(study, trial_id)


def _suggest(trial: optuna.Trial, key: str, dimension: Range | dict[Any, Any]) -> Any:
    """Let Optuna choose a search trial's value for one config key.

    The value is a number from a range, or one of the keys of a dict of choices.
    """
    if not isinstance(dimension, Range):
        return trial.suggest_categorical(key, list(dimension))
    low, high, step, log = dimension.low, dimension.high, dimension.step, dimension.log
    if is_integer_range(dimension):
        return trial.suggest_int(key, int(low), int(high), step=int(step or 1), log=log)
    return trial.suggest_float(key, low, high, step=step, log=log)


def _make_sampler(sweep: Sweep, number: int) -> optuna.samplers.BaseSampler:
    """Return the Optuna sampler that chooses the settings of the search trial `number`.

    Each search trial has its own seed. With one shared seed, every worker and every resume would
    choose the first search trial's settings again.
    """
    # Passing `number` once would work too, but would give other seeds than earlier releases did.
    # An existing `sweep.seed` would then no longer repeat its search.
    seed = derive_seed(sweep.seed, number, number)
    # The first third of the search trials are drawn at random, but at least 2 and at most 10.
    n_random_trials = min(max((sweep.n_trials or 0) // 3, 2), 10)
    if sweep.sampler == "tpe":
        return optuna.samplers.TPESampler(seed=seed, n_startup_trials=n_random_trials)
    if sweep.sampler == "gp":
        return optuna.samplers.GPSampler(seed=seed, n_startup_trials=n_random_trials)
    # This is for "random". A "grid" search gets it too, but fixes all its settings in advance.
    return optuna.samplers.RandomSampler(seed)


def _make_pruner(sweep: Sweep, config: Config, n_folds: int) -> optuna.pruners.BasePruner:
    """Return Optuna's pruner, which stops search trials early if their scores are poor.

    The pruner never stops a search trial in the first third of its steps. A step is an epoch if
    there is one validation fold, and otherwise a fold.
    """
    if sweep.pruner == "none":
        return optuna.pruners.NopPruner()
    steps = config.trainer.max_epochs if n_folds == 1 else n_folds
    return optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=steps // 3)
