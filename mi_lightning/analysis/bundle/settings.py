"""Removes the details of the author's machine from a training run's settings, for sharing."""

from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mi_lightning.analysis.bundle.privacy import Cleaner
from mi_lightning.config.execution import Tracking
from mi_lightning.config.presets import builtin_choices, choices, groups
from mi_lightning.config.registry import PRETRAINED
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError
from mi_lightning.runs.params import flatten

Settings = dict[str, Any]
# Keys with these prefixes say where a run takes place or what it is called, and not what it does.
LOCATION_KEYS = (
    *("format_version", "name", "defaults.", "launcher.", "tracking.", "reuse", "chosen_by."),
    *("data.path", "pretrain.path", "sweep.storage"),
)


def make_shareable(stored: Settings, cleaner: Cleaner) -> Settings:
    """Return a copy of a stored config that runs anywhere and reveals no path or secret.

    Args:
        stored: The config as the run stored it. The copy keeps its format version.
        cleaner: Replaces paths and secrets, and remembers them for the run's other files.
    """
    config = deepcopy(stored)
    config.pop("run_dir", None)
    config["tracking"] = Tracking().model_dump()
    launcher = config["launcher"]
    # Of the settings for the machine, keep only those that can change the results. The number of
    # threads always can. The number of workers can only in a hyperparameter search.
    workers = launcher["workers"] if config.get("sweep") and launcher["name"] == "local" else None
    local = {"name": "local", "workers": workers, "threads": launcher["threads"], "gpus": None}
    config["launcher"] = local
    config["defaults"]["launcher"] = "local"  # This is the name of the chosen preset.
    config["trainer"].pop("default_root_dir", None)
    if config.get("sweep"):
        config["sweep"]["storage"] = None
    data = config["data"]
    if data.get("path"):
        replacement = cleaner.replacement_for(data["path"], folder="data")
        # MOABB downloads its data, so it needs no path.
        data["path"] = None if data["source"] == "moabb" else replacement
    if (config.get("pretrain") or {}).get("path"):
        # Training starts from this saved decoder, which goes into the zip file's folder start/.
        # The cleaning below then replaces the author's path by start/NAME.
        cleaner.remember_path(config["pretrain"]["path"], folder="start")

    # The data section is not cleaned as a whole, because a marker or an HDF5 variable such as
    # `/eeg/signal` may look like a path.
    without_data = config | {"data": None}
    # The first pass only lets the cleaner collect the paths and secrets. The second pass can then
    # also remove them where they are repeated, such as in the run's name.
    cleaner.clean_settings(without_data)
    cleaned = cleaner.clean_settings(without_data)
    if data.get("label_file"):
        data["label_file"] = cleaner.clean_settings(data["label_file"])
    cleaned["data"] = data
    return cleaned


def find_searched_choices(config: Settings) -> tuple[list[str], dict[str, Settings]]:
    """Find the names in a hyperparameter search space, and the user's files that define them.

    For example, a search may try the models `eegnet` and `my_net`. The first is built in, but the
    user defined the second in conf/model/my_net.yaml. The run's stored `config` has only that name,
    so others need the file to repeat the search.

    Returns:
        Every string in the search space and in those files, and the contents of each file by its
        path.
    """
    space = (config.get("sweep") or {}).get("space", {})
    # A group is a section of the config, such as "model". Its choices are names such as "eegnet".
    pending = [(key.split(".")[0], text) for key in space for text in _strings_in(space[key])]
    strings: list[str] = []
    files: dict[str, Settings] = {}
    for group, text in pending:  # The list grows when a file names further choices.
        strings.append(text)
        if group not in groups() or text in builtin_choices(group):
            continue  # The user cannot have defined this string in a file.
        file = choices(group).get(text)  # For "my_net", this is conf/model/my_net.yaml.
        if isinstance(file, Path) and file.as_posix() not in files:
            values = files[file.as_posix()] = read_yaml(file)
            pending += [(group, inner_text) for inner_text in _strings_in(values)]
    return strings, files


def _strings_in(value: Any) -> list[str]:
    """Return every string in a value or in its nested lists and dict values."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [text for item in value for text in _strings_in(item)]
    return [value] if isinstance(value, str) else []


def is_weights_key(key: str) -> bool:
    """Return whether the key's last part is `pretrained`, as in `model.pretrained`."""
    return key.rpartition(".")[2] == PRETRAINED


def pretrained_sources(value: Any) -> list[str]:
    """Return the values of all `pretrained` keys in nested settings.

    Each value says where pretrained weights come from: a folder, or the name of a model on a hub
    such as Hugging Face.
    """
    sources = []
    if isinstance(value, list):
        for item in value:
            sources += pretrained_sources(item)
    elif isinstance(value, dict):
        for key, item in value.items():
            sources += _strings_in(item) if is_weights_key(str(key)) else pretrained_sources(item)
    return sources


def changed_keys(stored: Settings, cleaned: Settings) -> list[str]:
    """Return the keys from which a path or a secret was removed.

    Whoever repeats the run from the shared config must be told to supply these values. Settings
    such as `data.path` are left out, because they are expected to differ on every machine.

    Args:
        stored: The config as the run stored it.
        cleaned: The same config with its paths and secrets removed.
    """
    before, after = flatten(stored), flatten(cleaned)
    changed = [key for key in after if before.get(key) != after[key]]
    # Pretrained weights get a note of their own.
    return [key for key in changed if not (key.startswith(LOCATION_KEYS) or is_weights_key(key))]


def cleaned_decoder_bytes(path: Path, cleaner: Cleaner) -> bytes:
    """Return the bytes of a saved decoder, with the author's paths and secrets removed.

    This is the decoder at `pretrain.path`, from which a run's training starts. The Python classes
    that it uses are not imported.

    Args:
        path: The decoder's file.
        cleaner: Replaces the paths.

    Raises:
        UserError: If the decoder contains a scikit-learn estimator.
    """
    from mi_lightning.decoding import storage

    state = storage.load("decoder", path)
    if _has_estimator(state["model"]):
        raise UserError(
            "The decoder cannot be shared in a bundle, because it contains a scikit-learn "
            "estimator. Such an estimator may store its training trials, so sharing it could "
            "reveal your EEG data."
        )
    for key in ("about", "continuous", "steps", "model"):
        state[key] = cleaner.clean_settings(state[key])
    with TemporaryDirectory() as folder:
        storage.save("decoder", state, Path(folder, "decoder.pt"))
        return Path(folder, "decoder.pt").read_bytes()


def _has_estimator(model: dict[str, Any]) -> bool:
    """Return whether a stored model is a scikit-learn estimator, or an ensemble that has one."""
    members = model["state"]["members"] if model["kind"] == "ensemble" else []
    return model["kind"] == "estimator" or any(map(_has_estimator, members))
