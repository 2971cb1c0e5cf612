"""This module holds the `center` loss, which pulls the features of same-class trials together."""

import torch
from torch import Tensor

from mi_lightning.config.section import Share, Weight
from mi_lightning.training import ranks
from mi_lightning.training.objectives.objective import ForwardPass, Objective, Term


class Center(Objective):
    """Center loss: pull each trial's features towards its class's centre (Wen et al. 2016).

    Mixup gives a trial a mixed label, such as 70% left and 30% right. The trial then counts towards
    each class in those proportions.

    Args:
        n_outputs: The number of classes.
        n_features: The number of features that the network gives for a trial.
        weight: The weight of this loss, relative to the cross-entropy.
        rate: How far a class's centre moves towards the features of that class in each step.
    """

    order = 3
    centers: Tensor

    def __init__(
        self, n_outputs: int, n_features: int, weight: Weight = 0.003, rate: Share = 0.5
    ) -> None:
        super().__init__()
        self.weight, self.rate = weight, rate
        self.register_buffer("centers", torch.zeros(n_outputs, n_features))

    def forward(self, step: ForwardPass) -> Term:
        """Compute half the mean squared distance to the centres, and then move the centres.

        A centre is a running mean of one class's feature vectors. Each trial is compared with the
        centre of its own class.
        """
        target = step.batch.target  # (trial, class), one-hot or mixed
        offsets = step.features.float()[:, None] - self.centers  # (trial, class, feature)
        squared_distances = offsets.square().sum(2)  # (trial, class)
        loss = (target * squared_distances).sum(1).mean() / 2
        with torch.no_grad():
            # In distributed training, these sums cover the batches of all processes (ranks).
            offset_sums = ranks.sum_over_ranks((target[:, :, None] * offsets).sum(0))
            class_counts = ranks.sum_over_ranks(target.sum(0))
            self.centers += self.rate * offset_sums / (1 + class_counts)[:, None]
        return Term(logged=loss, added=self.weight * loss)
