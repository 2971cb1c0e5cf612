"""The networks, one to a file. Importing this package does not import torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import is_network, resolve_model
from mi_lightning.config.registry import NETWORKS, unnamed
from mi_lightning.config.section import Count, Positive, Section, validate
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.models.network import Network

__all__ = ["create"]


class _Signal(Section):
    n_chans: Count
    n_times: Count
    n_outputs: Count
    sfreq: Positive


def create(
    name: str, *, n_chans: int, n_times: int, n_outputs: int, sfreq: float, **arguments: Any
) -> "Network":
    """Build a choice of `model`, or a torch module given by its import path.

    `arguments` replace the choice's values. The network maps (batch, channel, time) to logits.
    """
    sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": n_outputs, "sfreq": sfreq}
    signal = validate(_Signal, sizes).model_dump()
    model = resolve_model({"name": name, **arguments})
    if not is_network(model) or model["name"] == "ensemble":
        raise UserError(f"'{name}' is not a network. `mi-lightning list model` says which are.")
    network = _build(*unnamed(model), signal)
    network.recipe = model
    return network


def _build(name: str, arguments: dict[str, Any], signal: dict[str, Any]) -> "Network":
    if is_import_path(name):
        NETWORKS.check_keys(name, arguments, "model")
        layer = arguments.pop("feature_layer", None)
        module = NETWORKS.build(name, arguments, **signal)
        return import_module(f"{__name__}.adapters").adapt(module, name, signal, layer)
    arguments = NETWORKS.complete(name, arguments, "model")
    with import_module(f"{__name__}.size_limit").Budget():
        return NETWORKS.build(name, arguments, **signal)
