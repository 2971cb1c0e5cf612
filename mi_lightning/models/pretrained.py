"""Starts a network from the weights that its class's `from_pretrained` loads.

The saved network is loaded as it is, once in each process. A new network is then built for the
run's own channels, trial length and classes. It takes every saved weight that fits, except those
of the head. A decoder stores the saved settings, so it opens without the original files.
"""

import hashlib
import io
import json
import re
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from inspect import signature
from pathlib import Path
from textwrap import shorten
from typing import Any

import torch
from torch import Tensor, nn

from mi_lightning.config.registry import LOADED, NETWORKS, PRETRAINED, Arguments
from mi_lightning.data.names import same_channels
from mi_lightning.errors import UserError, listing
from mi_lightning.models.adapters import Foreign, adapt

# These saved settings describe the data that the weights were trained on, and not the network.
_ABOUT_THE_DATA = (
    *("n_chans", "n_times", "n_outputs", "sfreq"),
    *("ch_names", "chs_info", "input_window_seconds"),
)
_BRAINDECODE_HEAD = "final_layer."
_UNUSED_SEED = 2**40 + 1  # nobody is likely to have saved an untrained network from this seed


@dataclass(frozen=True)
class SavedNetwork:
    """What `from_pretrained` gave."""

    settings: Arguments  # the constructor's arguments, as plain values
    weights: dict[str, Tensor]  # only those that came from the files


_saved_networks: dict[str, SavedNetwork] = {}


def build(path: str, arguments: Arguments, signal: dict[str, Any]) -> tuple[Foreign, Arguments]:
    """Build a network for this signal, with pretrained weights and a new head.

    Args:
        path: The class's import path.
        arguments: Its keys in the config. If they come from a decoder or a checkpoint, they hold
            the saved settings, and no weights are loaded: that file has its own.
        signal: The sizes of the data, and its channels if the class takes them.

    Returns:
        The network, and the arguments to add so that it can be built again without the files.
    """
    arguments = NETWORKS.complete(path, arguments, "model")
    source, loaded = arguments.pop(PRETRAINED), arguments.pop(LOADED, None)
    feature_layer = arguments.pop("feature_layer", None)
    saved = None if loaded else _load(path, source, signal)
    settings = _architecture(saved.settings) if saved else loaded["settings"]

    def construct(n_outputs: int) -> Foreign:
        sizes = signal | {"n_outputs": n_outputs}
        module = _construct(path, settings, _accepted(path, sizes) | arguments)
        return adapt(module, path, sizes, feature_layer)

    network = construct(signal["n_outputs"])
    if saved:
        with torch.random.fork_rng(devices=[]):
            head = _head(network.module, construct(signal["n_outputs"] + 1).module)
        copied = _copy_weights(saved, network.module, head)
        parameters = [name for name, _ in network.module.named_parameters()]
        if copied.isdisjoint(parameters):
            raise UserError(
                f"None of the weights in {source} fits {path}. Check that they were saved from "
                "this class, and that your own model keys do not change its size."
            )
        new = [name for name in parameters if name not in copied]
        loaded = {"settings": settings, "new": new}
        network.notes = _notes(source, saved, signal, [name for name in new if name not in head])
    body = [name for name, _ in network.module.named_parameters() if name not in loaded["new"]]
    network.body = [f"module.{name}" for name in body]
    return network, {LOADED: loaded}


def folder_digest(source: str) -> str | None:
    """A digest of the files in a folder of weights. It is None for the name of a hub model."""
    if not Path(source).is_dir():
        return None
    return _digest_of_files(_files(source))


def _files(source: str) -> tuple[tuple[Path, int, int], ...]:
    """Each file in the folder, with its size and time, which change when it is saved again."""
    folder = Path(source)
    files = sorted(filter(Path.is_file, folder.iterdir())) if folder.is_dir() else []
    return tuple((file, file.stat().st_size, file.stat().st_mtime_ns) for file in files)


@cache
def _digest_of_files(files: tuple[tuple[Path, int, int], ...]) -> str:
    digest = hashlib.sha256()
    for file, _, _ in files:
        with file.open("rb") as opened:
            digest.update(file.name.encode() + hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()


def _load(path: str, source: str, signal: dict[str, Any]) -> SavedNetwork:
    """Call `from_pretrained`, unless this process has already loaded these files."""
    cls, sizes = NETWORKS.find(path), _accepted(path, signal)
    # braindecode saves all its settings, and refuses to load into a network of another size.
    # Some published files leave the sizes out, though, and other classes always need them.
    attempts = [{}, sizes] if hasattr(cls, "get_config") else [sizes]
    keys = [repr((id(cls), source, _files(source), given)) for given in attempts]
    for key in keys:
        if key in _saved_networks:
            return _saved_networks[key]
    _refuse_foreign_classes(cls, _config_file(cls, source))
    errors = []
    for key, given in zip(keys, attempts, strict=True):
        try:
            _saved_networks[key] = _call_from_pretrained(path, source, given)
            return _saved_networks[key]
        except Exception as error:  # a library can fail in any way
            errors.append(error)
    raise _cannot_load(source, errors[0]) from errors[0]


def _cannot_load(source: str, error: Exception) -> UserError:
    advice = "Check that the folder holds what this class's save_pretrained writes."
    if not Path(source).is_dir():
        advice = (
            "There is no folder of that name, so it was taken for a model on a hub. Check the "
            "name and the network connection, or download the model and name its folder."
        )
    cause = shorten(str(error), 300).rstrip(".")
    return UserError(
        f"Cannot load model.pretrained={source}: {type(error).__name__}: {cause}. {advice}"
    )


def _call_from_pretrained(path: str, source: str, given: Arguments) -> SavedNetwork:
    cls = NETWORKS.find(path)
    # The hub's library prints to standard output, which is for results.
    with torch.random.fork_rng(devices=[]), redirect_stdout(io.StringIO()):
        torch.default_generator.manual_seed(_UNUSED_SEED)
        module = cls.from_pretrained(source, **given)
        settings = _settings_of(module, path, source)
        torch.default_generator.manual_seed(_UNUSED_SEED)
        untrained = dict(_construct(path, settings, given).named_parameters())
    # `from_pretrained` says nothing about a weight that its files lack. Such a weight still has
    # the random values that this seed gave it.
    weights = {
        name: tensor
        for name, tensor in module.state_dict().items()
        if not nn.parameter.is_lazy(tensor) and not _is_same_draw(tensor, untrained.get(name))
    }
    drawn = [name for name, tensor in untrained.items() if _is_same_draw(tensor, tensor)]
    if drawn and weights.keys().isdisjoint(drawn):
        weights = {}  # what is left are constants, such as the ones and zeros of a batch norm
    return SavedNetwork(settings, weights)


def _is_same_draw(tensor: Tensor, untrained: Tensor | None) -> bool:
    """Whether two tensors hold the same random values. Constant ones do not count."""
    if untrained is None or nn.parameter.is_lazy(untrained) or not tensor.numel():
        return False
    return torch.equal(tensor, untrained) and bool(tensor.min() < tensor.max())


def _settings_of(module: Any, path: str, source: str) -> Arguments:
    """The arguments that `from_pretrained` built the module with, as far as they are known."""
    if hasattr(module, "get_config"):
        settings = module.get_config()
    else:
        settings = _config_file(type(module), source)
    return json.loads(json.dumps(_accepted(path, settings)))


def _config_file(cls: type, source: str) -> Arguments:
    """The contents of the `config.json` beside the weights. It is empty if there is none."""
    file = Path(source, "config.json")
    uses_hub = any(base.__module__.startswith("huggingface_hub") for base in cls.__mro__)
    try:
        if uses_hub and not Path(source).is_dir():
            from huggingface_hub import hf_hub_download

            file = Path(hf_hub_download(source, "config.json"))
        return dict(json.loads(file.read_bytes())) if file.is_file() else {}
    except Exception as error:  # the hub's library has errors of many kinds
        raise _cannot_load(source, error) from error


def _refuse_foreign_classes(cls: Any, settings: Arguments) -> None:
    """braindecode imports the classes that saved settings name, such as an activation.

    Allow only torch's layers and the library's own, so that someone's file cannot run their code.
    """
    packages = {base.__module__.partition(".")[0] for base in cls.__mro__} - {"builtins", "torch"}
    homes = "|".join(map(re.escape, ["torch.nn", *packages]))
    allowed = re.compile(rf"({homes})(\.\w+)*\._?[A-Z]\w*")
    for name, parameter in signature(cls.__init__).parameters.items():
        value = settings.get(name)
        takes_class = (
            isinstance(parameter.default, type) and parameter.default is not parameter.empty
        )
        takes_class |= bool(re.search(r"\b[tT]ype\[|'type'|^type$", str(parameter.annotation)))
        if takes_class and isinstance(value, str) and not allowed.fullmatch(value):
            raise UserError(
                f"The settings that were saved with these weights name the class '{value}' as "
                f"{name}. Loading them would import and run that code, so they are refused."
            )


def _construct(path: str, settings: Arguments, arguments: Arguments) -> nn.Module:
    """Build the class from its saved `settings`. The `arguments` take precedence."""
    cls = NETWORKS.find(path)
    _refuse_foreign_classes(cls, settings)
    try:
        if hasattr(cls, "from_config") and hasattr(cls, "get_config"):
            return cls.from_config(settings | arguments)  # it turns saved names into classes
        return cls(**settings | arguments)
    except Exception as error:
        raise UserError(
            f"Cannot build the pretrained {path} for this data: {type(error).__name__}: {error}"
        ) from error


def _accepted(path: str, arguments: Arguments) -> Arguments:
    return {key: value for key, value in arguments.items() if NETWORKS.names_argument(path, key)}


def _architecture(settings: Arguments) -> Arguments:
    return {key: value for key, value in settings.items() if key not in _ABOUT_THE_DATA}


def _head(module: nn.Module, with_one_more_class: nn.Module) -> set[str]:
    """The names of the head's tensors: braindecode's last block, and any that grow with classes."""
    wider = with_one_more_class.state_dict()
    return {
        name
        for name, tensor in module.state_dict().items()
        if name.startswith(_BRAINDECODE_HEAD)
        or (name in wider and wider[name].shape != tensor.shape)
    }


def _copy_weights(saved: SavedNetwork, module: nn.Module, head: set[str]) -> set[str]:
    """Give the module every saved tensor that fits, outside its head. Returns their names."""
    fitting = {
        name: saved.weights[name]
        for name, tensor in module.state_dict().items()
        if name not in head and name in saved.weights and saved.weights[name].shape == tensor.shape
    }
    module.load_state_dict(fitting, strict=False)
    return set(fitting)


def _notes(source: str, saved: SavedNetwork, signal: dict[str, Any], new: list[str]) -> list[str]:
    """What the user should know about these weights. `new` names those that did not fit."""
    notes = [
        f"We cannot see what the weights in {source} were trained on, so overlap with the test "
        "data is unchecked. Check that their training data did not include your test data."
    ]
    if new:
        notes.append(
            f"Besides the head, {len(new)} of the network's tensors start at random, because the "
            f"saved ones are missing or have another size: {listing(new, 4)}."
        )
    rate = saved.settings.get("sfreq")
    if rate and "sfreq" in signal and rate != signal["sfreq"]:
        notes.append(
            f"The pretrained weights were saved for {rate:g} Hz, but the data has "
            f"{signal['sfreq']:g} Hz. Set data.resample={rate:g} to match them."
        )
    theirs, ours = _channel_names(saved.settings), _channel_names(signal)
    if theirs and ours and not same_channels(theirs, ours):
        notes.append(
            f"The pretrained weights were saved for other channels: {listing(theirs)}. Unless the "
            "network looks its channels up by name or position, list them in data.channels."
        )
    return notes


def _channel_names(arguments: Arguments) -> list[str]:
    described = arguments.get("chs_info") or []
    return arguments.get("ch_names") or [entry.get("ch_name", "") for entry in described]
