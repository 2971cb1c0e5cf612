from collections.abc import Iterable

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Weight
from mi_lightning.training.objectives.objective import Objective, Pass, Term


class Penalty(Objective):
    """L1 and L2 penalties on the weights, and L2 on the attention's.

    They act on matrices and kernels; biases and normalisation gains go free.

    Args:
        weight: Of the three together.
        l2, l1, attention: Of each.
    """

    order = 5

    def __init__(
        self, weight: Weight = 1.0, l2: Weight = 1e-4, l1: Weight = 5e-8, attention: Weight = 0.0
    ) -> None:
        super().__init__()
        self.weight, self.l2, self.l1, self.attention = weight, l2, l1, attention

    def forward(self, step: Pass) -> Term:
        weights = _matrices(step.network.parameters())
        loss = self.l2 * weights.square().sum() + self.l1 * weights.abs().sum()
        if self.attention and (attention := step.network.attention_parameters()):
            loss = loss + self.attention * _matrices(attention).square().sum()
        return Term(loss, self.weight * loss)


def _matrices(parameters: Iterable[nn.Parameter]) -> Tensor:
    return torch.cat([p.flatten() for p in parameters if p.ndim > 1])
