"""This package holds the models, and `create`, which builds a network by its name.

Each built-in network has a file of its own and subclasses `Network`; start with `eegnet.py`.
The networks are made of the layers in `layers/`, and `fast/` computes those layers faster.
`classical/` holds the models that are not networks. `adapters.py`, `pretrained.py` and
`estimator.py` bring in models that users or other libraries wrote.

Importing this package does not import torch.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import is_network, resolve_model
from mi_lightning.config.registry import NETWORKS, class_and_arguments
from mi_lightning.config.section import Count, Positive, Section, validate
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.models.network import Network

__all__ = ["create"]


class _DataSizes(Section):
    """Checks the data's sizes and sampling rate that are given to `create` to build a network."""

    n_chans: Count
    n_times: Count
    n_outputs: Count
    sfreq: Positive


def create(
    name: str,
    *,
    n_chans: int,
    n_times: int,
    n_outputs: int,
    sfreq: float,
    ch_names: Sequence[str] | None = None,
    **arguments: Any,
) -> "Network":
    """Build a network by its name.

    Args:
        name: A choice of `model`, such as "cltnet", or the import path of a torch module's class.
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        sfreq: The sampling rate in Hz.
        ch_names: The channels' names. They are needed only if the class's constructor has an
            argument `ch_names` or `chs_info`.
        **arguments: The network's own settings, which replace its defaults. For a class with a
            `from_pretrained` method, `pretrained` is the folder or the hub model whose weights are
            loaded.

    Returns:
        A network that maps trials (batch, channel, time) to logits (batch, class).

    Raises:
        UserError: If the name or a setting is wrong, or the trials are too short for the network.

    Example:
        >>> import torch
        >>> import mi_lightning as mi
        >>> network = mi.models.create("cltnet", n_chans=22, n_times=1000, n_outputs=4, sfreq=250)
        >>> network(torch.randn(8, 22, 1000)).shape
        torch.Size([8, 4])
    """
    from mi_lightning.models import adapters, pretrained, size_limit

    sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": n_outputs, "sfreq": sfreq}
    data_sizes = validate(_DataSizes, sizes).model_dump()
    model_settings = resolve_model({"name": name, **arguments})
    if not is_network(model_settings) or model_settings["name"] == "ensemble":
        raise UserError(
            f"'{name}' is not a network, so models.create cannot build it. "
            "Run `mi-lightning list model` to see the networks."
        )
    name, arguments = class_and_arguments(model_settings)
    network: Network

    # `network.recipe` keeps the settings, so that a saved network can be built again.
    if not is_import_path(name):  # It is a built-in network.
        arguments = NETWORKS.complete(name, arguments, "model")
        with size_limit.AllocationLimit():
            network = NETWORKS.build(name, arguments, **data_sizes)
        network.recipe = model_settings
        return network

    channel_arguments = adapters.channel_arguments(name, ch_names, n_chans)
    if channel_arguments:
        model_settings["ch_names"] = [str(channel) for channel in ch_names or ()]
    data_info = data_sizes | channel_arguments
    if NETWORKS.loads_weights(name, arguments):
        network, saved_settings = pretrained.build_pretrained(name, arguments, data_info)
        network.recipe = model_settings | saved_settings
    else:
        network = adapters.build_user_network(name, arguments, data_info)
        network.recipe = model_settings
    return network
