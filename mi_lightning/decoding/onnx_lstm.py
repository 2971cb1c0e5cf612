"""This module replaces the LSTMs of built-in networks by ONNX's own LSTM operator for export.

torch's exporter would unroll every time step. That takes minutes on a long trial, and leaves
weights that cannot be quantised.
"""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.recurrent import Recurrent

# torch orders the gates as input, forget, cell, output. ONNX has input, output, forget, cell.
_ONNX_GATE_ORDER = [0, 3, 1, 2]
_ONNX_PEEPHOLE_ORDER = [0, 2, 1]  # The same reordering, without the cell gate.


def replace_lstms(module: nn.Module) -> None:
    """Replace every `Recurrent` layer in `module` by ONNX's LSTM operator, in place.

    Afterwards, `module` can be exported, but torch can no longer compute its output.
    """
    for name, child in module.named_children():
        if type(child) is Recurrent:
            layers = [_OnnxLSTMLayer(child, index) for index in range(child.lstm.num_layers)]
            setattr(module, name, nn.Sequential(*layers))
        else:
            replace_lstms(child)


class _OnnxLSTMLayer(nn.Module):
    """One layer of an LSTM, with its weights in the layout of ONNX's operator.

    Args:
        recurrent: The trained LSTM.
        index: Which of its layers to take.
    """

    def __init__(self, recurrent: Recurrent, index: int) -> None:
        super().__init__()
        lstm, peepholes = recurrent.lstm, recurrent.peepholes
        suffixes = ["", "_reverse"] if lstm.bidirectional else [""]
        self.hidden = lstm.hidden_size
        self.n_directions = len(suffixes)

        def stacked(name: str) -> Tensor:
            """Stack one kind of weight over the directions, with the gates in ONNX's order."""
            by_direction = [getattr(lstm, f"{name}_l{index}{suffix}") for suffix in suffixes]
            by_gate = torch.stack(by_direction).unflatten(1, (4, -1))  # (direction, gate, ...)
            return by_gate[:, _ONNX_GATE_ORDER].flatten(1, 2)

        self.input = nn.Parameter(stacked("weight_ih"))  # the weights for the input
        self.state = nn.Parameter(stacked("weight_hh"))  # the weights for the hidden state
        self.bias = nn.Parameter(torch.cat([stacked("bias_ih"), stacked("bias_hh")], 1))
        # Peepholes are optional weights through which the gates also see the cell state.
        self.peepholes: nn.Parameter | None = None
        if peepholes is not None:
            self.peepholes = nn.Parameter(peepholes[index][:, _ONNX_PEEPHOLE_ORDER].flatten(1))

    def forward(self, x: Tensor) -> Tensor:
        """Add an LSTM to the ONNX graph, from (batch, time, input) to (batch, time, output)."""
        steps = x.transpose(0, 1)
        direction = "bidirectional" if self.n_directions == 2 else "forward"
        # These are the learnt weights for the input and for the hidden state, and the biases.
        weights = self.input, self.state, self.bias
        sequence_lengths = initial_hidden = initial_cell = None  # ONNX then uses its defaults.
        # In a "peephole" LSTM, the gates also see the cell state. A standard LSTM has None here.
        cell_to_gate_weights = self.peepholes
        outputs = torch.onnx.ops.symbolic(
            "LSTM",
            (steps, *weights, sequence_lengths, initial_hidden, initial_cell, cell_to_gate_weights),
            {"hidden_size": self.hidden, "direction": direction},
            dtype=x.dtype,
            shape=(steps.shape[0], self.n_directions, steps.shape[1], self.hidden),
        )
        # `outputs` is (time, direction, batch, hidden unit). The directions are put side by side.
        return outputs.permute(2, 0, 1, 3).flatten(2)
