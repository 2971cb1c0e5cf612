"""This module checks that a user's own network can be built again after it is saved to a file."""

from typing import TYPE_CHECKING

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.models.network import Network


def check_can_be_saved_and_rebuilt(network: "Network", arguments: Model) -> None:
    """Check that a network gives the same outputs when it is rebuilt from its `state_dict`.

    Built-in networks are not checked.

    Args:
        network: The network. The check leaves it on the CPU, in float32 and in eval mode.
        arguments: The arguments with which `models.create` builds it.

    Raises:
        UserError: The outputs differ.
    """
    if not is_import_path(arguments["name"]):
        return
    if not FittedNetwork(network.float().cpu().eval(), arguments).can_be_rebuilt():
        raise UserError(
            f"{arguments['name']} gives different outputs when it is built again from its "
            "state_dict, so a saved decoder would differ from the trained network. Store every "
            "random or learnt tensor as an nn.Parameter, or as a persistent buffer with "
            "register_buffer."
        )
