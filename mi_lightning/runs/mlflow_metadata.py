"""Builds the tags, parameters and data set entry that describe a training run in MLflow."""

import json
from contextlib import suppress
from getpass import getuser

from mi_lightning.config.compose import as_shareable_dict
from mi_lightning.config.data import dataset_name
from mi_lightning.config.schema import Config
from mi_lightning.runs.client_experiment import Dataset
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import Run
from mi_lightning.runs.params import flatten

_KNOWN_BEFORE_A_SEARCH = ("name", "seeds", "sweep.", "protocol.", "defaults.data")
_DIGEST_LENGTH = 8  # characters, as in the digests that MLflow makes


def common_tags(run: Run, config: Config) -> dict[str, str]:
    """Return the tags that MLflow's parent run and all its child runs get."""
    tags = {
        "model": str(config.defaults["model"]),
        "protocol": str(config.defaults["protocol"]),
        "data": dataset_name(config.model_dump()),
        "mlflow.source.name": f"mi-lightning {run.about['command']}",
        "mlflow.source.type": "LOCAL",
        "simulated": str(config.data.source == "simulated").lower(),
        "transductive": str(config.transductive).lower(),
        "adaptive": str(config.adaptive).lower(),
        **run.about["tags"],
    }
    with suppress(OSError, KeyError):  # The user in a container may have no name.
        tags["mlflow.user"] = getuser()
    return tags


def parent_tags(run: Run) -> dict[str, str]:
    """Return the tags that only MLflow's parent run gets, when it is created."""
    return flatten(
        {
            "kind": run.about["command"],
            "full_name": run.name,
            "run_dir": str(run.run_dir),
            "version": run.about["versions"],
            "data.digest": run.about["data"]["digest"],
        }
    )


def summary_tags(run: Run) -> dict[str, str]:
    """Return the tags that say how a finished run's score was obtained."""
    summary = run.summary
    keys = (
        "selection",  # how the settings and the training epoch were chosen
        "transductive",  # whether the model used the unlabelled signal of all test trials
        "adaptive",  # whether it used the unlabelled signal of earlier test trials
        "device",
    )
    tags = flatten({key: summary[key] for key in keys if key in summary})
    return tags | {"confounds": ",".join(summary["confounds"]) or "none"}


def initial_params(config: Config) -> dict[str, str]:
    """Return the parameters that can be logged when a run starts.

    MLflow does not let a logged parameter change. So for a hyperparameter search, only the settings
    that the search cannot change are returned.
    """
    params = flatten(as_shareable_dict(config))
    if not config.sweep:
        return params
    return {key: value for key, value in params.items() if key.startswith(_KNOWN_BEFORE_A_SEARCH)}


def chosen_params(run: Run, fit: FitFolder) -> dict[str, str]:
    """Return the settings that a hyperparameter search chose for the fold of `fit`, or else {}."""
    chosen_by_fold = run.about.get("chosen", {})
    return flatten(chosen_by_fold.get(fit.fold) or chosen_by_fold.get("all", {}))


def describe_dataset(run: Run, config: Config) -> Dataset:
    """Return the run's data in the form that MLflow's Dataset column shows."""
    data = run.about["data"]
    path = getattr(config.data, "path", None)
    return Dataset(
        name=dataset_name(config.model_dump()),
        digest=data["digest"][:_DIGEST_LENGTH],
        source_type="local" if path else "code",
        source=json.dumps({"uri": path} if path else {"tags": {}}),
        profile=json.dumps({key: value for key, value in data.items() if key != "digest"}),
    )
