"""What a search will do: its space, its studies, and how many fits that is."""

import json
from dataclasses import dataclass
from itertools import product
from math import floor, prod
from typing import Any

from mi_lightning.config.compose import with_settings
from mi_lightning.config.execution import Range, Sweep
from mi_lightning.config.overrides import MAX_GRID
from mi_lightning.config.schema import Config
from mi_lightning.config.section import validate
from mi_lightning.data.protocols.folds import Fold, overlap
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.search.points import validation_folds

# Trials must be scored on the same validation trials, and the winner on the same test trials.
_FIXED = (
    "protocol",
    "seeds",
    "launcher",
    "tracking",
    "sweep",
    "run_dir",
    "reuse",
    "experiment",
    "trainer.devices",
    "pretrain.name",
    "pretrain.path",
    "pretrain.data",
    "earliest_tmin",
    "pretrain.calibration_trials",
)
_DATA_KEYS = ("data.tmin", "data.tmax", "data.channels", "data.resample")

Space = dict[str, Range | dict[Any, Any]]  # a choice's value goes by a label that Optuna can store


@dataclass(frozen=True)
class Search:
    config: Config  # without its sweep
    sweep: Sweep
    space: Space
    studies: dict[str, list[Fold]]  # the folds that each study's winner is for
    plan: Plan
    nested: bool
    n_trials: int  # of each study

    @property
    def kind(self) -> str:
        if self.nested:
            return "nested search"
        return "shared search, optimistic" if overlap(self.plan.folds) else "shared search"

    @property
    def n_tasks(self) -> int:
        return len(self.studies) * self.n_trials

    def inner(self, study: str) -> list[Fold]:
        """A study's validation folds under the sweep's own config. Each point makes its own."""
        return validation_folds(self.plan, [fold.name for fold in self.studies[study]])

    def describe(self) -> str:
        each = len(self.inner(next(iter(self.studies))))
        final = len(self.plan.folds) * len(self.config.seeds)
        return (
            f"A {self.kind}: {len(self.studies)} study(ies) x {self.n_trials} trials "
            f"x {each} fit(s) on validation, then {final} to test the winner: "
            f"up to {self.n_tasks * each + final:,} fits"
            + (", less those that the store already has" if self.config.reuse else "")
        )


def design_search(plan: Plan) -> Search:
    sweep, config = plan.config.sweep, plan.config.model_copy(update={"sweep": None})
    assert sweep
    space = {key: _dimension(key, values) for key, values in sweep.space.items()}
    _edge_configs(config, space)  # refuses a value that its key does not accept
    n_trials = sweep.n_trials or MAX_GRID
    if sweep.sampler == "grid":
        n_trials = min(n_trials, len(grid_points(space)))
    # One person's pool holds all of another's trials, which that person's calibration withholds.
    withholds = config.protocol.calibration_trials is not None and config.pretrain is not None
    nested = sweep.nested
    if nested is None:
        nested = withholds or overlap(plan.folds)
    studies = {fold.name: [fold] for fold in plan.folds} if nested else {"all": plan.folds}
    search = Search(config, sweep, space, studies, plan, nested, n_trials)
    search.describe()  # refuses folds that are too small to divide
    return search


def possible_configs(config: Config) -> list[Config]:
    """The config itself, and for a search enough others to name every class that it may use."""
    if not config.sweep:
        return [config]
    space = {key: _dimension(key, values) for key, values in config.sweep.space.items()}
    return [config, *_edge_configs(config, space)]


def config_for_launcher(config: Config) -> Config:
    """A config that needs the devices that any of this one's fits may need.

    A search may try networks although the sweep's own model is classical.
    """
    if config.has_network:
        return config
    return next((other for other in possible_configs(config) if other.has_network), config)


def _edge_configs(config: Config, space: Space) -> list[Config]:
    """The config with one key changed, to each listed value and to both ends of each range."""
    configs = []
    for key, dimension in space.items():
        if isinstance(dimension, Range):
            configs += [
                with_settings(config, {key: end}) for end in (dimension.low, dimension.high)
            ]
        else:
            configs += [with_settings(config, {key: value}) for value in dimension.values()]
    return configs


def settings(space: Space, params: dict[str, Any]) -> dict[str, Any]:
    """A trial's overrides."""
    return {k: params[k] if isinstance(d, Range) else d[params[k]] for k, d in space.items()}


def grid_points(space: Space) -> list[dict[str, Any]]:
    axes = [_axis(key, dimension) for key, dimension in space.items()]
    if prod(map(len, axes)) > MAX_GRID:
        raise UserError(f"The grid is over the limit of {MAX_GRID:,} points. Use another sampler.")
    return [dict(zip(space, point, strict=True)) for point in product(*axes)]


def is_whole(dimension: Range) -> bool:
    return all(isinstance(n, int) for n in (dimension.low, dimension.high, dimension.step or 1))


def _axis(key: str, dimension: Range | dict[Any, Any]) -> list[Any]:
    if not isinstance(dimension, Range):
        return list(dimension)
    if not dimension.step and not is_whole(dimension):
        raise UserError(f"sweep.sampler=grid needs a list or a step for {key}.")
    step = dimension.step or 1
    count = min(floor((dimension.high - dimension.low) / step + 1e-9), MAX_GRID) + 1
    return [round(dimension.low + index * step, 12) for index in range(count)]


def _dimension(key: str, values: Any) -> Range | dict[Any, Any]:
    if (
        key.startswith(_FIXED)
        or key == "pretrain"
        or (key.startswith("objective.") and key.endswith(".transductive"))
        or (key.split(".")[0] == "data" and key not in _DATA_KEYS)
    ):
        raise UserError(f"A search cannot vary {key}: its trials would not be comparable. Use -m.")
    if isinstance(values, dict):
        return validate(Range, values, f"sweep.space.{key}")
    if not isinstance(values, list) or not values:
        raise UserError(f"sweep.space.{key} must be a list of choices, or {{low: ..., high: ...}}.")
    return {json.dumps(v) if isinstance(v, list | dict) else v: v for v in values}
