"""A paper's figure, and every way in which a run departs from the recipe behind it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from mi_lightning.config import presets
from mi_lightning.config.compose import compose, shareable
from mi_lightning.config.overrides import as_override_text
from mi_lightning.config.schema import Config, Paper

# All other keys count, so that a new one cannot go unnamed.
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
# Each source has keys of its own. Subjects and the window are read from the trials instead.
_DATA_SETTINGS = ("channels", "events", "resample", "window", "stride")


def compare_with_paper(
    config: Config, data: dict[str, Any], predictions: pd.DataFrame
) -> dict[str, Any] | None:
    """None if the run has left the paper's data set, number of classes, protocol or models.

    `data` describes the run's trials, as in run.json.
    """
    paper, model = config.paper, config.defaults["model"]
    if not paper or config.defaults["data"] not in paper.data or model not in paper.accuracy:
        return None
    if config.protocol.name != paper.protocol or len(data["classes"]) != paper.classes:
        return None
    recipe = _recipe(paper, model)
    facts = (recipe and recipe.paper) or paper  # a stored config may hold fewer of them
    departures = [*_of_data(facts, data, predictions), *_of_choosing(facts, config)]
    if recipe:
        departures += _of_window(recipe, data)
        departures += _differences(_settings(config), _settings(recipe))
    else:
        departures.append("settings not checked, as no choice of experiment= has this paper")
    said = f"This run departs from its set-up: {'; '.join(departures)}. " if departures else ""
    return {
        "source": paper.source,
        "accuracy": paper.accuracy[model] / 100,
        "departures": departures,
        "difference": said + paper.difference,
    }


def _recipe(paper: Paper, model: str) -> Config | None:
    """How the paper trained this model. A stored config does not name the recipe it came from."""
    identity = paper.model_dump(include={"source", "data", "protocol"})
    for name in presets.choices("experiment"):
        if presets.preset("experiment", name).get("paper", {}).items() >= identity.items():
            recipe = compose([f"experiment={name}"])
            if recipe.defaults["model"] == model:
                return recipe
            assert recipe.paper
            return compose([f"experiment={name}", f"model={model}", *recipe.paper.baselines])
    return None


def _of_data(paper: Paper, data: dict[str, Any], predictions: pd.DataFrame) -> Iterator[str]:
    subjects, trials = predictions["subject"].nunique(), data["n_trials"]
    if paper.subjects and subjects != paper.subjects:
        yield f"{subjects} of {paper.subjects} subjects"
    if not paper.trials or trials == paper.trials:
        return
    yield f"{trials:,} trials, not {paper.trials:,}"
    # Some copies join sessions in one file, so their numbers count only where subjects lack trials.
    shortened = trials / subjects < 0.9 * paper.trials / (paper.subjects or subjects)
    tested = tuple(sorted(set(predictions["session"].astype(str))))
    if shortened and paper.test_sessions and tested != paper.test_sessions:
        yield f"tested on session {' + '.join(tested)}, not {' + '.join(paper.test_sessions)}"


def _of_window(recipe: Config, data: dict[str, Any]) -> Iterator[str]:
    start, stop = data["tmin"], data["tmin"] + data["n_times"] / data["sfreq"]
    tmin, tmax = recipe.data.tmin, recipe.data.tmax or stop
    if max(abs(start - tmin), abs(stop - tmax)) > 1 / data["sfreq"]:
        yield f"{start:g} to {stop:g} s from the cue, not {tmin:g} to {tmax:g}"


def _of_choosing(paper: Paper, config: Config) -> Iterator[str]:
    if (seeds := len(config.seeds)) != paper.runs:
        ours = f"the mean of {seeds} seeds" if seeds > 1 else "1 seed"
        yield f"{ours}, not {paper.runs} run{'s' * (paper.runs > 1)}"
    if config.sweep:
        yield f"a search chose {', '.join(config.sweep.space)}"


def _settings(config: Config) -> dict[str, Any]:
    values = {key: value for key, value in shareable(config).items() if key not in _NOT_SETTINGS}
    values["data"] = {key: values["data"][key] for key in _DATA_SETTINGS}
    values["trainer"].pop("accelerator", None)
    steps = values["preprocess"]["steps"]
    values["preprocess"] = {step["name"]: step for step in steps}
    values["preprocess"]["steps"] = [step["name"] for step in steps]
    return values


def _differences(ours: dict[str, Any], theirs: dict[str, Any], at: str = "") -> Iterator[str]:
    for name in ours | theirs:
        key, mine, other = at + name, ours.get(name), theirs.get(name)
        if mine == other:
            continue
        if isinstance(mine, dict) and isinstance(other, dict) and key != "data.events":
            yield from _differences(mine, other, f"{key}.")
        elif name in ours and name in theirs:
            yield f"{key}={as_override_text(mine)}, not {as_override_text(other)}"
        elif at != "preprocess.":  # its list of steps says which were added or left out
            yield f"{key} {'added' if name in ours else 'left out'}"
