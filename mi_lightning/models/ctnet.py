"""This module defines CTNet, a convolutional network followed by a Transformer."""

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.layers.transformer import transformer_encoder
from mi_lightning.models.network import Network, require_length

_MIN_POSITIONS = 100  # The published network has this many, even if it uses only a few.


class CTNet(Network):
    """CTNet (Zhao et al. 2024): a CNN and a Transformer.

    Two convolutional blocks turn the trial into a short sequence, and a learned vector for each
    position is added. A Transformer encodes the sequence, with a skip connection around it.

    Shapes:
        input    (batch, n_chans, n_times)
        front    (batch, width, steps)
        encoder  (batch, steps, width)
        head     (batch, n_outputs)

        Here, `width` is filters x multiplier, and `steps` is about n_times / (pool x second_pool).
        `front` is the two convolutional blocks, and a step is a time step of their output.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the temporal filters, in samples.
        pool: The first block's pooling size, in samples.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        depth: The number of Transformer layers.
        heads: The number of attention heads. It must divide `width`.
        encoder_dropout: The dropout rate inside the Transformer.
        head_dropout: The dropout rate before the linear head.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 8,
        multiplier: Count = 2,
        kernel: Count = 64,
        pool: Count = 8,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.3,
        depth: Count = 6,
        heads: Count = 2,
        encoder_dropout: Rate = 0.5,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.front = ConvFrontEnd(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.min_samples())
        width, steps = self.front.width, self.front.steps(n_times)
        self.positions = nn.Parameter(torch.randn(max(steps, _MIN_POSITIONS), width))
        self.dropout = Dropout(0.1)
        self.encoder = transformer_encoder(width, depth, heads, encoder_dropout)
        self.n_features = width * steps
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        """Return the sum of the Transformer's input and output, flattened for each trial."""
        # The tokens are (batch, time step, feature map).
        tokens = self.front(x).transpose(1, 2) * self.front.width**0.5
        tokens = self.dropout(tokens + self.positions[: tokens.shape[1]])
        return (tokens + self.encoder(tokens)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front
