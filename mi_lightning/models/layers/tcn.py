"""This module provides the temporal convolutional network (TCN) of EEG-TCNet and its successors."""

import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from mi_lightning.models.layers.convolution import Conv
from mi_lightning.models.layers.dropout import Dropout

# The depth needs a limit, because each block pads its input twice as far as the one before.
TCN_DEPTH_LIMIT = Field(le=12)


class TCN(nn.Sequential):
    """A stack of residual blocks of causal convolutions, whose dilation doubles with each block.

    It maps (batch, copies x width, time step) to (batch, copies x filters, time step). "Causal"
    means that an output step depends only on the same and earlier input steps.

    Args:
        width: The number of input feature maps.
        filters: The number of maps in each block's output.
        depth: The number of blocks.
        kernel: The length of each convolution's kernel, in time steps.
        dropout: The dropout rate after each convolution.
        copies: The number of independent TCNs to run at once. Their maps are concatenated along the
            map axis.
    """

    def __init__(
        self, width: int, filters: int, depth: int, kernel: int, dropout: float, copies: int = 1
    ) -> None:
        super().__init__()
        for level in range(depth):
            inputs = width if level == 0 else filters
            dilation = 2**level
            self.append(
                _CausalBlock(inputs * copies, filters * copies, kernel, dilation, dropout, copies)
            )


class _CausalBlock(nn.Module):
    """Applies two causal convolutions, with a skip connection around them."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int, dilation: int, dropout: float, groups: int
    ) -> None:
        super().__init__()
        causal_padding = ((kernel - 1) * dilation, 0)
        self.layers = nn.Sequential()
        for width in (inputs, outputs):
            conv = Conv(width, outputs, kernel, causal_padding, dilation, groups)
            nn.init.kaiming_uniform_(conv.weight)
            self.layers.extend([conv, nn.BatchNorm1d(outputs), nn.ELU(), Dropout(dropout)])
        self.skip = nn.Identity() if inputs == outputs else Conv(inputs, outputs, 1, groups=groups)

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, input features, time steps) to (batch, output features, time steps)."""
        return F.elu(self.layers(x) + self.skip(x))


# A `Classifier` that an earlier release pickled refers to the class by this name.
_Block = _CausalBlock
