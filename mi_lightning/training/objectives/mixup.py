"""This module holds `mixup`, a training method that blends pairs of trials and their labels."""

import torch
from torch import Tensor

from mi_lightning.config.section import Positive
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives.objective import ForwardPass, Objective, Term


class Mixup(Objective):
    """Train on blends of two trials and their labels (Zhang et al. 2018).

    The labels become class probabilities, and all other losses use these blended labels too.

    Args:
        alpha: The mixing proportion is drawn from Beta(alpha, alpha).
    """

    order = 1
    alpha: Tensor

    def __init__(self, alpha: Positive = 0.2) -> None:
        super().__init__()
        self.register_buffer("alpha", torch.tensor(alpha), persistent=False)

    def prepare(self, batch: Batch) -> Batch:
        """Blend each trial with a random partner in the batch.

        The signal, the label and the domain are all blended. The domain says which subject or
        session the trial comes from.
        """
        n = len(batch.x)
        share = torch.distributions.Beta(self.alpha, self.alpha, validate_args=False).sample((n,))
        partner = torch.randperm(n, device=share.device)

        def blend(values: Tensor) -> Tensor:
            """Return a weighted mean of each row of `values` and its partner's row."""
            broadcast_shape = (n,) + (1,) * (values.ndim - 1)
            return values.lerp(values[partner], share.view(broadcast_shape))

        return Batch(blend(batch.x), blend(batch.target), blend(batch.domain))

    def forward(self, step: ForwardPass) -> Term:
        """Return mixup's loss term, which logs the batch's cross-entropy and adds nothing to it.

        `prepare` has blended the trials before the network ran. So the ordinary cross-entropy,
        `step.task_loss`, is already the mixup loss, and the total loss already contains it.
        """
        return Term(logged=step.task_loss, added=0.0)
