"""A user's own torch module, or another library's, as a `Network`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from mi_lightning.config.registry import NETWORKS, PRETRAINED
from mi_lightning.data.montage import channel_info
from mi_lightning.errors import UserError, listing, suggestion
from mi_lightning.models.network import Network


class Foreign(Network):
    """Runs the module whole, and takes the input of `feature_layer` on the way as the features."""

    def __init__(self, module: nn.Module, feature_layer: str | None, n_features: int) -> None:
        super().__init__()
        self.module, self.feature_layer, self.n_features = module, feature_layer, n_features
        self.keywords: dict[str, Any] = {}  # what the module's `forward` takes besides the trials
        # The hook stays for good, because `torch.compile` cannot follow the adding of one.
        self._caught: list[Tensor] | None = None
        if feature_layer is not None:
            layer = module.get_submodule(feature_layer)
            layer.register_forward_pre_hook(self._catch_features, with_kwargs=True)

    def _catch_features(self, layer: nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        inputs = (*args, *kwargs.values())
        if self._caught is not None and inputs and isinstance(inputs[0], Tensor):
            self._caught.append(inputs[0])

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x, **self.keywords)

    def features_and_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        caught: list[Tensor] = []
        self._caught = caught
        try:
            logits = self(x)
        finally:
            self._caught = None
        return caught[-1].flatten(1), logits

    def features(self, x: Tensor) -> Tensor:
        return self.features_and_logits(x)[0]

    def head(self, z: Tensor) -> Tensor:  # type: ignore[override]
        raise UserError("A module given by its import path runs whole: use features_and_logits.")

    def attention_parameters(self) -> list[nn.Parameter]:
        layers = [layer for layer in self.modules() if isinstance(layer, nn.MultiheadAttention)]
        return super().attention_parameters() + [p for layer in layers for p in layer.parameters()]


class _OwnNetwork(Foreign):
    """A subclass of `Network`, whose optional members count as a built-in one's do."""

    module: Network

    def features_and_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.feature_layer is None:
            return self.module.features_and_logits(x)
        return super().features_and_logits(x)

    def head(self, z: Tensor) -> Tensor:  # type: ignore[override]
        return self.module.head(z)

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        return self.module.own_losses(z, target)

    def constrain(self) -> None:
        self.module.constrain()

    def attention_parameters(self) -> list[nn.Parameter]:
        if type(self.module).attention_parameters is Network.attention_parameters:
            return super().attention_parameters()
        return self.module.attention_parameters()

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        return self.module.attention_maps(x)

    @property
    def cam_layer(self) -> nn.Module | None:
        return self.module.cam_layer


def channel_arguments(path: str, ch_names: Sequence[str] | None, n_chans: int) -> dict[str, Any]:
    """Those of `ch_names` and `chs_info` that the class at this import path takes."""
    if ch_names is None:
        return {}
    if len(ch_names) != n_chans:
        raise UserError(f"ch_names lists {len(ch_names)} channels, but n_chans is {n_chans}.")
    arguments: dict[str, Any] = {}
    if NETWORKS.names_argument(path, "ch_names"):
        arguments["ch_names"] = list(ch_names)
    if NETWORKS.names_argument(path, "chs_info"):
        arguments["chs_info"] = channel_info(ch_names)
    return arguments


def build(path: str, arguments: dict[str, Any], signal: dict[str, Any]) -> Foreign:
    """Build the class at an import path, and wrap it.

    Args:
        path: The class's import path.
        arguments: Its keys in the config.
        signal: The sizes of the data, and the result of `channel_arguments`.
    """
    arguments = dict(arguments)
    if arguments.get(PRETRAINED) is None and not NETWORKS.names_argument(path, PRETRAINED):
        arguments.pop(PRETRAINED, None)
    NETWORKS.check_keys(path, arguments, "model")
    feature_layer = arguments.pop("feature_layer", None)
    own_info = arguments.pop("chs_info", None)
    if own_info is not None:
        signal = signal | {"chs_info": own_info}
    return adapt(NETWORKS.build(path, arguments, **signal), path, signal, feature_layer)


def adapt(module: nn.Module, path: str, signal: dict[str, Any], feature_layer: Any) -> Foreign:
    inputs = _probe(path, module, signal)
    if isinstance(module, Network) and feature_layer is None:
        if type(module).forward is Network.forward:
            x = torch.zeros(_PROBE_BATCH, signal["n_chans"], signal["n_times"])
            with torch.no_grad(), _evaluating(module):
                features = module.features_and_logits(x)[0]
            if features.ndim == 2:
                return _OwnNetwork(module, None, features.shape[1])
        feature_layer = "head" if "head" in inputs else None
    if feature_layer is None:
        weighted = [name for name in inputs if _has_weights(module.get_submodule(name))]
        if not weighted:
            raise UserError(f"{path} calls no layer that has weights, so it cannot be trained.")
        feature_layer = weighted[-1]
    elif (feature_layer := str(feature_layer)) not in inputs:
        raise UserError(
            f"model.feature_layer: {path} calls no layer '{feature_layer}'. "
            + suggestion(feature_layer, filter(None, inputs))
        )
    features = inputs[feature_layer]
    if features.ndim < 2 or len(features) != _PROBE_BATCH:
        raise UserError(
            f"The input of layer '{feature_layer}' in {path} is not one row for each trial. "
            "Name another layer with model.feature_layer=..."
        )
    kind = _OwnNetwork if isinstance(module, Network) else Foreign
    network = kind(module, feature_layer, features[0].numel())
    network.keywords = _forward_keywords(module, signal)
    return network


def _forward_keywords(module: nn.Module, signal: dict[str, Any]) -> dict[str, Any]:
    """The channels' names, for a module that takes them in every call, as LaBraM does."""
    if "ch_names" not in signature(module.forward).parameters:
        return {}
    names = signal.get("ch_names") or [entry["ch_name"] for entry in signal.get("chs_info") or ()]
    return {"ch_names": names} if names else {}


_PROBE_BATCH = 7  # unlike any usual number of classes


def _probe(path: str, module: nn.Module, signal: dict[str, Any]) -> dict[str, Tensor]:
    """Check the module's output on a batch, which also sizes its lazy layers."""
    shape = _PROBE_BATCH, signal["n_chans"], signal["n_times"]
    names = list(dict(module.named_modules()))
    inputs: dict[str, Tensor] = {}
    try:
        with torch.no_grad(), _evaluating(module), _inputs_of(module, names) as inputs:
            output = module(torch.randn(shape), **_forward_keywords(module, signal))
    except Exception as error:
        hint = ""
        if isinstance(module, Network) and "head" in inputs:
            hint = (
                f". `features` gave {tuple(inputs['head'].shape)}; `head` takes (batch, feature)."
            )
        raise UserError(
            f"{path} fails on a (batch, channel, time) input of shape {shape}: {error}{hint}"
        ) from error
    expected = _PROBE_BATCH, signal["n_outputs"]
    got = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
    if got != expected:
        raise UserError(
            f"{path} must return logits of shape (batch, class), here {expected}, but gave {got}. "
            "Its constructor can take the number of classes as n_outputs."
        )
    unplaced = _channels_without_position(signal)
    if unplaced and output.isnan().any():
        raise UserError(
            f"{path} gives NaN, probably because it needs the position of every channel. The "
            f"positions of {listing(unplaced)} are unknown. Give them 10-20 names, or leave them "
            "out with data.channels."
        )
    return inputs


def _channels_without_position(signal: dict[str, Any]) -> list[str]:
    described = [entry for entry in signal.get("chs_info") or () if isinstance(entry, dict)]
    return [entry["ch_name"] for entry in described if np.isnan(entry.get("loc", [0])[0])]


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    yield
    for layer, training in modes.items():
        layer.training = training


def _has_weights(layer: nn.Module) -> bool:
    return is_parametrized(layer) or any(True for _ in layer.parameters(recurse=False))


@contextmanager
def _inputs_of(module: nn.Module, names: list[str]) -> Iterator[dict[str, Tensor]]:
    """Each named layer's last input, in the order of those calls."""
    inputs: dict[str, Tensor] = {}
    layers = {module.get_submodule(name): name for name in names if "parametrizations" not in name}

    def keep(layer: nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        for value in (*args, *kwargs.values())[:1]:
            if isinstance(value, Tensor):
                inputs.pop(layers[layer], None)
                inputs[layers[layer]] = value

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(keep, with_kwargs=True))
        yield inputs
