"""This module holds the `penalty` objective, which regularises the network's weights."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Weight
from mi_lightning.training.objectives.objective import ForwardPass, Objective, Term


class Penalty(Objective):
    """Penalise large network weights by L1 and L2, with an extra L2 penalty for attention layers.

    They act on matrices and kernels. Biases and normalisation gains are not penalised.

    Args:
        weight: The factor by which the total penalty is multiplied in the training loss.
        l2: The factor on the sum of the squares of all penalised parameters.
        l1: The factor on the sum of the absolute values of all penalised parameters.
        attention: The factor on the sum of the squares of the attention layers' parameters.
    """

    order = 5

    def __init__(
        self, weight: Weight = 1.0, l2: Weight = 1e-4, l1: Weight = 5e-8, attention: Weight = 0.0
    ) -> None:
        super().__init__()
        self.weight = weight
        self.l2 = l2
        self.l1 = l1
        self.attention_l2 = attention

    def forward(self, step: ForwardPass) -> Term:
        """Compute the penalties from the weights that the network has in this training step."""
        weights = _flatten_weights(step.network.parameters())
        loss = self.l2 * weights.square().sum() + self.l1 * weights.abs().sum()
        attention_parameters = step.network.attention_parameters() if self.attention_l2 else []
        if attention_parameters:
            loss = loss + self.attention_l2 * _flatten_weights(attention_parameters).square().sum()
        # `added` goes into the total training loss. `self.weight` is this penalty's factor there.
        return Term(logged=loss, added=self.weight * loss)


def _flatten_weights(parameters: Iterable[nn.Parameter]) -> Tensor:
    """Return all matrices and kernels among the parameters as one vector."""
    return torch.cat([p.flatten() for p in parameters if p.ndim > 1])
