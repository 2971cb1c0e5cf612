"""Our LSTMs as ONNX's own operator. torch would walk through every step, which takes minutes on a
long trial, and leave weights that cannot be quantised."""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.recurrent import Recurrent

_GATES = [0, 3, 1, 2]  # torch has input, forget, cell, output; ONNX has input, output, forget, cell
_PEEPHOLES = [0, 2, 1]


def replace_lstms(module: nn.Module) -> None:
    """The result can be exported, but no longer run."""
    for name, child in module.named_children():
        if type(child) is Recurrent:
            layers = [_Layer(child, index) for index in range(child.lstm.num_layers)]
            setattr(module, name, nn.Sequential(*layers))
        else:
            replace_lstms(child)


class _Layer(nn.Module):
    def __init__(self, recurrent: Recurrent, index: int) -> None:
        super().__init__()
        lstm, peepholes = recurrent.lstm, recurrent.peepholes
        self.hidden, self.ways = lstm.hidden_size, 1 + lstm.bidirectional

        def stacked(name: str) -> Tensor:
            ways = [getattr(lstm, f"{name}_l{index}{way}") for way in ("", "_reverse")[: self.ways]]
            return torch.stack(ways).unflatten(1, (4, -1))[:, _GATES].flatten(1, 2)

        self.input, self.state = map(nn.Parameter, map(stacked, ("weight_ih", "weight_hh")))
        self.bias = nn.Parameter(torch.cat([stacked("bias_ih"), stacked("bias_hh")], 1))
        self.peepholes = (
            None if peepholes is None else nn.Parameter(peepholes[index][:, _PEEPHOLES].flatten(1))
        )

    def forward(self, x: Tensor) -> Tensor:
        steps = x.transpose(0, 1)
        states = torch.onnx.ops.symbolic(
            "LSTM",
            (steps, self.input, self.state, self.bias, None, None, None, self.peepholes),
            {"hidden_size": self.hidden, "direction": ("forward", "bidirectional")[self.ways - 1]},
            dtype=x.dtype,
            shape=(steps.shape[0], self.ways, steps.shape[1], self.hidden),
        )
        return states.permute(2, 0, 1, 3).flatten(2)
