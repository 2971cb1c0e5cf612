"""CTNet (Zhao et al. 2024)."""

import torch
from torch import Tensor, nn

from mi_lightning.config.networks import CTNetArgs
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.front import Front
from mi_lightning.models.layers.transformer import encoder
from mi_lightning.models.network import Network, require_length


class CTNet(Network):
    """The convolutional front, learned positions, and an encoder with a skip around it."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: CTNetArgs
    ) -> None:
        super().__init__()
        self.front = Front(n_chans, args)
        require_length(n_times, self.front.shortest())
        width, steps = self.front.width, self.front.steps(n_times)
        self.positions = nn.Parameter(torch.randn(max(steps, 100), width))  # 100 as published
        self.dropout = Dropout(0.1)
        self.encoder = encoder(width, args.depth, args.heads, args.encoder_dropout)
        self.n_features = width * steps
        self.head = nn.Sequential(Dropout(args.head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        tokens = self.front(x).transpose(1, 2) * self.front.width**0.5
        tokens = self.dropout(tokens + self.positions[: tokens.shape[1]])
        return (tokens + self.encoder(tokens)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
