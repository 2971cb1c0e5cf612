"""Plans the training for one choice of settings in a hyperparameter search, as `train` would.

A candidate, or point, is one choice of settings: a search trial's, or the best that was found.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from mi_lightning.config.compose import build
from mi_lightning.config.layering import make_settings_source, read_settings_source
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold, inner_folds, share_pretraining_trials
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import Plan, make_plan, share_trials_and_audits
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.runs.folder import Run


def digest_test_trials(plan: Plan) -> str:
    """Return a digest (hash) that identifies the test trials of every fold.

    Workers receive this digest, because it is much smaller than the lists of test trials.
    """
    tests = [(fold.name, sorted(fold.test.tolist())) for fold in plan.folds]
    described = repr((plan.trials.digest, len(plan.trials.y), tests))
    return hashlib.sha256(described.encode()).hexdigest()


def plan_candidate(config: Config, base_test_digest: str, context: RunContext) -> Plan:
    """Load the trials and make the folds for one candidate config of a hyperparameter search.

    Every candidate must have the same test trials as the base config, from which the search
    started. Otherwise the search could use a trial for validation that is later used for testing.

    Args:
        config: The base config with the candidate's settings.
        base_test_digest: A hash of the base config's test trials, from `digest_test_trials`.
        context: The run that the search belongs to.

    Returns:
        The candidate's plan: its checked config, trials and folds.

    Raises:
        UserError: If the settings cannot be trained, or would test different trials.
    """
    context.load_trials(config)  # This raises an error if the data or the user's code has changed.
    plan = make_plan(config)
    if digest_test_trials(plan) != base_test_digest:
        raise UserError(
            "The hyperparameter search tried settings that change which EEG trials are tested, so "
            "their score could not be compared with the others. The usual cause is a value of "
            "data.tmin or data.tmax that drops some trials, or that makes trials overlap in time. "
            "(Overlapping trials of one class must stay on the same side of the train/test split, "
            "so the split can change.) Remove that value from sweep.space. Or make a "
            "separate run for each value, as in `mi-lightning train -m data.tmax=3,4`."
        )
    return plan


def validation_folds(plan: Plan, names: Sequence[str]) -> list[Fold]:
    """Return the splits on which a hyperparameter search scores one choice of settings.

    Each split has training and validation trials, but no test trials.

    Args:
        plan: The config with those settings, and its trials and folds.
        names: The names of the plan's folds that are divided into training and validation trials.
    """
    config, table = plan.config, plan.trials.table
    assert config.sweep
    wanted = set(names)
    outer_folds = [fold for fold in plan.folds if fold.name in wanted]
    # Each outer fold gives a list of inner splits, which leave out that fold's test trials.
    splits_by_fold = [
        inner_folds(fold, table, config.protocol, config.sweep.inner_splits) for fold in outer_folds
    ]
    pretrains_on_other_subjects = config.pretrain and config.pretrain.name == "pooled"
    fine_tunes_on_tested_subject = not config.has_zero_calibration_trials
    if pretrains_on_other_subjects and fine_tunes_on_tested_subject:
        # Pre-training is slow. So where outer folds pre-train on the same trials, their first inner
        # splits share one pre-training, their second inner splits share another, and so on.
        splits_by_fold = share_pretraining_trials(outer_folds, splits_by_fold)
    return [split for splits in splits_by_fold for split in splits]


def plan_winners(run: Run, base: Plan) -> dict[str, Plan]:
    """Return a plan for each fold, with the best settings that a hyperparameter search found.

    A plan is a config with its loaded trials and its folds.

    Args:
        run: The run in whose folder the search has saved the best configs.
        base: The original plan, from before the search.

    Returns:
        The plans by the fold's name. Folds with equal configs share one plan.
    """
    file_by_fold = {fold.name: run.fold_config_path(fold.name) for fold in base.folds}
    config_by_file = {
        file: _read_best_config(file, base.config) for file in set(file_by_fold.values())
    }
    config_by_fold = {fold: config_by_file[file] for fold, file in file_by_fold.items()}
    plans = _plan_configs(list(config_by_fold.values()), base, RunContext.from_run(run))
    return dict(zip(config_by_fold, plans, strict=True))


def _read_best_config(file: Path, current: Config) -> Config:
    """Read a config that a search saved, but use the hardware and data path of `current`.

    The user may have stopped the run since then, and resumed it on other hardware or with the data
    in another folder.
    """
    overrides: dict[str, str] = {}
    data_path = getattr(current.data, "path", None)
    if data_path:
        # Escape "${", because in a config "${name}" stands for the value of another key.
        overrides["data.path"] = data_path.replace("${", "\\${")
    overrides["trainer.accelerator"] = current.trainer.accelerator
    config = build([read_settings_source(file), make_settings_source(overrides)])

    # The search does not choose these: where tasks run, the use of the cache, and its own settings.
    update = {key: getattr(current, key) for key in ("launcher", "reuse", "sweep")}
    # The caller looks for folds with equal configs, to load their data only once. `chosen_by`, the
    # record of which search made a config, must not count as a difference.
    update["chosen_by"] = None
    return config.model_copy(update=update)


def _plan_configs(configs: list[Config], base: Plan, context: RunContext) -> list[Plan]:
    """Return a plan (the config with its trials and folds) for each config, in the same order.

    Equal configs get the same plan object, which is made only once.

    Raises:
        UserError: If a config would not have the same test trials as `base`.
    """
    json_texts = [config.model_dump_json() for config in configs]
    distinct_configs = dict(zip(json_texts, configs, strict=True))
    base_test_digest = digest_test_trials(base)
    plans = share_trials_and_audits(
        plan_candidate(config, base_test_digest, context) for config in distinct_configs.values()
    )
    plan_by_json = dict(zip(distinct_configs, plans, strict=True))
    return [plan_by_json[text] for text in json_texts]
