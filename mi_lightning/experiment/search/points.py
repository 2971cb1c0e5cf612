"""Plans the training for one choice of settings in a hyperparameter search, as `train` would.

A point is one choice of settings: the settings of a search trial, or the best settings found.
"""

import hashlib
from collections.abc import Sequence

from mi_lightning.config.compose import build
from mi_lightning.config.layering import make_layer, read_layer
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold, inner_folds, share_pools
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import Plan, deduplicate_plans, make_plan
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.runs.folder import Run


def held_out_digest(plan: Plan) -> str:
    """Return a digest (hash) that identifies the test trials of every fold.

    Workers receive this digest, because it is much smaller than the lists of test trials.
    """
    tests = [(fold.name, sorted(fold.test.tolist())) for fold in plan.folds]
    described = repr((plan.trials.digest, len(plan.trials.y), tests))
    return hashlib.sha256(described.encode()).hexdigest()


def plan_point(config: Config, held_out: str, context: RunContext) -> Plan:
    """Make the plan for one point: a choice of settings that a hyperparameter search tries.

    A plan is a config with its loaded trials and its folds. The point must have the same test
    trials as the base config, from which the search started. If two choices had different test
    trials, one choice would be validated on the test trials of the other.

    Args:
        config: The base config with the point's settings.
        held_out: A hash of the base config's test trials, from `held_out_digest`.
        context: The run that the search belongs to.

    Returns:
        The point's plan.

    Raises:
        UserError: If the settings cannot be trained, or would test different trials.
    """
    context.load_trials(config)  # This raises an error if the data or the user's code has changed.
    plan = make_plan(config)
    if held_out_digest(plan) != held_out:
        raise UserError(
            "These settings would test different trials than the sweep's own config, so their "
            "scores could not be compared with the others. The cause is that the time window of "
            "these settings drops EEG trials or makes neighbouring EEG trials overlap. To "
            "compare such windows, make a separate run for each with `train -m`. If overlap is "
            "the only problem, you can instead choose a protocol that tests on whole EEG runs or "
            "sessions."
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
    folds = [fold for fold in plan.folds if fold.name in wanted]
    inner = [inner_folds(fold, table, config.protocol, config.sweep.inner_splits) for fold in folds]
    if config.pretrain and config.pretrain.name == "pooled" and not config.is_uncalibrated:
        inner = share_pools(folds, inner)
    return [part for parts in inner for part in parts]


def plan_winners(run: Run, base: Plan) -> dict[str, Plan]:
    """Make the plans for the best settings that a finished hyperparameter search found.

    A plan is a config with its loaded trials and its folds.

    Args:
        run: The search's run, in whose folder the winners' configs are saved.
        base: The plan of the config that the search started from.

    Returns:
        The plan for each fold, by the fold's name. Folds with equal winners share one plan.
    """
    # A resume may have moved the data or changed the launcher since the winners were written.
    overrides: dict[str, str] = {}
    data_path = getattr(base.config.data, "path", None)
    if data_path:
        overrides["data.path"] = data_path.replace("${", "\\${")
    overrides["trainer.accelerator"] = base.config.trainer.accelerator
    current = {key: getattr(base.config, key) for key in ("launcher", "reuse", "sweep")}
    current["chosen_by"] = None  # It differs from fold to fold, and plays no part in training.

    file_by_fold = {fold.name: run.fold_config_path(fold.name) for fold in base.folds}
    config_by_file = {
        file: build([read_layer(file), make_layer(overrides)]).model_copy(update=current)
        for file in set(file_by_fold.values())
    }
    # Equal configs have equal JSON, so each distinct winner is planned only once.
    json_by_fold, config_by_json = {}, {}
    for fold, file in file_by_fold.items():
        json_by_fold[fold] = config_by_file[file].model_dump_json()
        config_by_json[json_by_fold[fold]] = config_by_file[file]
    held_out, context = held_out_digest(base), RunContext.from_run(run)
    plans = deduplicate_plans(
        plan_point(config, held_out, context) for config in config_by_json.values()
    )
    plan_by_json = dict(zip(config_by_json, plans, strict=True))
    return {fold: plan_by_json[text] for fold, text in json_by_fold.items()}
