"""Plans one point of a search, be it a search trial or a winner, as `train` would plan it."""

import hashlib
from collections.abc import Sequence

from mi_lightning.config.compose import build
from mi_lightning.config.layering import layer, read_layer
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold, inner_folds, share_pools
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import Plan, make_plan, sharing
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.runs.folder import Run


def held_out_by(plan: Plan) -> str:
    """A digest of which trials each fold tests. It is small enough to send with every task."""
    tests = [(fold.name, sorted(fold.test.tolist())) for fold in plan.folds]
    described = repr((plan.trials.digest, len(plan.trials.y), tests))
    return hashlib.sha256(described.encode()).hexdigest()


def plan_point(config: Config, held_out: str, context: RunContext) -> Plan:
    """Plan `config`, and require that it tests the trials that the search holds out.

    If two points held out different trials, one would validate on the other's test trials.
    """
    context.load(config)  # raises if the data or the user's code has changed
    plan = make_plan(config)
    if held_out_by(plan) != held_out:
        raise UserError(
            "These settings would test other trials than the sweep's own config does, because "
            "their window drops trials or makes neighbouring trials overlap. Compare such windows "
            "with `train -m`. If they only overlap, you can also hold out whole runs or sessions."
        )
    return plan


def validation_folds(plan: Plan, names: Sequence[str]) -> list[Fold]:
    """The folds on which a search scores this plan, made from its folds with these `names`."""
    config, table = plan.config, plan.trials.table
    assert config.sweep
    wanted = set(names)
    folds = [fold for fold in plan.folds if fold.name in wanted]
    inner = [inner_folds(fold, table, config.protocol, config.sweep.inner_splits) for fold in folds]
    if config.pretrain and config.pretrain.name == "pooled" and not config.is_uncalibrated:
        inner = share_pools(folds, inner)
    return [part for parts in inner for part in parts]


def plan_winners(run: Run, base: Plan) -> dict[str, Plan]:
    """For each fold of a finished search, the plan of the settings that won there."""
    # A resume may have moved the data or changed the launcher since the winners were written.
    path = getattr(base.config.data, "path", None)
    moved = {"data.path": path.replace("${", "\\${")} if path else {}
    moved["trainer.accelerator"] = base.config.trainer.accelerator
    current = {key: getattr(base.config, key) for key in ("launcher", "reuse", "sweep")}
    current["chosen_by"] = None  # it differs from fold to fold, and plays no part in training
    files = {fold.name: run.fold_config_path(fold.name) for fold in base.folds}
    by_file = {
        file: build([read_layer(file), layer(moved)]).model_copy(update=current)
        for file in set(files.values())
    }
    settings = {fold: by_file[file].model_dump_json() for fold, file in files.items()}
    distinct = {settings[fold]: by_file[file] for fold, file in files.items()}
    held_out, context = held_out_by(base), RunContext.of(run)
    plans = sharing(plan_point(config, held_out, context) for config in distinct.values())
    by_settings = dict(zip(distinct, plans, strict=True))
    return {fold: by_settings[text] for fold, text in settings.items()}
