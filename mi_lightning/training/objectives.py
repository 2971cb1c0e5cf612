"""Additions to the cross-entropy, each a small object that the LightningModule composes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from math import tanh
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning.config import training as schema
from mi_lightning.models.network import Network
from mi_lightning.training import ranks
from mi_lightning.training.batch import Batch


class Step(NamedTuple):
    """One forward pass."""

    network: Network
    batch: Batch
    features: Tensor
    task_loss: Tensor
    criterion: Callable[[Tensor, Tensor], Tensor]  # gave task_loss, from logits and target
    progress: float  # through the epochs, from 0 to 1
    unlabelled_features: Tensor  # of the trials that `unlabelled_trials` gave
    logits_of: Callable[[Tensor], Tensor]  # another pass, on trials in place of the batch's


class Term(NamedTuple):
    logged: Tensor
    added: Tensor | float  # to the total loss


class Objective(nn.Module):
    def prepare(self, batch: Batch) -> Batch:
        return batch

    def unlabelled_trials(self, batch: Batch) -> Tensor | None:
        """Trials to pass through the network together with the batch."""
        return None

    def forward(self, step: Step) -> Term:
        raise NotImplementedError


class Mixup(Objective):
    """Zhang et al. 2018. The soft targets carry the blend into every other loss."""

    alpha: Tensor

    def __init__(self, config: schema.Mixup) -> None:
        super().__init__()
        self.register_buffer("alpha", torch.tensor(config.alpha), persistent=False)

    def prepare(self, batch: Batch) -> Batch:
        n = len(batch.x)
        share = torch.distributions.Beta(self.alpha, self.alpha, validate_args=False).sample((n,))
        partner = torch.randperm(n, device=share.device)
        return Batch(*(p.lerp(p[partner], share.view(n, *[1] * (p.ndim - 1))) for p in batch))

    def forward(self, step: Step) -> Term:
        return Term(step.task_loss, 0.0)


class Center(Objective):
    """Wen et al. 2016. A blended trial belongs to each class by its share of the label."""

    centers: Tensor

    def __init__(self, config: schema.Center, n_classes: int, n_features: int) -> None:
        super().__init__()
        self.config = config
        self.register_buffer("centers", torch.zeros(n_classes, n_features))

    def forward(self, step: Step) -> Term:
        target = step.batch.target
        offsets = step.features.float()[:, None] - self.centers
        loss = (target * offsets.square().sum(2)).sum(1).mean() / 2
        with torch.no_grad():
            pull = ranks.summed((target[:, :, None] * offsets).sum(0))
            self.centers += self.config.rate * pull / (1 + ranks.summed(target.sum(0)))[:, None]
        return Term(loss, self.config.weight * loss)


class Adversarial(Objective):
    """FGSM, Goodfellow et al. 2015: (1 - weight) L(x) + weight L(x + epsilon sign(dL/dx))."""

    def __init__(self, config: schema.Adversarial) -> None:
        super().__init__()
        self.config = config

    def prepare(self, batch: Batch) -> Batch:
        return batch._replace(x=batch.x.detach().requires_grad_())

    def forward(self, step: Step) -> Term:
        x = step.batch.x
        # Scaled so that the gradient, of which only the sign is used, survives half precision.
        (slope,) = torch.autograd.grad(step.task_loss * 1024, x, retain_graph=True)
        with frozen_statistics(step.network):
            logits = step.logits_of(x.detach() + self.config.epsilon * slope.sign().nan_to_num())
        loss = step.criterion(logits, step.batch.target)
        return Term(loss, self.config.weight * (loss - step.task_loss))


class Domain(Objective):
    """Ganin et al. 2016. Unlabelled trials, if any, are the last domain."""

    unlabelled: Tensor

    def __init__(
        self, config: schema.Domain, n_domains: int, n_features: int, unlabelled: Tensor
    ) -> None:
        super().__init__()
        self.config = config
        self.critic = nn.Sequential(nn.Linear(n_features, 64), nn.ReLU(), nn.Linear(64, n_domains))
        self.register_buffer("unlabelled", unlabelled, persistent=False)

    def strength(self, progress: float) -> float:
        return tanh(self.config.ramp * progress / 2) if self.config.ramp else 1.0

    def unlabelled_trials(self, batch: Batch) -> Tensor | None:
        if not len(self.unlabelled):
            return None
        return self.unlabelled[torch.randint(len(self.unlabelled), (len(batch.x),))]

    def forward(self, step: Step) -> Term:
        features, domain = step.features, step.batch.domain
        if len(self.unlabelled):
            features = torch.cat([features, step.unlabelled_features])
            domain = torch.cat(
                [domain, F.pad(torch.ones_like(domain[:, :1]), (domain.shape[1] - 1, 0))]
            )
        # The same values, with the gradient multiplied by minus the strength.
        turned = features.detach() - self.strength(step.progress) * (features - features.detach())
        loss = F.cross_entropy(self.critic(turned).float(), domain)
        return Term(loss, self.config.weight * loss)


class Penalty(Objective):
    """On weight matrices and kernels; biases and normalisation gains go free."""

    def __init__(self, config: schema.Penalty) -> None:
        super().__init__()
        self.config = config

    def forward(self, step: Step) -> Term:
        weights = _matrices(step.network.parameters())
        loss = self.config.l2 * weights.square().sum() + self.config.l1 * weights.abs().sum()
        if self.config.attention and (attention := step.network.attention_parameters()):
            loss = loss + self.config.attention * _matrices(attention).square().sum()
        return Term(loss, self.config.weight * loss)


def build_objectives(
    config: schema.Objectives, network: Network, train: Batch, unlabelled: Tensor
) -> nn.ModuleDict:
    """In the order in which they prepare a batch: the nudge is taken from the blended trials."""
    objectives = nn.ModuleDict()
    if config.mixup:
        objectives["mixup"] = Mixup(config.mixup)
    if config.adversarial:
        objectives["adversarial"] = Adversarial(config.adversarial)
    if config.center:
        objectives["center"] = Center(config.center, train.target.shape[1], network.n_features)
    if config.domain:
        objectives["domain"] = Domain(
            config.domain, train.domain.shape[1], network.n_features, unlabelled
        )
    if config.penalty:
        objectives["penalty"] = Penalty(config.penalty)
    return objectives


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


def _matrices(parameters: Iterable[nn.Parameter]) -> Tensor:
    return torch.cat([p.flatten() for p in parameters if p.ndim > 1])
