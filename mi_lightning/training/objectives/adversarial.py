"""This module holds `adversarial`, which also trains on trials perturbed to raise the loss."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import torch
from pydantic import Field
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning.config.section import Positive
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives.objective import ForwardPass, Objective, Term

_LOSS_SCALE = 1024


class Adversarial(Objective):
    """Also train on adversarially perturbed trials (FGSM, Goodfellow et al. 2015).

    The loss is (1 - weight) L(x) + weight L(x + epsilon sign(dL/dx)).

    Args:
        weight: The perturbed trials' share of the loss.
        epsilon: The size of the perturbation, in units of the preprocessed signal.
    """

    order = 2  # It follows mixup, so that the blended trials are the ones perturbed.

    def __init__(
        self, weight: Annotated[float, Field(ge=0, le=1)] = 0.5, epsilon: Positive = 0.01
    ) -> None:
        super().__init__()
        self.weight, self.epsilon = weight, epsilon

    def prepare(self, batch: Batch) -> Batch:
        """Make the trials require a gradient, so that `forward` can find how to raise the loss."""
        return batch._replace(x=batch.x.detach().requires_grad_())

    def forward(self, step: ForwardPass) -> Term:
        """Run the network again on slightly changed trials, and mix that loss into the total.

        Each value of a trial moves by `epsilon`, in the direction that raises the loss.
        """
        x = step.batch.x
        # Scaling does not change the gradient's sign, but keeps it from becoming 0 in float16.
        (gradient,) = torch.autograd.grad(step.task_loss * _LOSS_SCALE, x, retain_graph=True)
        with frozen_statistics(step.network):
            logits = step.logits_of(x.detach() + self.epsilon * gradient.sign().nan_to_num())
        loss = step.criterion(logits, step.batch.target)
        # The total already contains `task_loss`, the loss on the unchanged trials. Adding this
        # difference makes it (1 - weight) * task_loss + weight * loss.
        return Term(logged=loss, added=self.weight * (loss - step.task_loss))


@contextmanager
def frozen_statistics(network: nn.Module) -> Iterator[None]:
    """Stop the network's batch norms from updating their running statistics in a `with` block.

    In training mode they still normalise each batch by its own statistics.
    """
    norms = [m for m in network.modules() if isinstance(m, _BatchNorm) and m.track_running_stats]
    for norm in norms:
        norm.track_running_stats = False
    try:
        yield
    finally:
        for norm in norms:
            norm.track_running_stats = True
