"""LSTMs on (batch, step, width)."""

import torch
from torch import Tensor, nn


class Recurrent(nn.Module):
    """A stacked LSTM that returns every step's state."""

    def __init__(self, width: int, hidden: int, layers: int, bidirectional: bool = False) -> None:
        super().__init__()
        self.lstm = nn.LSTM(width, hidden, layers, batch_first=True, bidirectional=bidirectional)

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):  # not every CPU has a 16-bit LSTM
            x = x.to(self.lstm.weight_ih_l0.dtype)
            if x.is_cuda and x.requires_grad and not self.training:
                with torch.backends.cudnn.flags(enabled=False):  # it has no backward in eval mode
                    return self.lstm(x)[0]
            return self.lstm(x)[0]
