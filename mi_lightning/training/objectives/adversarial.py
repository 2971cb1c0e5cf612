from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import torch
from pydantic import Field
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning.config.section import Positive
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives.objective import Objective, Pass, Term


class Adversarial(Objective):
    """Also train on trials nudged against the network (FGSM, Goodfellow et al. 2015).

    The loss is (1 - weight) L(x) + weight L(x + epsilon sign(dL/dx)).

    Args:
        weight: The nudged trials' share of the loss.
        epsilon: In units of the preprocessed signal.
    """

    order = 2  # the nudge is taken from the blended trials

    def __init__(
        self, weight: Annotated[float, Field(ge=0, le=1)] = 0.5, epsilon: Positive = 0.01
    ) -> None:
        super().__init__()
        self.weight, self.epsilon = weight, epsilon

    def prepare(self, batch: Batch) -> Batch:
        return batch._replace(x=batch.x.detach().requires_grad_())

    def forward(self, step: Pass) -> Term:
        x = step.batch.x
        # Scaled so that the gradient, of which only the sign is used, survives half precision.
        (slope,) = torch.autograd.grad(step.task_loss * 1024, x, retain_graph=True)
        with frozen_statistics(step.network):
            logits = step.logits_of(x.detach() + self.epsilon * slope.sign().nan_to_num())
        loss = step.criterion(logits, step.batch.target)
        return Term(loss, self.weight * (loss - step.task_loss))


@contextmanager
def frozen_statistics(network: nn.Module) -> Iterator[None]:
    """Batch norm uses each batch's own statistics, but does not remember them."""
    norms = [m for m in network.modules() if isinstance(m, _BatchNorm) and m.track_running_stats]
    for norm in norms:
        norm.track_running_stats = False
    try:
        yield
    finally:
        for norm in norms:
            norm.track_running_stats = True
