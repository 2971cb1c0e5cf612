"""Finds the accuracy that a paper reports, and lists how the user's settings differ from it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from mi_lightning.config import presets
from mi_lightning.config.compose import as_shareable_dict, compose
from mi_lightning.config.overrides import as_override_text
from mi_lightning.config.schema import Config, Paper

# Every key that is not listed here is compared, so a newly added key cannot be overlooked.
_NOT_SETTINGS = (
    "defaults",
    "name",
    "launcher",
    "tracking",
    "paper",
    "seeds",
    "sweep",
    "layers",
    "reuse",
)
# Only these data keys are compared, because the others depend on the source. The subjects and the
# time window are compared through the trials instead.
_DATA_SETTINGS = ("channels", "events", "resample", "window", "stride")
_MIN_SHARE_OF_TRIALS = 0.9  # Below this share of the paper's trials, a subject lacks data.


def compare_with_paper(
    config: Config, data: dict[str, Any], predictions: pd.DataFrame
) -> dict[str, Any] | None:
    """Return the published accuracy to show beside a run's score, if there is one.

    Args:
        config: The run's settings. Its `paper` section comes from a recipe (`experiment=`).
        data: The description of the run's trials, as in `run.json`.
        predictions: The run's test predictions.

    Returns:
        The paper's `source`, its `accuracy` from 0 to 1, `departures`, which lists how the run
        differs from the paper's set-up, and `difference`, a text that describes all the
        differences. None if the run has no paper, or if the paper does not cover the run's data
        set, model, protocol or number of classes.
    """
    paper, model = config.paper, config.defaults["model"]
    if not paper or config.defaults["data"] not in paper.data or model not in paper.accuracy:
        return None
    if config.protocol.name != paper.protocol or len(data["classes"]) != paper.classes:
        return None
    recipe = _find_recipe(paper, model)
    # The recipe's description of the paper is preferred, since a stored config may say less.
    facts = recipe.paper if recipe and recipe.paper else paper
    departures = [
        *_data_departures(facts, data, predictions),
        *_seed_and_search_departures(facts, config),
    ]
    if recipe:
        departures += _window_departures(recipe, data)
        departures += _setting_departures(
            _comparable_settings(config), _comparable_settings(recipe)
        )
    else:
        departures.append("settings not checked, because no experiment=NAME reproduces this paper")
    listed = "; ".join(departures)
    preface = f"This run departs from the paper's set-up: {listed}. " if departures else ""
    return {
        "source": paper.source,
        "accuracy": paper.accuracy[model] / 100,
        "departures": departures,
        "difference": preface + paper.difference,
    }


def _find_recipe(paper: Paper, model: str) -> Config | None:
    """Return the config with which the paper trained this model, or None if no recipe has it.

    A recipe is a choice of `experiment=`. A stored config does not contain its recipe's name, so
    all recipes are searched for the same paper.
    """
    identity = paper.model_dump(include={"source", "data", "protocol"})
    for name in presets.choices("experiment"):
        recipe_paper = presets.preset("experiment", name).get("paper", {})
        is_same_paper = all(recipe_paper.get(key) == value for key, value in identity.items())
        if not is_same_paper:
            continue
        recipe = compose([f"experiment={name}"])
        if recipe.defaults["model"] == model:
            return recipe
        # The model is one that the paper compared its own with, and may have had other settings.
        assert recipe.paper
        overrides_for_baselines = recipe.paper.baselines
        return compose([f"experiment={name}", f"model={model}", *overrides_for_baselines])
    return None


def _data_departures(
    paper: Paper, data: dict[str, Any], predictions: pd.DataFrame
) -> Iterator[str]:
    """Yield a phrase, such as `3 of 9 subjects`, for each way the data differs from the paper's."""
    subjects, trials = predictions["subject"].nunique(), data["n_trials"]
    if paper.subjects and subjects != paper.subjects:
        yield f"{subjects} of {paper.subjects} subjects"
    if not paper.trials or trials == paper.trials:
        return
    yield f"{trials:,} trials, not {paper.trials:,}"
    # Other session numbers need not mean other trials, because some copies of a data set join
    # several sessions in one file. So sessions are compared only if trials are clearly missing.
    n_paper_subjects = paper.subjects or subjects
    min_trials_per_subject = _MIN_SHARE_OF_TRIALS * paper.trials / n_paper_subjects
    subjects_lack_trials = trials / subjects < min_trials_per_subject
    tested = tuple(sorted(set(predictions["session"].astype(str))))
    if subjects_lack_trials and paper.test_sessions and tested != paper.test_sessions:
        yield f"tested on session {' + '.join(tested)}, not {' + '.join(paper.test_sessions)}"


def _window_departures(recipe: Config, data: dict[str, Any]) -> Iterator[str]:
    """Yield a phrase if the trials' time window differs from the recipe's by over one sample.

    `recipe` holds the settings that reproduce the paper, and `data` describes the trials used here.
    """
    start, stop = data["tmin"], data["tmin"] + data["n_times"] / data["sfreq"]
    tmin, tmax = recipe.data.tmin, recipe.data.tmax or stop
    if max(abs(start - tmin), abs(stop - tmax)) > 1 / data["sfreq"]:
        yield f"{start:g} to {stop:g} s from the cue, not {tmin:g} to {tmax:g}"


def _seed_and_search_departures(paper: Paper, config: Config) -> Iterator[str]:
    """Yield a phrase if the number of seeds differs from the paper's number of training runs.

    Another phrase is yielded if a hyperparameter search chose some of the settings.
    """
    n_seeds = len(config.seeds)
    if n_seeds != paper.runs:
        ours = f"the mean of {n_seeds} seeds" if n_seeds > 1 else "1 seed"
        theirs = f"{paper.runs} runs" if paper.runs > 1 else f"{paper.runs} run"
        yield f"{ours}, not {theirs}"
    if config.sweep:
        yield f"a search chose {', '.join(config.sweep.space)}"


def _comparable_settings(config: Config) -> dict[str, Any]:
    """Return the settings that can affect the score, with preprocessing steps keyed by name."""
    values = {
        key: value for key, value in as_shareable_dict(config).items() if key not in _NOT_SETTINGS
    }
    values["data"] = {key: values["data"][key] for key in _DATA_SETTINGS}
    values["trainer"].pop("accelerator", None)
    steps = values["preprocess"]["steps"]
    values["preprocess"] = {step["name"]: step for step in steps}
    values["preprocess"]["steps"] = [step["name"] for step in steps]
    return values


def _setting_departures(
    ours: dict[str, Any], theirs: dict[str, Any], prefix: str = ""
) -> Iterator[str]:
    """Yield a phrase such as `optim.lr=0.01, not 0.001` for each nested setting that differs."""
    for name in ours | theirs:
        key = prefix + name
        mine, other = ours.get(name), theirs.get(name)
        if mine == other:
            continue
        if isinstance(mine, dict) and isinstance(other, dict) and key != "data.events":
            yield from _setting_departures(mine, other, f"{key}.")
        elif name in ours and name in theirs:
            yield f"{key}={as_override_text(mine)}, not {as_override_text(other)}"
        elif prefix != "preprocess.":  # `preprocess.steps` already shows added or missing steps.
            yield f"{key} {'added' if name in ours else 'left out'}"
