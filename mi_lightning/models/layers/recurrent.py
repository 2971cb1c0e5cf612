"""This module provides LSTM layers, whose input has the shape (batch, time step, feature)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.switch import without_autocast

_GATES = ("input", "forget", "cell", "output")  # in the order in which torch stacks their weights


class Recurrent(nn.Module):
    """Runs one or more LSTM layers over a sequence, and returns the output at every time step.

    Args:
        width: The number of features at each input step.
        hidden: The number of units in each layer and direction.
        layers: The number of stacked layers.
        bidirectional: Whether each layer also reads the sequence backwards.
        peepholes: Whether the input, forget and output gates also see the cell's value. torch has
            no such LSTM, so this one runs in a slower Python loop.

    Attributes:
        width: The number of features at each output step, which is hidden x directions.
        peepholes: The peephole weights (layer, direction, gate, hidden), or None.
    """

    def __init__(
        self,
        width: int,
        hidden: int,
        layers: int,
        bidirectional: bool = False,
        peepholes: bool = False,
    ) -> None:
        super().__init__()
        self.lstm = nn.LSTM(width, hidden, layers, batch_first=True, bidirectional=bidirectional)
        directions = 2 if bidirectional else 1
        self.width = hidden * directions
        self.peepholes: nn.Parameter | None = None
        if peepholes:  # A peephole is a weight through which a gate also reads the cell's value.
            bound = hidden**-0.5  # torch draws the LSTM's other weights from the same range.
            weights = torch.empty((layers, directions, 3, hidden)).uniform_(-bound, bound)
            self.peepholes = nn.Parameter(weights)

    @torch.no_grad()
    def initialise_orthogonally(self) -> None:
        """Set each gate's weights to a random orthogonal matrix, and reset the biases.

        The forget gate's bias becomes one, and all other biases become zero.
        """
        for name, parameter in self.lstm.named_parameters():
            for gate, values in zip(_GATES, parameter.chunk(len(_GATES)), strict=True):
                if name.startswith("weight"):
                    nn.init.orthogonal_(values)
                elif name.startswith("bias_ih") and gate == "forget":
                    values.fill_(1)  # torch adds two biases, so only one of them is set.
                else:
                    values.zero_()

    def forward(self, x: Tensor) -> Tensor:
        """Return the last layer's states for a sequence `x` of (batch, time step, feature).

        The result is (batch, time step, hidden units x directions).
        """
        with without_autocast(x):  # Not every CPU has a 16-bit LSTM.
            x = x.to(self.lstm.weight_ih_l0.dtype)  # type: ignore[arg-type]
            # Peepholes are extra weights that let the gates read the cell. `nn.LSTM` has none.
            if self.peepholes is not None:
                return self._run_with_peepholes(x, self.peepholes)
            if x.is_cuda and x.requires_grad and not self.training:
                # cuDNN's LSTM has no backward pass in eval mode.
                with torch.backends.cudnn.flags(enabled=False):
                    return self.lstm(x)[0]
            return self.lstm(x)[0]

    def _run_with_peepholes(self, x: Tensor, peepholes: Tensor) -> Tensor:
        """Run the LSTM over `x` (batch, time step, feature) in Python, with peepholes.

        A peephole lets a gate also read the cell's value, which `nn.LSTM` cannot do. `peepholes` is
        (layer, direction, gate, hidden). All other weights come from `self.lstm`.
        """
        for index, layer_peepholes in enumerate(peepholes):
            states = [self._run_one_direction(x, f"l{index}", layer_peepholes[0])]
            if self.lstm.bidirectional:
                reverse = self._run_one_direction(
                    x.flip(1), f"l{index}_reverse", layer_peepholes[1]
                )
                states.append(reverse.flip(1))
            x = torch.cat(states, 2)
        return x

    def _run_one_direction(self, x: Tensor, suffix: str, peepholes: Tensor) -> Tensor:
        """Run one layer forwards in time, and return its states (batch, time step, hidden unit).

        Args:
            x: The layer's input, (batch, time step, feature).
            suffix: The ending of torch's names for this layer's weights, such as "l0_reverse".
            peepholes: The weights by which the input, forget and output gates multiply the cell's
                value, (3, hidden).
        """
        input_weights = getattr(self.lstm, f"weight_ih_{suffix}")
        state_weights = getattr(self.lstm, f"weight_hh_{suffix}")
        input_bias = getattr(self.lstm, f"bias_ih_{suffix}")
        state_bias = getattr(self.lstm, f"bias_hh_{suffix}")
        input_peephole, forget_peephole, output_peephole = peepholes.unbind()
        state = cell = x.new_zeros(x.shape[0], self.lstm.hidden_size)
        states = []
        for from_input in F.linear(x, input_weights, input_bias + state_bias).unbind(1):
            gates = torch.addmm(from_input, state, state_weights.T)  # (batch, 4 x hidden)
            input_gate, forget_gate, candidate, output_gate = gates.chunk(4, 1)
            remembered = (forget_gate + forget_peephole * cell).sigmoid() * cell
            cell = remembered + (input_gate + input_peephole * cell).sigmoid() * candidate.tanh()
            state = (output_gate + output_peephole * cell).sigmoid() * cell.tanh()
            states.append(state)
        return torch.stack(states, 1)


def final_state(states: Tensor, hidden: int) -> Tensor:
    """Return an LSTM's state after it has read the whole sequence.

    The forward direction ends at the last time step, and the backward direction ends at the first.

    Args:
        states: The output of `Recurrent`, (batch, time step, hidden x directions).
        hidden: The number of units in each direction.

    Returns:
        A tensor (batch, hidden x directions).
    """
    if states.shape[2] == hidden:
        return states[:, -1]
    return torch.cat([states[:, -1, :hidden], states[:, 0, hidden:]], 1)
