"""This module initialises a network with pretrained weights, which `from_pretrained` loads.

`from_pretrained` is a method of the network's Python class. The saved network is loaded as it is,
once in each process. A new network is then built for the channels, trial length and classes of the
user's data. It takes every saved weight that fits, except those of the head (the output layer). A
decoder stores the saved settings, so it opens without the original files.

Throughout, `class_path` is the import path of the class. `source` is the value of
`model.pretrained`: a folder, or the name of a model on a hub.
"""

import hashlib
import io
import json
import re
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from inspect import Parameter, signature
from pathlib import Path
from textwrap import shorten
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mi_lightning.config.registry import LOADED_KEY, NETWORKS, PRETRAINED, Arguments
from mi_lightning.data.names import same_channels
from mi_lightning.errors import UserError, format_list
from mi_lightning.models.adapters import WrappedModule, wrap_as_network

# These saved settings describe the data that the weights were trained on, and not the network.
_DATA_SETTINGS = (
    "n_chans",
    "n_times",
    "n_outputs",
    "sfreq",
    "ch_names",
    "chs_info",
    "input_window_seconds",
)
_BRAINDECODE_HEAD = "final_layer."
# Loaded weights are compared with random ones from this seed. It is unusual, so that nobody is
# likely to have saved an untrained network from the same seed.
_COMPARISON_SEED = 2**40 + 1
_MAX_ERROR_LENGTH = 300  # characters of another library's error message


@dataclass(frozen=True)
class SavedNetwork:
    """The settings and weights of a pretrained network, as `from_pretrained` loaded them.

    Attributes:
        settings: The constructor's arguments, as plain values.
        weights: The tensors that were loaded from the files, by name. Tensors that kept their
            random starting values are not included.
    """

    settings: Arguments
    weights: dict[str, Tensor]


class _FileVersion(NamedTuple):
    """A file's path, size and modification time, which reveal whether the file was saved again."""

    path: Path
    size: int
    modified_ns: int


_saved_networks: dict[str, SavedNetwork] = {}  # what this process has loaded so far


def build_pretrained(
    class_path: str, arguments: Arguments, data_info: dict[str, Any]
) -> tuple[WrappedModule, Arguments]:
    """Build a network for the given data, with pretrained weights and a new classification head.

    The function is called in two situations:

    - Before fine-tuning, it loads the pretrained files and copies their weights.
    - When a fine-tuned model is loaded, it only rebuilds the layers. The caller has the weights.

    Args:
        class_path: The import path of the network's Python class.
        arguments: The network's settings from the config. For a rebuild, they also include the
            extra arguments that the first call returned.
        data_info: The sizes of the data, and its channels if the constructor accepts them.

    Returns:
        The network, and the extra arguments with which it can be rebuilt without the pretrained
        files.

    Raises:
        UserError: If the weights cannot be loaded, or if none of them matches the network by name
            and shape.
    """
    user_arguments = NETWORKS.complete(class_path, arguments, "model")  # This checks them.
    source = user_arguments.pop(PRETRAINED)
    # The first call returns what a rebuild needs under `LOADED_KEY`. Before that, there is nothing.
    rebuild_info = user_arguments.pop(LOADED_KEY, None)
    feature_layer = user_arguments.pop("feature_layer", None)

    def build_untrained(saved_settings: Arguments, n_classes: int) -> WrappedModule:
        """Build the saved architecture for this data. The user's arguments override saved ones."""
        sizes = data_info | {"n_outputs": n_classes}
        overrides = _accepted_arguments(class_path, sizes) | user_arguments
        module = _construct(class_path, saved_settings, overrides)
        return wrap_as_network(module, class_path, sizes, feature_layer)

    if rebuild_info:
        network = build_untrained(rebuild_info["settings"], data_info["n_outputs"])
    else:
        # This finds the head by calling `build_untrained` with two different numbers of classes.
        network, rebuild_info = _build_and_load(class_path, source, data_info, build_untrained)
    untrained_names = rebuild_info["new"]  # the parameters that got no pretrained values
    network.pretrained_names = [
        f"module.{name}"
        for name, _ in network.module.named_parameters()
        if name not in untrained_names
    ]
    return network, {LOADED_KEY: rebuild_info}


def _build_and_load(
    class_path: str,
    source: str,
    data_info: dict[str, Any],
    build_untrained: Callable[[Arguments, int], WrappedModule],
) -> tuple[WrappedModule, Arguments]:
    """Build a network, and copy into it every pretrained weight that fits, except the head's.

    Args:
        class_path: The import path of the network's Python class.
        source: The folder of the pretrained files, or their name on a model hub.
        data_info: The sizes of the data, and its channels if the constructor accepts them.
        build_untrained: Builds the network from the saved settings and a number of classes.

    Returns:
        The network, and a dict for rebuilding it later. In the dict, "settings" has the saved
        settings, and "new" has the names of the parameters that got no pretrained values.
    """
    pretrained = _load_saved_network(class_path, source, data_info)
    saved_settings = _without_data_settings(pretrained.settings)
    network = build_untrained(saved_settings, data_info["n_outputs"])
    # To find the head, build a second network with one more class, and see which tensors change
    # shape. That network must not use up any of the run's random numbers.
    with torch.random.fork_rng(devices=[]):
        with_one_more_class = build_untrained(saved_settings, data_info["n_outputs"] + 1)
    head_names = _head_tensor_names(network.module, with_one_more_class.module)
    copied_names = _copy_weights(pretrained, network.module, head_names)

    parameter_names = [name for name, _ in network.module.named_parameters()]
    if copied_names.isdisjoint(parameter_names):
        raise UserError(
            f"None of the weights in {source} matches a layer of {class_path} by name and shape. "
            "Check that the weights were saved from this class, and that your model settings do "
            "not change the sizes of the layers."
        )
    untrained_names = [name for name in parameter_names if name not in copied_names]
    untrained_outside_head = [name for name in untrained_names if name not in head_names]
    network.notes = _notes_for_user(source, pretrained, data_info, untrained_outside_head)
    return network, {"settings": saved_settings, "new": untrained_names}


def folder_digest(source: str) -> str | None:
    """Return a SHA-256 digest of the files in the folder `source`, which contains saved weights.

    The digest changes when the weights change. Return None if `source` is not a folder, for example
    if it is the name of a model on a hub.
    """
    if not Path(source).is_dir():
        return None
    return _digest_of_files(_file_versions(source))


def _file_versions(source: str) -> tuple[_FileVersion, ...]:
    """Return the path, size and modification time of each file in the folder `source`.

    Subfolders are not searched. The result is empty if `source` is not a folder.
    """
    folder = Path(source)
    if not folder.is_dir():
        return ()
    files = sorted(file for file in folder.iterdir() if file.is_file())
    return tuple(_FileVersion(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files)


@cache
def _digest_of_files(files: tuple[_FileVersion, ...]) -> str:
    """Hash the files' names and contents. The cache avoids reading unchanged files again."""
    digest = hashlib.sha256()
    for file in files:
        with file.path.open("rb") as opened:
            digest.update(file.path.name.encode() + hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()


def _load_saved_network(class_path: str, source: str, data_info: dict[str, Any]) -> SavedNetwork:
    """Load the saved network with `from_pretrained`, unless this process has already loaded it.

    `source` is a folder, or the name of a model on a hub. `data_info` contains the data's sizes,
    such as `n_chans`, which some Python classes need.
    """
    cls = NETWORKS.find(class_path)
    sizes = _accepted_arguments(class_path, data_info)
    # Each attempt is a dict of arguments for `from_pretrained`. Normally, we pass our data's sizes.
    attempts = [sizes]
    is_braindecode_style = hasattr(cls, "get_config")
    if is_braindecode_style:
        # braindecode's files usually contain the sizes of the original data, and passing other
        # sizes would fail. So try first with no arguments.
        attempts.insert(0, {})
    cache_keys = [repr((id(cls), source, _file_versions(source), attempt)) for attempt in attempts]
    for key in cache_keys:
        if key in _saved_networks:
            return _saved_networks[key]

    _refuse_untrusted_classes(cls, _read_config_file(cls, source))
    errors = []
    for key, arguments in zip(cache_keys, attempts, strict=True):
        try:
            _saved_networks[key] = _call_from_pretrained(class_path, source, arguments)
            return _saved_networks[key]
        except Exception as error:  # Another library can fail in any way.
            errors.append(error)
    raise _loading_error(source, errors[0]) from errors[0]


def _loading_error(source: str, error: Exception) -> UserError:
    """Turn a library's error into a UserError, with advice for a folder or for a model on a hub."""
    if Path(source).is_dir():
        advice = (
            "Check that the folder contains all the files of a saved model, as written by the "
            "network's method save_pretrained()."
        )
    else:
        advice = (
            "There is no folder of that name, so the name was looked up on a model hub. Check the "
            "name and your internet connection, or download the model and set model.pretrained to "
            "its folder."
        )
    cause = shorten(str(error), _MAX_ERROR_LENGTH).rstrip(".")
    return UserError(
        f"Cannot load model.pretrained={source}: {type(error).__name__}: {cause}. {advice}"
    )


def _call_from_pretrained(class_path: str, source: str, arguments: Arguments) -> SavedNetwork:
    """Call `from_pretrained` with `arguments`, and keep only the weights that came from the files.

    If a weight is missing from the files, `from_pretrained` silently leaves it at its random
    starting values. To find such weights, an untrained network is built from the same seed. A
    weight that is equal in both networks was not loaded.
    """
    cls = NETWORKS.find(class_path)
    # Hugging Face's library prints to standard output, which is reserved for results.
    with torch.random.fork_rng(devices=[]), redirect_stdout(io.StringIO()):
        torch.default_generator.manual_seed(_COMPARISON_SEED)
        module = cls.from_pretrained(source, **arguments)
        settings = _saved_settings(module, class_path, source)
        torch.default_generator.manual_seed(_COMPARISON_SEED)
        untrained = dict(_construct(class_path, settings, arguments).named_parameters())
    random_starts = {name: tensor for name, tensor in untrained.items() if _is_random(tensor)}

    weights = {}
    for name, tensor in module.state_dict().items():
        if nn.parameter.is_lazy(tensor):
            continue
        is_unchanged = name in random_starts and torch.equal(tensor, random_starts[name])
        if not is_unchanged:
            weights[name] = tensor
    # Some tensors start at a constant, such as a batch norm's ones, so the test above always keeps
    # them. If it kept nothing else, then the files have supplied no weights at all.
    has_loaded_any = any(name in weights for name in random_starts)
    if random_starts and not has_loaded_any:
        weights = {}
    return SavedNetwork(settings, weights)


def _is_random(parameter: Tensor) -> bool:
    """Return whether an untrained parameter starts at random values, and not at one constant."""
    if nn.parameter.is_lazy(parameter) or parameter.numel() == 0:
        return False
    return bool(parameter.min() < parameter.max())


def _saved_settings(module: Any, class_path: str, source: str) -> Arguments:
    """Return the constructor arguments with which `from_pretrained` built `module`.

    They come from `module.get_config()` if that exists, or else from the `config.json` in `source`.
    Keys that the constructor does not accept are dropped.
    """
    if hasattr(module, "get_config"):
        settings = module.get_config()
    else:
        settings = _read_config_file(type(module), source)
    # Converting to JSON and back leaves only plain values, which a decoder can store.
    return json.loads(json.dumps(_accepted_arguments(class_path, settings)))


def _read_config_file(cls: type, source: str) -> Arguments:
    """Read the `config.json` that was saved with the weights, or return {} if there is none."""
    file = Path(source, "config.json")
    uses_hub = any(base.__module__.startswith("huggingface_hub") for base in cls.__mro__)
    try:
        if uses_hub and not Path(source).is_dir():
            from huggingface_hub import hf_hub_download

            file = Path(hf_hub_download(source, "config.json"))
        return dict(json.loads(file.read_bytes())) if file.is_file() else {}
    except json.JSONDecodeError as error:
        raise UserError(
            f"{file}, which has the settings of the pretrained weights, is not valid JSON: "
            f"{error}. Correct the file, or restore it from its source."
        ) from error
    except Exception as error:  # The hub's library has errors of many kinds.
        raise _loading_error(source, error) from error


def _refuse_untrusted_classes(cls: Any, settings: Arguments) -> None:
    """Raise a UserError if the saved settings refer to a class from an untrusted package.

    A saved setting can be the import path of a class, such as an activation, and braindecode
    imports that class. So a file from an unknown source could run any code. Only `torch.nn` and the
    packages of `cls` and its base classes are trusted.
    """
    packages = {base.__module__.partition(".")[0] for base in cls.__mro__} - {"builtins", "torch"}
    any_package = "|".join(re.escape(package) for package in ["torch.nn", *packages])
    # The last part must start with a capital letter, as the name of a class does.
    allowed_class = re.compile(rf"({any_package})(\.\w+)*\._?[A-Z]\w*")
    for name, parameter in signature(cls.__init__).parameters.items():
        value = settings.get(name)
        if (
            _expects_class(parameter)
            and isinstance(value, str)
            and not allowed_class.fullmatch(value)
        ):
            raise UserError(
                f"The settings that were saved with the pretrained weights set {name} to the class "
                f"'{value}'. Loading the weights would import and run that code, so they were not "
                "loaded. Use weights whose settings refer only to classes from torch.nn or from "
                "the network's own library."
            )


def _expects_class(parameter: Parameter) -> bool:
    """Return whether a constructor's parameter expects a class, as in `activation=nn.ELU`.

    This is true if the default is a class, or if the annotation is `type` or `type[...]`.
    """
    if isinstance(parameter.default, type) and parameter.default is not parameter.empty:
        return True
    return re.search(r"\b[tT]ype\[|'type'|^type$", str(parameter.annotation)) is not None


def _construct(class_path: str, settings: Arguments, arguments: Arguments) -> nn.Module:
    """Build an untrained module of the class at the import path `class_path`.

    The constructor receives the saved `settings` and the `arguments`. If a key is in both, the
    value in `arguments` is used.
    """
    cls = NETWORKS.find(class_path)
    _refuse_untrusted_classes(cls, settings)
    try:
        if hasattr(cls, "from_config") and hasattr(cls, "get_config"):
            return cls.from_config(settings | arguments)  # This turns saved names into classes.
        return cls(**(settings | arguments))
    except Exception as error:
        raise UserError(
            f"Cannot build the pretrained {class_path} for this data: {type(error).__name__}: "
            f"{error}"
        ) from error


def _accepted_arguments(class_path: str, arguments: Arguments) -> Arguments:
    """Keep only the arguments that the constructor of the class at `class_path` accepts."""
    return {
        key: value for key, value in arguments.items() if NETWORKS.has_argument(class_path, key)
    }


def _without_data_settings(settings: Arguments) -> Arguments:
    """Remove the settings that describe the training data, such as `n_chans` and `sfreq`."""
    return {key: value for key, value in settings.items() if key not in _DATA_SETTINGS}


def _head_tensor_names(module: nn.Module, with_one_more_class: nn.Module) -> set[str]:
    """Return the names of the tensors that belong to the module's classification head.

    `with_one_more_class` is the same network, built for one more class. A tensor belongs to the
    head if its shape differs between the two networks, or if it is in braindecode's `final_layer`.
    """
    larger = with_one_more_class.state_dict()
    names = set()
    for name, tensor in module.state_dict().items():
        grows_with_classes = name in larger and larger[name].shape != tensor.shape
        if grows_with_classes or name.startswith(_BRAINDECODE_HEAD):
            names.add(name)
    return names


def _copy_weights(saved: SavedNetwork, module: nn.Module, head: set[str]) -> set[str]:
    """Copy the saved tensors into the module, and return the names of the copied tensors.

    A tensor is copied only if the module has a tensor of the same name and shape, and the name is
    not in `head`.
    """
    matching = {}
    for name, tensor in module.state_dict().items():
        if name not in head and name in saved.weights and saved.weights[name].shape == tensor.shape:
            matching[name] = saved.weights[name]
    module.load_state_dict(matching, strict=False)
    return set(matching)


def _notes_for_user(
    source: str, saved: SavedNetwork, data_info: dict[str, Any], not_loaded: list[str]
) -> list[str]:
    """Return the warnings that the user should see about pretrained weights.

    One warning always says that the weights' training data is unknown. Others report tensors that
    were not loaded, and a sampling rate or channels that differ from the run's data.

    Args:
        source: Where the weights came from.
        saved: The saved settings and weights.
        data_info: The sizes and channels of the run's data.
        not_loaded: The names of the parameters that got no saved values, except those of the final
            classification layer.
    """
    notes = [
        f"mi-lightning does not know which data the weights in {source} were trained on, so "
        "overlap with the test data is unchecked. Check yourself that the weights were not trained "
        "on your test data, because the scores would then be too high."
    ]
    if not_loaded:
        notes.append(
            f"Besides the final classification layer, {len(not_loaded)} of the network's tensors "
            "start at random values, because the saved weights lack them or have another shape: "
            f"{format_list(not_loaded, 4)}. These tensors are learned from your data alone. This "
            "is expected if your channels or trial length differ from the pretrained network's."
        )
    saved_rate = saved.settings.get("sfreq")
    if saved_rate and "sfreq" in data_info and saved_rate != data_info["sfreq"]:
        notes.append(
            f"The pretrained weights were saved for a sampling rate of {saved_rate:g} Hz, but the "
            f"data is sampled at {data_info['sfreq']:g} Hz. Set data.resample={saved_rate:g}, so "
            "that the rates match."
        )
    saved_channels = _channel_names(saved.settings)
    data_channels = _channel_names(data_info)
    if saved_channels and data_channels and not same_channels(saved_channels, data_channels):
        notes.append(
            f"The pretrained weights were saved for other channels: {format_list(saved_channels)}. "
            "Set data.channels to this list. No change is needed if the network identifies "
            "channels by their names or scalp positions."
        )
    return notes


def _channel_names(arguments: Arguments) -> list[str]:
    """Return the channels' names from `ch_names` or else `chs_info`, or [] if both are missing."""
    if arguments.get("ch_names"):
        return arguments["ch_names"]
    return [channel.get("ch_name", "") for channel in arguments.get("chs_info") or []]
