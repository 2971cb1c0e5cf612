"""This module wraps a user's torch module, so that training can get its features and its logits.

Training needs features as well as logits, but a plain module returns only logits. So the module is
first run on a random batch, to check its output and to see which layers it calls. The input of one
of these layers then serves as the features.
"""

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
from mi_lightning.errors import UserError, format_list, suggestion
from mi_lightning.models.network import Network

# The test batch has an unusual size, so that its axis is not mistaken for the axis of classes.
_TEST_BATCH_SIZE = 7


class WrappedModule(Network):
    """Wraps any torch module as a `Network`, and uses one layer's input as the feature vector.

    Args:
        module: A module that maps trials (batch, channel, time) to logits (batch, class).
        feature_layer: The name of the layer whose input is the features. It is None only for a
            subclass that gets the features in another way.
        n_features: The number of values in that input, for one trial.

    Attributes:
        forward_kwargs: The keyword arguments that the module's `forward` gets besides the trials.
    """

    def __init__(self, module: nn.Module, feature_layer: str | None, n_features: int) -> None:
        super().__init__()
        self.module = module
        self.feature_layer = feature_layer
        self.n_features = n_features
        self.forward_kwargs: dict[str, Any] = {}
        self._captured: list[Tensor] | None = None  # a list only during `features_and_logits`
        if feature_layer is not None:
            # The hook is never removed, because torch.compile cannot trace the adding of a hook.
            layer = module.get_submodule(feature_layer)
            layer.register_forward_pre_hook(self._capture_features, with_kwargs=True)

    def _capture_features(self, layer: nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        """Record the feature layer's input, but only while `features_and_logits` is running.

        torch calls this hook before each call of that layer. Only the first argument is recorded.
        """
        inputs = (*args, *kwargs.values())
        if self._captured is not None and inputs and isinstance(inputs[0], Tensor):
            self._captured.append(inputs[0])

    def forward(self, x: Tensor) -> Tensor:
        """Return the module's logits (batch, class) for trials (batch, channel, time)."""
        return self.module(x, **self.forward_kwargs)

    def features_and_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Run the module, and return the features (batch, feature) and logits (batch, class).

        The features are the flattened input of the layer `feature_layer`. If the module calls that
        layer several times, the input of the last call is used.
        """
        captured: list[Tensor] = []
        self._captured = captured  # A hook on `feature_layer` appends each input to this list.
        try:
            logits = self(x)
        finally:
            self._captured = None
        return captured[-1].flatten(1), logits

    def features(self, x: Tensor) -> Tensor:
        """Run the whole module, and return only the features (batch, feature)."""
        features, _ = self.features_and_logits(x)
        return features

    def head(self, z: Tensor) -> Tensor:  # type: ignore[override]
        """Raise a UserError, because a plain torch module has no head that can be called alone."""
        raise UserError(
            "This network's class is not a subclass of mi-lightning's Network, so its head (the "
            "layers that turn features into logits) cannot be called alone. To get the logits of "
            "the trials x, call network.features_and_logits(x)."
        )

    def attention_parameters(self) -> list[nn.Parameter]:
        """Return the parameters of the attention layers, including `nn.MultiheadAttention`."""
        parameters = super().attention_parameters()
        for layer in self.modules():
            if isinstance(layer, nn.MultiheadAttention):
                parameters.extend(layer.parameters())
        return parameters


class _WrappedNetworkSubclass(WrappedModule):
    """Wraps a user's subclass of `Network`, so that any layer's input can serve as the features.

    Unlike a plain torch module, such a class may have its own `head`, extra losses and attention
    maps. The wrapper passes those calls on to it.
    """

    module: Network

    def features_and_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features (batch, feature) and the logits (batch, class) of the trials `x`.

        If `feature_layer` is None, the user's network computes the features. Otherwise the features
        are the input of that layer.
        """
        if self.feature_layer is None:
            return self.module.features_and_logits(x)
        return super().features_and_logits(x)

    def head(self, z: Tensor) -> Tensor:  # type: ignore[override]
        """Turn features `z` into logits (batch, class), with the last layers of the network."""
        return self.module.head(z)

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Return the extra terms that the user's network adds to the training loss, by name."""
        return self.module.own_losses(z, target)

    def constrain(self) -> None:
        """Let the user's network limit the size of its weights, after each optimiser step."""
        self.module.constrain()

    def attention_parameters(self) -> list[nn.Parameter]:
        """Return the parameters of the attention layers in the user's network.

        If the user's Python class overrides `attention_parameters`, that method is called.
        Otherwise the network is searched for attention layers.
        """
        if type(self.module).attention_parameters is Network.attention_parameters:
            return super().attention_parameters()
        return self.module.attention_parameters()

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        """Return the attention weights of the user's network."""
        return self.module.attention_maps(x)

    @property
    def cam_layer(self) -> nn.Module | None:
        """The layer of the user's network from which `explain` makes a Grad-CAM map, or None."""
        return self.module.cam_layer


def channel_arguments(
    class_path: str, ch_names: Sequence[str] | None, n_chans: int
) -> dict[str, Any]:
    """Return the constructor arguments that describe the channels to a user's Python class.

    Args:
        class_path: The import path of the class.
        ch_names: The channels' names, or None if they are unknown.
        n_chans: The number of channels.

    Returns:
        A dict with `ch_names`, `chs_info`, both or neither, depending on which of them the
        constructor accepts. `chs_info` lists each channel's name and position, in the form that MNE
        and braindecode use.

    Raises:
        UserError: If the number of names is not `n_chans`.
    """
    if ch_names is None:
        return {}
    if len(ch_names) != n_chans:
        raise UserError(
            f"ch_names lists {len(ch_names)} channels, but n_chans is {n_chans}. "
            "Give one name for each channel."
        )
    arguments: dict[str, Any] = {}
    if NETWORKS.has_argument(class_path, "ch_names"):
        arguments["ch_names"] = list(ch_names)
    if NETWORKS.has_argument(class_path, "chs_info"):
        arguments["chs_info"] = channel_info(ch_names)
    return arguments


def build_user_network(
    class_path: str, arguments: dict[str, Any], data_info: dict[str, Any]
) -> WrappedModule:
    """Build a torch module from the user's own class, and wrap it as a `Network`.

    Args:
        class_path: The import path of the module's class.
        arguments: The module's settings from the config.
        data_info: The data's `n_chans`, `n_times`, `n_outputs` and `sfreq`, and the channels'
            `ch_names` or `chs_info` if the constructor accepts them.
    """
    arguments = dict(arguments)
    # `pretrained=null` only says to load no weights. Drop it, unless the constructor takes it.
    if arguments.get(PRETRAINED) is None and not NETWORKS.has_argument(class_path, PRETRAINED):
        arguments.pop(PRETRAINED, None)
    NETWORKS.check_keys(class_path, arguments, "model")
    feature_layer = arguments.pop("feature_layer", None)
    configured_chs_info = arguments.pop("chs_info", None)
    if configured_chs_info is not None:
        data_info = data_info | {"chs_info": configured_chs_info}
    return wrap_as_network(
        NETWORKS.build(class_path, arguments, **data_info), class_path, data_info, feature_layer
    )


def wrap_as_network(
    module: nn.Module, module_name: str, data_info: dict[str, Any], feature_layer: Any
) -> WrappedModule:
    """Check a torch module on a random batch, and wrap it so that it gives features and logits.

    The module may be a plain torch module, or a subclass of mi-lightning's `Network`. Both kinds
    are wrapped, because for both the user may choose the layer that gives the features.

    Args:
        module: A module that should map trials (batch, channel, time) to logits (batch, class).
        module_name: The module's name in error messages, usually the import path of its class.
        data_info: The data's `n_chans`, `n_times` and `n_outputs`, and its channels if known.
        feature_layer: The name of the layer whose input is the features. With None, a `Network`
            supplies its own features, and any other module uses its last layer with weights.

    Raises:
        UserError: If the module fails, returns a wrong shape, or has no usable feature layer.
    """
    layer_inputs = _run_test_batch(module_name, module, data_info)
    if isinstance(module, Network) and feature_layer is None:
        n_features = _count_own_features(module, data_info)
        if n_features is not None:
            return _WrappedNetworkSubclass(module, feature_layer=None, n_features=n_features)
        if "head" in layer_inputs:
            feature_layer = "head"

    if feature_layer is None:
        feature_layer = _last_layer_with_weights(module, module_name, layer_inputs)
    feature_layer = str(feature_layer)  # A config gives a name such as "3" as a number.
    if feature_layer not in layer_inputs:
        layer_names = [name for name in layer_inputs if name]
        raise UserError(
            f"model.feature_layer is '{feature_layer}', but {module_name} calls no layer of that "
            "name. " + suggestion(feature_layer, layer_names)
        )
    features = layer_inputs[feature_layer]
    if features.ndim < 2 or len(features) != _TEST_BATCH_SIZE:
        raise UserError(
            f"The input of layer '{feature_layer}' in {module_name} does not have one row for "
            "each trial, so that input cannot be used as the features. Set model.feature_layer to "
            "a layer whose input has the shape (batch, ...)."
        )
    wrapper_class = _WrappedNetworkSubclass if isinstance(module, Network) else WrappedModule
    wrapped = wrapper_class(module, feature_layer, n_features=features[0].numel())
    wrapped.forward_kwargs = _forward_keywords(module, data_info)  # such as the channels' names
    return wrapped


def _count_own_features(network: Network, data_info: dict[str, Any]) -> int | None:
    """Return how many features the network's `features` method computes for one trial.

    Return None if that method cannot be used. This happens if the class overrides `forward`, or if
    the features do not have the shape (batch, feature).
    """
    if type(network).forward is not Network.forward:
        return None
    x = torch.zeros(_TEST_BATCH_SIZE, data_info["n_chans"], data_info["n_times"])
    with torch.no_grad(), _eval_mode(network):
        features = network.features_and_logits(x)[0]
    return features.shape[1] if features.ndim == 2 else None


def _last_layer_with_weights(
    module: nn.Module, module_name: str, layer_inputs: dict[str, Tensor]
) -> str:
    """Return the name of the last called layer that has weights. Sublayers' weights do not count.

    The keys of `layer_inputs` are the layers' names, in the order in which they were called.
    `module_name` is only for the error message.
    """
    for name in reversed(layer_inputs):
        layer = module.get_submodule(name)
        if is_parametrized(layer) or list(layer.parameters(recurse=False)):
            return name
    raise UserError(
        f"{module_name} calls no layer that has weights, so there is nothing to train. Make its "
        "forward method call a layer with weights, such as nn.Linear."
    )


def _forward_keywords(module: nn.Module, data_info: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments that the module's `forward` needs besides the trials.

    Some networks, such as LaBraM, accept the channel names in `forward`. For these, the result is
    like {"ch_names": ["C3", "C4"]}. It is {} for other networks, or if the names are unknown.
    """
    if "ch_names" not in signature(module.forward).parameters:
        return {}
    names = data_info.get("ch_names")
    if not names:
        names = [channel["ch_name"] for channel in data_info.get("chs_info") or ()]
    return {"ch_names": names} if names else {}


def _run_test_batch(
    module_name: str, module: nn.Module, data_info: dict[str, Any]
) -> dict[str, Tensor]:
    """Run the module once on random trials, and check its output.

    This call also creates the weights of lazy layers, such as `nn.LazyLinear`.

    Returns:
        The input of each layer that was called, by the layer's name, in the order of the calls.
    """
    shape = _TEST_BATCH_SIZE, data_info["n_chans"], data_info["n_times"]
    layer_inputs: dict[str, Tensor] = {}
    try:
        with torch.no_grad(), _eval_mode(module), _record_layer_inputs(module) as layer_inputs:
            output = module(torch.randn(shape), **_forward_keywords(module, data_info))
    except Exception as error:
        message = f"{module_name} fails on a (batch, channel, time) input of shape {shape}: {error}"
        if isinstance(module, Network) and "head" in layer_inputs:
            feature_shape = tuple(layer_inputs["head"].shape)
            message += (
                f". The method `features` returned the shape {feature_shape}. It must return "
                "(batch, feature), and `head` must accept that shape."
            )
        raise UserError(message) from error
    _check_logits(module_name, output, data_info)
    return layer_inputs


def _check_logits(module_name: str, output: Any, data_info: dict[str, Any]) -> None:
    """Raise a UserError if the module's output for the random test batch is not usable.

    The output must have the shape (batch, class). NaN is an error only if a channel's position is
    unknown, because that is then the probable cause.
    """
    expected = _TEST_BATCH_SIZE, data_info["n_outputs"]
    found = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
    if found != expected:
        raise UserError(
            f"{module_name} must return logits of shape (batch, class), here {expected}, but gave "
            f"{found}. Make the module return one row for each trial and one column for each "
            "class. To receive the number of classes, add an argument n_outputs to its constructor."
        )
    without_position = _channels_without_position(data_info)
    if without_position and output.isnan().any():
        raise UserError(
            f"{module_name} returns NaN, probably because it needs the position of every channel. "
            f"The positions of {format_list(without_position)} are unknown. Rename these channels "
            "with names from the 10-20 system, or list only the other channels in data.channels."
        )


def _channels_without_position(data_info: dict[str, Any]) -> list[str]:
    """Return the names of the channels whose position in `chs_info` is NaN."""
    names = []
    for channel in data_info.get("chs_info") or ():
        if isinstance(channel, dict) and "loc" in channel and np.isnan(channel["loc"][0]):
            names.append(channel["ch_name"])
    return names


@contextmanager
def _eval_mode(module: nn.Module) -> Iterator[None]:
    """Put the module in eval mode inside a `with` block, and then restore each layer's mode."""
    was_training = {layer: layer.training for layer in module.modules()}
    module.eval()
    yield
    for layer, training in was_training.items():
        layer.training = training


@contextmanager
def _record_layer_inputs(module: nn.Module) -> Iterator[dict[str, Tensor]]:
    """Yield a dict that collects each layer's latest input by name, in the order of the calls."""
    layer_inputs: dict[str, Tensor] = {}
    # A parametrization is a module too, but its input is a weight and not the signal.
    names = {
        layer: name for name, layer in module.named_modules() if "parametrizations" not in name
    }

    def record_input(layer: nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        inputs = (*args, *kwargs.values())
        if inputs and isinstance(inputs[0], Tensor):
            layer_inputs.pop(names[layer], None)  # A layer that is called again moves to the end.
            layer_inputs[names[layer]] = inputs[0]

    with ExitStack() as hooks:
        for layer in names:
            hooks.enter_context(layer.register_forward_pre_hook(record_input, with_kwargs=True))
        yield layer_inputs
