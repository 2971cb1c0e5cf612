"""This module holds the `penalty` objective, which regularises the network's weights."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Weight
from mi_lightning.training.objectives.objective import ForwardPass, Objective, Term


class Penalty(Objective):
    """L1 and L2 penalties on the weights, and L2 on the attention's.

    They act on matrices and kernels. Biases and normalisation gains are not penalised.

    Args:
        weight: The factor on the sum of the three penalties.
        l2: The factor on the sum of all squared weights.
        l1: The factor on the sum of all absolute weights.
        attention: The factor on the sum of the attention's squared weights.
    """

    order = 5

    def __init__(
        self, weight: Weight = 1.0, l2: Weight = 1e-4, l1: Weight = 5e-8, attention: Weight = 0.0
    ) -> None:
        super().__init__()
        self.weight, self.l2, self.l1, self.attention = weight, l2, l1, attention

    def forward(self, step: ForwardPass) -> Term:
        """Compute the penalties from the weights that the network has in this training step."""
        weights = _flatten_weights(step.network.parameters())
        loss = self.l2 * weights.square().sum() + self.l1 * weights.abs().sum()
        attention = step.network.attention_parameters() if self.attention else []
        if attention:
            loss = loss + self.attention * _flatten_weights(attention).square().sum()
        return Term(loss, self.weight * loss)


def _flatten_weights(parameters: Iterable[nn.Parameter]) -> Tensor:
    """Return all matrices and kernels among the parameters as one vector."""
    return torch.cat([p.flatten() for p in parameters if p.ndim > 1])
