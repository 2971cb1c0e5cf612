import torch
from torch import Tensor

from mi_lightning.config.section import Positive
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives.objective import Objective, Pass, Term


class Mixup(Objective):
    """Train on blends of two trials and their labels (Zhang et al. 2018).

    The soft targets carry the blend into every other loss.

    Args:
        alpha: The blend is drawn from Beta(alpha, alpha).
    """

    order = 1
    alpha: Tensor

    def __init__(self, alpha: Positive = 0.2) -> None:
        super().__init__()
        self.register_buffer("alpha", torch.tensor(alpha), persistent=False)

    def prepare(self, batch: Batch) -> Batch:
        n = len(batch.x)
        share = torch.distributions.Beta(self.alpha, self.alpha, validate_args=False).sample((n,))
        partner = torch.randperm(n, device=share.device)
        return Batch(*(p.lerp(p[partner], share.view(n, *[1] * (p.ndim - 1))) for p in batch))

    def forward(self, step: Pass) -> Term:
        return Term(step.task_loss, 0.0)
