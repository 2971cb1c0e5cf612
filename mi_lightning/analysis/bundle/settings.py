"""A run's settings as a bundle holds them: with nothing that belongs to the author's machine."""

from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mi_lightning.analysis.bundle.privacy import Cleaner
from mi_lightning.config.execution import Tracking
from mi_lightning.config.presets import choices, groups, shipped
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError
from mi_lightning.runs.params import flatten

Settings = dict[str, Any]
# These keys say where or under what name a run takes place, and not what it does.
PLACING = (
    *("format_version", "name", "defaults.", "launcher.", "tracking.", "reuse", "chosen_by."),
    *("data.path", "pretrain.path", "sweep.storage"),
)


def portable(stored: Settings, cleaner: Cleaner) -> Settings:
    """A stored config that runs on any machine. It keeps its format version."""
    config = deepcopy(stored)
    config.pop("run_dir", None)
    config["tracking"] = Tracking().model_dump()
    launcher = config["launcher"]
    # Results depend on the threads. Only a search's results can depend on the workers.
    workers = launcher["workers"] if config.get("sweep") and launcher["name"] == "local" else None
    local = {"name": "local", "workers": workers, "threads": launcher["threads"], "gpus": None}
    config["launcher"], config["defaults"]["launcher"] = local, "local"
    config["trainer"].pop("default_root_dir", None)
    if config.get("sweep"):
        config["sweep"]["storage"] = None
    data = config["data"]
    if data.get("path"):
        replacement = cleaner.path(data["path"], "data")
        data["path"] = None if data["source"] == "moabb" else replacement  # MOABB downloads it
    if (config.get("pretrain") or {}).get("path"):
        cleaner.path(config["pretrain"]["path"], "start")
    cleaner.value(config | {"data": None})  # to learn its paths and secrets before its name is read
    # A marker or a variable may look like a path, as `/eeg/signal` does in an HDF5 file.
    cleaned = cleaner.value(config | {"data": None}) | {"data": data}
    if data.get("label_file"):
        data["label_file"] = cleaner.value(data["label_file"])
    return cleaned


def searched_names(config: Settings) -> tuple[list[str], dict[str, Settings]]:
    """What a search may choose, and the user's files in `conf/` that define those choices.

    A run's own settings are spelt out in its config, but those that a search tries are not.
    """
    space = (config.get("sweep") or {}).get("space", {})
    waiting = [(key.split(".")[0], name) for key in space for name in _texts(space[key])]
    names: list[str] = []
    files: dict[str, Settings] = {}
    for group, name in waiting:
        names.append(name)
        is_own = group in groups() and name not in shipped(group)
        file = choices(group).get(name) if is_own else None
        if isinstance(file, Path) and file.as_posix() not in files:
            values = files[file.as_posix()] = read_yaml(file)
            waiting += [(group, text) for text in _texts(values)]
    return names, files


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [text for item in value for text in _texts(item)]
    return [value] if isinstance(value, str) else []


def changed_keys(stored: Settings, cleaned: Settings) -> list[str]:
    """The settings that lost a path or a secret, and that whoever runs them has to supply."""
    before, after = flatten(stored), flatten(cleaned)
    return [key for key in after if before.get(key) != after[key] and not key.startswith(PLACING)]


def starting_decoder(path: Path, cleaner: Cleaner) -> bytes:
    """The decoder file at `path`, without its data's path. None of its classes is imported."""
    from mi_lightning.decoding import storage

    state = storage.load("decoder", path)
    if _has_estimator(state["model"]):
        raise UserError("It holds a scikit-learn estimator, which may keep its training trials.")
    for key in ("about", "continuous", "steps", "model"):
        state[key] = cleaner.value(state[key])
    with TemporaryDirectory() as folder:
        storage.save("decoder", state, Path(folder, "decoder.pt"))
        return Path(folder, "decoder.pt").read_bytes()


def _has_estimator(model: dict[str, Any]) -> bool:
    members = model["state"]["members"] if model["kind"] == "ensemble" else []
    return model["kind"] == "estimator" or any(map(_has_estimator, members))
