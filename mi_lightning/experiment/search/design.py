"""Plans a hyperparameter search: the values to try, the Optuna studies and how much to train."""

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
from mi_lightning.data.protocols.folds import Fold, folds_overlap
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import Plan
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.experiment.search.points import validation_folds

# A search cannot vary keys with these prefixes. All search trials must be scored on the same
# validation data, and the winner on the same test data.
_FIXED_KEYS = (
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
_SEARCHABLE_DATA_KEYS = ("data.tmin", "data.tmax", "data.channels", "data.resample")

# For each config key, either a range or the choices. The choices map a label that Optuna can store
# to the real value, which may be a list or a dict.
Space = dict[str, Range | dict[Any, Any]]


@dataclass(frozen=True)
class Search:
    """A hyperparameter search whose settings have been checked, and which is ready to run.

    Attributes:
        config: The base config, without its `sweep` section.
        sweep: That section.
        space: The values that each searched key may take.
        folds_by_study: For each Optuna study's name, the folds that will use its best settings.
        plan: The plan of the base config.
        nested: Whether each fold has its own study.
        n_trials: The number of search trials in each study.
    """

    config: Config
    sweep: Sweep
    space: Space
    folds_by_study: dict[str, list[Fold]]
    plan: Plan
    nested: bool
    n_trials: int

    @property
    def kind(self) -> str:
        """The kind of search, as the run's summary names it.

        A nested search chooses settings for each fold separately. A shared search chooses them
        once, from the training trials of all folds. If those include another fold's test trials,
        the test score may be too high, and the search is called "optimistic".
        """
        if self.nested:
            return "nested search"
        return "shared search, optimistic" if folds_overlap(self.plan.folds) else "shared search"

    @property
    def n_tasks(self) -> int:
        """The number of search trials (sets of settings to try) in all Optuna studies together."""
        return len(self.folds_by_study) * self.n_trials

    def validation_folds_for(self, study: str) -> list[Fold]:
        """Return the splits of the EEG trials into training and validation, for one Optuna study.

        A study chooses the settings for one fold, or for all folds together. The splits divide the
        training trials of those folds.

        Use the result to count the splits, but not to train. A searched value may change the data,
        so the splits for training are made again for each set of settings that is tried.
        """
        return validation_folds(self.plan, [fold.name for fold in self.folds_by_study[study]])

    def describe(self) -> str:
        """Return a message that says what the search will do, and how many models it will train.

        A fit is one training of a model.
        """
        # There is one Optuna study for each fold, or one for all folds together.
        first_study = next(iter(self.folds_by_study))
        n_fits_per_candidate = len(self.validation_folds_for(first_study))
        n_final_fits = len(self.plan.folds) * len(self.config.seeds)
        n_search_fits = self.n_tasks * n_fits_per_candidate
        n_fits = n_search_fits + n_final_fits
        if self.nested:
            text = (
                f"This nested search tries {self.n_trials} combination(s) of settings for each of "
                f"the {len(self.plan.folds)} fold(s), and each fold keeps its own best one. "
            )
        else:
            text = (
                f"This search tries {self.n_trials} combination(s) of settings, and all folds "
                "share the best one. "
            )
        text += (
            f"It needs up to {n_fits:,} fits (trainings of a model): {n_search_fits:,} to score "
            f"the combinations on validation data ({n_fits_per_candidate} for each), and "
            f"{n_final_fits:,} to train the final models, which are then tested."
        )
        if self.config.reuse:
            text += " Models that earlier runs have cached are not trained again."
        if not self.nested and folds_overlap(self.plan.folds):
            text += (
                " The test scores may be too high (optimistic), because the search uses EEG trials "
                "that are later tested. To avoid that, set sweep.nested=true."
            )
        return text


@dataclass(frozen=True)
class StudyContext:
    """What a worker process needs to try a set of hyperparameters for one Optuna study.

    Attributes:
        base_config: The config to which the drawn settings are applied.
        sweep: The search's settings.
        space: The values that each searched key may take.
        test_trials_digest: A hash of each fold's test trials under `base_config`. The drawn
            settings must not change those trials.
        fold_names: The folds that will use this study's best settings.
        n_validation_folds: The number of splits on which each set of settings is scored.
        storage_uri: The file or the database in which Optuna records the study.
        study_name: The study's name in that storage.
        run: The run that the search belongs to.
    """

    base_config: Config
    sweep: Sweep
    space: Space
    test_trials_digest: str
    fold_names: list[str]
    n_validation_folds: int
    storage_uri: str
    study_name: str
    run: RunContext


def design_search(plan: Plan) -> Search:
    """Check a search, and divide it into Optuna studies.

    A study tries many sets of settings, and chooses the best set. A nested search has one study for
    each fold. A shared search has one study for all folds.

    Args:
        plan: The plan of a config that has `sweep.space`.

    Returns:
        The search. If `sweep.nested` is unset, the search is nested whenever a shared search would
        choose a fold's settings with EEG trials that this fold must not use.

    Raises:
        UserError: If the space is invalid, or a fold is too small to give validation trials.
    """
    sweep, config = plan.config.sweep, plan.config.model_copy(update={"sweep": None})
    assert sweep
    space = {key: _parse_dimension(key, values) for key, values in sweep.space.items()}
    _configs_with_each_searched_value(config, space)  # This raises an error for an invalid value.
    n_candidates = sweep.n_trials or MAX_GRID  # the sets of settings that each study tries
    if sweep.sampler == "grid":
        n_candidates = min(n_candidates, len(grid_points(space)))
    # `calibration_trials=10` promises that a subject's decoder uses only 10 of that subject's EEG
    # trials. A shared search would choose its settings with more of them, because the folds of the
    # other subjects pre-train on all of this subject's trials.
    sharing_exceeds_calibration_trials = (
        config.protocol.calibration_trials is not None and config.pretrain is not None
    )
    nested = sweep.nested
    if nested is None:
        nested = sharing_exceeds_calibration_trials or folds_overlap(plan.folds)
    studies = {fold.name: [fold] for fold in plan.folds} if nested else {"all": plan.folds}
    search = Search(config, sweep, space, studies, plan, nested, n_candidates)
    search.describe()  # This raises an error if a fold is too small to divide.
    return search


def possible_configs(config: Config) -> list[Config]:
    """Return `config`, plus a variant for each value that its hyperparameter search may try.

    Callers use these to find all the models and Python classes that a run may need. Each variant
    changes one key. For a range of numbers, only its two ends get a variant.
    """
    if not config.sweep:
        return [config]
    space = {key: _parse_dimension(key, values) for key, values in config.sweep.space.items()}
    return [config, *_configs_with_each_searched_value(config, space)]


def config_for_launcher(config: Config) -> Config:
    """Return the config that decides whether the run's worker processes need a GPU.

    Usually this is `config` itself. If `config` has a classical model but its search also tries a
    neural network, the result is a variant with that network.
    """
    if config.has_network:
        return config
    return next((other for other in possible_configs(config) if other.has_network), config)


def _configs_with_each_searched_value(config: Config, space: Space) -> list[Config]:
    """Return variants of `config` that each change one searched key.

    There is one variant for each choice in a list, and one for each end of a range.
    """
    configs = []
    for key, dimension in space.items():
        if isinstance(dimension, Range):
            configs += [
                with_settings(config, {key: end}) for end in (dimension.low, dimension.high)
            ]
        else:
            configs += [with_settings(config, {key: value}) for value in dimension.values()]
    return configs


def trial_settings(space: Space, params: dict[str, Any]) -> dict[str, Any]:
    """Convert the parameters of a search trial to config settings.

    Args:
        space: For each searched key, a range of numbers or a dict {label: choice}.
        params: The number or the label that Optuna drew for each key. Optuna cannot store a list
            or a dict, so the choice [8, 30] has the label "[8, 30]".

    Returns:
        The value of each searched config key.
    """
    settings = {}
    for key, dimension in space.items():
        if isinstance(dimension, Range):
            settings[key] = params[key]
        else:
            choice_by_label, label = dimension, params[key]
            settings[key] = choice_by_label[label]
    return settings


def grid_points(space: Space) -> list[dict[str, Any]]:
    """Return Optuna's parameters for every combination of the values in `space`.

    Raises:
        UserError: If a range of real numbers has no step, or there are too many combinations.
    """
    axes = [_grid_values(key, dimension) for key, dimension in space.items()]
    if prod(map(len, axes)) > MAX_GRID:
        raise UserError(
            f"The grid is over the limit of {MAX_GRID:,} points (combinations of values). List "
            "fewer values in sweep.space, or set sweep.sampler=tpe, which tries only "
            "sweep.n_trials combinations."
        )
    return [dict(zip(space, point, strict=True)) for point in product(*axes)]


def is_integer_range(dimension: Range) -> bool:
    """Return whether both ends of the range, and its step if it has one, are integers."""
    return all(isinstance(n, int) for n in (dimension.low, dimension.high, dimension.step or 1))


def _grid_values(key: str, dimension: Range | dict[Any, Any]) -> list[Any]:
    """Return the values that a grid search tries for one key.

    For a range, these are the numbers from `low` to `high`. For a list of choices, they are the
    choices as Optuna stores them: a choice that is a list or a dict is JSON text.
    """
    if not isinstance(dimension, Range):
        return list(dimension)
    if not dimension.step and not is_integer_range(dimension):
        raise UserError(
            f"sweep.sampler=grid needs a list or a step for {key}, because a grid cannot try every "
            "real number in a range. In sweep.space, add a step to the range, or list the values."
        )
    step = dimension.step or 1
    # The small offset and the rounding below correct floating-point error in steps such as 0.1.
    count = min(floor((dimension.high - dimension.low) / step + 1e-9), MAX_GRID) + 1
    return [round(dimension.low + index * step, 12) for index in range(count)]


def _parse_dimension(key: str, values: Any) -> Range | dict[Any, Any]:
    """Check one entry of `sweep.space`, and return a `Range` or a dict of its choices.

    The dict maps a label that Optuna can store to each choice. The label of a list or a dict is its
    JSON text. Any other choice is its own label.
    """
    is_fixed = key.startswith(_FIXED_KEYS) or key == "pretrain"
    # A transductive loss lets training see the test trials, without their labels.
    changes_access_to_test_trials = key.startswith("objective.") and key.endswith(".transductive")
    changes_data = key.split(".")[0] == "data" and key not in _SEARCHABLE_DATA_KEYS
    if is_fixed or changes_access_to_test_trials or changes_data:
        raise UserError(
            f"A hyperparameter search cannot vary {key}, because that setting must stay the same "
            "while the search compares its candidates. Remove it from sweep.space. To compare its "
            "values, make a separate run for each. The option -m does that, as in "
            "`mi-lightning train -m protocol.seed=1,2`."
        )
    if isinstance(values, dict):
        return validate(Range, values, f"sweep.space.{key}")
    if not isinstance(values, list) or not values:
        raise UserError(
            f"sweep.space.{key} must be a list of choices to try, or a range of numbers in the "
            "form {low: ..., high: ...}."
        )
    choices = {}
    for value in values:
        label = json.dumps(value) if isinstance(value, list | dict) else value
        choices[label] = value
    return choices
