"""LSTMs on (batch, step, width)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.switch import full_precision


class Recurrent(nn.Module):
    """A stacked LSTM that returns every step's state. `peepholes` let its gates see the cell."""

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
        self.width = hidden * (1 + bidirectional)
        shape = layers, 1 + bidirectional, 3, hidden
        bound = hidden**-0.5  # as torch starts the other weights
        self.peepholes = (
            nn.Parameter(torch.empty(shape).uniform_(-bound, bound)) if peepholes else None
        )

    @torch.no_grad()
    def initialise_orthogonally(self) -> None:
        """Orthogonal weights for each gate, and a bias of one for the forget gate alone."""
        for name, parameter in self.lstm.named_parameters():
            for index, gate in enumerate(parameter.chunk(4)):
                if name.startswith("weight"):
                    nn.init.orthogonal_(gate)
                else:
                    gate.fill_(name.startswith("bias_ih") and index == 1)

    def forward(self, x: Tensor) -> Tensor:
        with full_precision(x):  # not every CPU has a 16-bit LSTM
            x = x.to(self.lstm.weight_ih_l0.dtype)  # type: ignore[arg-type]
            if self.peepholes is not None:
                return self._with_peepholes(x, self.peepholes)
            if x.is_cuda and x.requires_grad and not self.training:
                with torch.backends.cudnn.flags(enabled=False):  # it has no backward in eval mode
                    return self.lstm(x)[0]
            return self.lstm(x)[0]

    def _with_peepholes(self, x: Tensor, peepholes: Tensor) -> Tensor:
        for index, layer in enumerate(peepholes):
            states = [self._one_way(x, f"l{index}", layer[0])]
            if self.lstm.bidirectional:
                states.append(self._one_way(x.flip(1), f"l{index}_reverse", layer[1]).flip(1))
            x = torch.cat(states, 2)
        return x

    def _one_way(self, x: Tensor, suffix: str, peepholes: Tensor) -> Tensor:
        w_ih, w_hh, b_ih, b_hh = (
            getattr(self.lstm, f"{name}_{suffix}")
            for name in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        )
        to_input, to_forget, to_output = peepholes.unbind()
        state = cell = x.new_zeros(x.shape[0], self.lstm.hidden_size)
        states = []
        for step in F.linear(x, w_ih, b_ih + b_hh).unbind(1):
            i, f, g, o = torch.addmm(step, state, w_hh.T).chunk(4, 1)
            kept = (f + to_forget * cell).sigmoid() * cell
            cell = kept + (i + to_input * cell).sigmoid() * g.tanh()
            state = (o + to_output * cell).sigmoid() * cell.tanh()
            states.append(state)
        return torch.stack(states, 1)


def final_state(states: Tensor, hidden: int) -> Tensor:
    """Where each direction ends: the last step going forward, and the first going back."""
    if states.shape[2] == hidden:
        return states[:, -1]
    return torch.cat([states[:, -1, :hidden], states[:, 0, hidden:]], 1)
