"""An LSTM whose input is projected for all steps at once, with both directions in one loop.

The CPU's own kernel finds the input's gradient even where nothing needs it, and has a slow tanh.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable


def run_lstm(lstm: nn.LSTM, x: Tensor) -> Tensor:
    """(batch, step, width) to every step's state."""
    x, ways = x.transpose(0, 1), 1 + lstm.bidirectional
    for first in range(0, len(lstm.all_weights), ways):
        weights: Any = lstm.all_weights[first : first + ways]
        w_ih, w_hh, b_ih, b_hh = map(torch.stack, zip(*weights, strict=True))
        inputs = torch.stack([x, x.flip(0)]) if ways == 2 else x[None]
        gates = torch.baddbmm((b_ih + b_hh)[:, None], inputs.flatten(1, 2), w_ih.mT)
        forwards, *backwards = _Recurrence.apply(gates.unflatten(1, x.shape[:2]), w_hh)
        x = torch.cat([forwards, *(states.flip(0) for states in backwards)], 2)
    return x.transpose(0, 1)


class _Recurrence(torch.autograd.Function):
    """`gates` is (direction, step, batch, 4 x hidden), in torch's order: i, f, g, o."""

    @staticmethod
    def forward(ctx: Any, gates: Tensor, w_hh: Tensor) -> Tensor:
        ways, steps, batch, _ = gates.shape
        hidden, minus_one = w_hh.shape[2], gates.new_full((), -1)
        # tanh(x) is 2 sigmoid(2x) - 1, so one sigmoid serves all four gates.
        doubled = gates.new_tensor([1, 1, 2, 1]).repeat_interleave(hidden)
        recurrent = (w_hh.mT * doubled).contiguous()
        opened = gates.new_empty(steps, ways, batch, 4 * hidden)
        torch.mul(gates.transpose(0, 1), doubled, out=opened)
        states, cells, squashed = gates.new_zeros(3, steps + 1, ways, batch, hidden)
        h, c, s = states.unbind(), cells.unbind(), squashed.unbind()
        for t, step in enumerate(opened):
            i, f, g, o = step.baddbmm_(h[t], recurrent).sigmoid_().chunk(4, 2)
            torch.add(minus_one, g, alpha=2, out=g)
            torch.mul(f, c[t], out=c[t + 1]).addcmul_(i, g)
            torch.add(minus_one, (2 * c[t + 1]).sigmoid_(), alpha=2, out=s[t])
            torch.mul(o, s[t], out=h[t + 1])
        ctx.save_for_backward(opened, states, cells, squashed, w_hh)
        return states[1:].transpose(0, 1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        opened, states, cells, squashed, w_hh = ctx.saved_tensors
        through_sigmoid = torch.ops.aten.sigmoid_backward.grad_input
        through_tanh = torch.ops.aten.tanh_backward
        to_gates = opened.new_empty(opened.transpose(0, 1).shape)
        to_step = torch.zeros_like(opened[0])
        to_i, to_f, to_g, to_o = to_step.chunk(4, 2)
        to_cell = torch.zeros_like(cells[0])
        with torch.autocast("cpu", enabled=False):
            for t in reversed(range(len(opened))):
                i, f, g, o = opened[t].chunk(4, 2)
                to_state = torch.baddbmm(gradient[:, t], to_step, w_hh)
                to_cell += through_tanh(to_state * o, squashed[t])
                through_sigmoid(to_state * squashed[t], o, grad_input=to_o)
                through_sigmoid(to_cell * g, i, grad_input=to_i)
                through_sigmoid(to_cell * cells[t], f, grad_input=to_f)
                through_tanh.grad_input(to_cell * i, g, grad_input=to_g)
                to_gates[:, t] = to_step
                to_cell *= f
            earlier = states[:-1].transpose(0, 1).flatten(1, 2)
            return to_gates, to_gates.flatten(1, 2).mT @ earlier
