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
_NO_RECIPE = (
    "This run's settings were not compared with the paper's, because mi-lightning does not know "
    "the paper's settings. It knows them only for papers that have a recipe (experiment=NAME)."
)


def compare_with_paper(
    config: Config, data: dict[str, Any], predictions: pd.DataFrame
) -> dict[str, Any] | None:
    """Return the published accuracy to show beside a run's score, if there is one.

    Args:
        config: The run's settings. Its `paper` section describes the paper to compare with.
        data: The description of the run's trials, as in `run.json`.
        predictions: The run's test predictions.

    Returns:
        A dict with these keys, or None if no paper covers the run's data set, model, protocol and
        number of classes:

        - `source`: The paper's authors and year.
        - `accuracy`: The published accuracy, from 0 to 1.
        - `departures`: A short phrase for each way in which the run differs from the paper.
        - `difference`: The text to show, with those phrases and the paper's own caveats.
    """
    paper, model = config.paper, config.defaults["model"]
    if not paper or config.defaults["data"] not in paper.data or model not in paper.accuracy:
        return None
    if config.protocol.name != paper.protocol or len(data["classes"]) != paper.classes:
        return None
    recipe = _find_recipe(paper, model)  # the config that reproduces the paper, if there is one
    # Both describe the same paper. The recipe's description is preferred, because a config that an
    # older release saved may lack some facts, such as the number of subjects.
    paper_facts = recipe.paper if recipe and recipe.paper else paper
    departures = [
        *_data_differences(paper_facts, data, predictions),
        *_seed_and_search_differences(paper_facts, config),
    ]
    if recipe:
        departures += _window_differences(recipe, data)
        departures += _setting_differences(
            _comparable_settings(config), _comparable_settings(recipe)
        )
    sentences = []
    if departures:
        sentences.append(
            "This run differs from the paper's set-up as follows (the paper's value comes second): "
            f"{'; '.join(departures)}."
        )
    if not recipe:
        sentences.append(_NO_RECIPE)
        # An empty list would mean that the run matches the paper.
        departures.append("settings not checked, because no experiment=NAME reproduces this paper")
    caveats = paper.difference  # a fixed text, such as what the paper leaves unsaid
    return {
        "source": paper.source,
        "accuracy": paper.accuracy[model] / 100,
        "departures": departures,
        "difference": " ".join([*sentences, caveats]),
    }


def _find_recipe(paper: Paper, model: str) -> Config | None:
    """Return the config with which the paper trained this model, or None if it is unknown.

    A recipe is a preset (a named set of settings) that a user chooses with `experiment=NAME`. Some
    recipes reproduce a paper. `paper` does not say which recipe is its own, so all are searched.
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
        # The model is one of the paper's baselines, which may have had different settings.
        assert recipe.paper
        overrides_for_baselines = recipe.paper.baselines
        return compose([f"experiment={name}", f"model={model}", *overrides_for_baselines])
    return None


def _data_differences(
    paper: Paper, data: dict[str, Any], predictions: pd.DataFrame
) -> Iterator[str]:
    """Yield a phrase, such as `3 of 9 subjects`, for each way the data differs from the paper's."""
    subjects, trials = predictions["subject"].nunique(), data["n_trials"]
    if paper.subjects and subjects != paper.subjects:
        yield f"{subjects} of {paper.subjects} subjects"
    if not paper.trials or trials == paper.trials:
        return
    yield f"{trials:,} trials, not {paper.trials:,}"
    # Some copies of a data set join several sessions in one file, so the same trials can have
    # different session numbers. Sessions are therefore compared only if many trials are missing.
    n_paper_subjects = paper.subjects or subjects
    min_trials_per_subject = _MIN_SHARE_OF_TRIALS * paper.trials / n_paper_subjects
    subjects_lack_trials = trials / subjects < min_trials_per_subject
    tested = tuple(sorted(set(predictions["session"].astype(str))))
    if subjects_lack_trials and paper.test_sessions and tested != paper.test_sessions:
        yield f"tested on session {' + '.join(tested)}, not {' + '.join(paper.test_sessions)}"


def _window_differences(recipe: Config, data: dict[str, Any]) -> Iterator[str]:
    """Yield a phrase if the trials' time window differs from the recipe's by over one sample.

    `recipe` holds the settings that reproduce the paper, and `data` describes the trials used here.
    """
    start, stop = data["tmin"], data["tmin"] + data["n_times"] / data["sfreq"]
    tmin, tmax = recipe.data.tmin, recipe.data.tmax or stop
    if max(abs(start - tmin), abs(stop - tmax)) > 1 / data["sfreq"]:
        yield f"{start:g} to {stop:g} s from the cue, not {tmin:g} to {tmax:g}"


def _seed_and_search_differences(paper: Paper, config: Config) -> Iterator[str]:
    """Yield phrases that tell the user how this run's repeats and tuning differ from the paper's.

    Examples are "1 seed, not 10 runs" and "a search chose optim.lr".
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


def _setting_differences(
    ours: dict[str, Any], theirs: dict[str, Any], prefix: str = ""
) -> Iterator[str]:
    """Yield a phrase such as `optim.lr=0.01, not 0.001` for each nested setting that differs."""
    for name in ours | theirs:
        key = prefix + name
        mine, other = ours.get(name), theirs.get(name)
        if mine == other:
            continue
        if isinstance(mine, dict) and isinstance(other, dict) and key != "data.events":
            yield from _setting_differences(mine, other, f"{key}.")
        elif name in ours and name in theirs:
            yield f"{key}={as_override_text(mine)}, not {as_override_text(other)}"
        elif prefix != "preprocess.":  # `preprocess.steps` already shows added or missing steps.
            yield f"{key} {'added' if name in ours else 'left out'}"
