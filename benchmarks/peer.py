"""braindecode's networks, at the sizes of our presets."""

import warnings

from torch import nn

PEERS = {
    "eegnet": ("EEGNet", {}),
    "atcnet": ("ATCNet", {}),
    "ctnet": ("CTNet", {"embed_dim": 16, "num_heads": 2}),
    "shallow": ("ShallowFBCSPNet", {}),
    "conformer": ("EEGConformer", {}),
}


def create_peer(name: str, **signal: int) -> nn.Module:
    warnings.simplefilter("ignore")  # about its own padding and renamed arguments
    from braindecode import models

    cls, arguments = PEERS[name]
    return getattr(models, cls)(**signal, **arguments)
