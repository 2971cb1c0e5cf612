"""The networks, by name. Importing this package does not import torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mi_lightning.config.networks import NETWORKS, Signal, is_import_path
from mi_lightning.config.presets import choices, preset
from mi_lightning.config.section import validate
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    from mi_lightning.models.network import Network

__all__ = ["create"]

# Each architecture's class, which is in the module of the architecture's name.
_CLASSES = {
    "atcnet": "ATCNet",
    "attention_bilstm": "AttentionBiLSTM",
    "ciacnet": "CIACNet",
    "cltnet": "CLTNet",
    "cnn_lstm_attention": "CNNLSTMAttention",
    "conformer": "Conformer",
    "ctnet": "CTNet",
    "eegnet": "EEGNet",
    "shallow": "Shallow",
    "svm_attention": "SVMAttention",
    "tbtsctnet": "TBTSCTNet",
    "tcnet_fusion": "TCNetFusion",
}


def create(
    name: str, *, n_chans: int, n_times: int, n_outputs: int, sfreq: float, **arguments: Any
) -> "Network":
    """Build a choice of `conf/model/`, or a torch module given by its import path.

    `arguments` replace the choice's values. The network maps (batch, channel, time) to logits.
    """
    sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": n_outputs, "sfreq": sfreq}
    signal = validate(Signal, sizes).model_dump()
    if is_import_path(name):
        return import_module(f"{__name__}.foreign").adapt(name, signal, arguments)
    values = preset("model", name)
    architecture = values.pop("name")
    if architecture not in NETWORKS:
        networks = [c for c in choices("model") if preset("model", c)["name"] in NETWORKS]
        raise UserError(f"'{name}' is not a network. Choose from: {listing(networks)}.")
    args = validate(NETWORKS[architecture], values | arguments, at="model")
    module = import_module(f"{__name__}.{architecture}")
    with import_module(f"{__name__}.budget").Budget():
        return getattr(module, _CLASSES[architecture])(**signal, args=args)
