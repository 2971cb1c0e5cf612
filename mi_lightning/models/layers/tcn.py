"""The temporal convolutional network of EEG-TCNet and its descendants."""

import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from mi_lightning.models.layers.convolution import Conv
from mi_lightning.models.layers.dropout import Dropout

MOST_BLOCKS = Field(le=12)  # each pads its input twice as far as the last


class TCN(nn.Sequential):
    """Residual blocks of two causal convolutions, whose dilation doubles with each block.

    `copies` independent TCNs run as one, their maps side by side.
    """

    def __init__(
        self, width: int, filters: int, depth: int, kernel: int, dropout: float, copies: int = 1
    ) -> None:
        super().__init__()
        for level in range(depth):
            inputs = filters if level else width
            self.append(
                _Block(inputs * copies, filters * copies, kernel, 2**level, dropout, copies)
            )


class _Block(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, kernel: int, dilation: int, dropout: float, groups: int
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for width in (inputs, outputs):
            conv = Conv(width, outputs, kernel, ((kernel - 1) * dilation, 0), dilation, groups)
            nn.init.kaiming_uniform_(conv.weight)
            self.layers.extend([conv, nn.BatchNorm1d(outputs), nn.ELU(), Dropout(dropout)])
        self.skip = nn.Identity() if inputs == outputs else Conv(inputs, outputs, 1, groups=groups)

    def forward(self, x: Tensor) -> Tensor:
        return F.elu(self.layers(x) + self.skip(x))
