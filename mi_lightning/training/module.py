"""The one LightningModule, around any network."""

from collections import defaultdict
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from mi_lightning.config.training import Optim
from mi_lightning.models.network import Network, limit_norm
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives import Objective, Step


class Learner(LightningModule):
    class_weights: Tensor

    def __init__(
        self, network: Network, objectives: nn.ModuleDict, optim: Optim, counts: Tensor
    ) -> None:
        """`counts` is the number of training trials in each class."""
        super().__init__()
        self.network, self.objectives, self.optim = network, objectives, optim
        weights = counts.mean() / counts if optim.class_weights else torch.ones_like(counts)
        self.register_buffer("class_weights", weights, persistent=False)
        self.progress = 0.0
        self.damped = network.attention_parameters() if optim.attention_grad_scale != 1 else []
        # Losses wait on the device until the epoch ends: `self.log` costs as much as a small step.
        self.losses: dict[str, list[Tensor]] = defaultdict(list)
        self.scored: dict[str, list[Tensor]] = defaultdict(list)  # a value for each trial

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        return F.cross_entropy(logits.float(), target, self.class_weights)

    def training_step(self, batch: Batch) -> Tensor:
        unlabelled = []
        for objective in self.objectives.values():
            assert isinstance(objective, Objective)
            batch = objective.prepare(batch)
            unlabelled += [x for x in [objective.unlabelled_trials(batch)] if x is not None]

        def forward(x: Tensor) -> tuple[Tensor, Tensor]:
            """One batch, or batch norm would remove the very shift between the two domains."""
            return self.network.features_and_logits(
                torch.cat([x, *unlabelled]) if unlabelled else x
            )

        n = len(batch.x)
        features, logits = forward(batch.x)
        features, others, logits = features[:n], features[n:], logits[:n]
        task_loss = self.criterion(logits, batch.target)
        logged = self.network.own_losses(features, batch.target)
        total = sum(logged.values(), task_loss)
        step = Step(
            self.network, batch, features, task_loss, self.criterion, self.progress, others,
            lambda x: forward(x)[1][:n],
        )  # fmt: skip
        for name, objective in self.objectives.items():
            logged[name], added = objective(step)
            total = total + added
        for name, loss in {"loss": total, "cross_entropy": task_loss, **logged}.items():
            self.losses[f"train/{name}"].append(loss.detach())
        # A blended trial is right by its share of the predicted class.
        self.scored["train/accuracy"].append(batch.target.gather(1, logits.argmax(1, True))[:, 0])
        return total

    def validation_step(self, batch: Batch) -> None:
        self.score("val/", batch)

    def score(self, prefix: str, batch: Batch) -> None:
        logits, labels = self.network(batch.x).float(), batch.target.argmax(1)
        self.scored[f"{prefix}loss"].append(F.cross_entropy(logits, labels, reduction="none"))
        self.scored[f"{prefix}accuracy"].append((logits.argmax(1) == labels).float())

    def on_validation_epoch_end(self) -> None:
        self.score("train/plain_", self.trainer.datamodule.training_sample())  # type: ignore[attr-defined]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.damped:
            if parameter.grad is not None:
                parameter.grad *= self.optim.attention_grad_scale

    def on_train_batch_end(self, *_: Any) -> None:
        self.network.constrain()
        if self.optim.max_norm:
            for parameter in self.network.parameters():
                if parameter.ndim > 1:
                    limit_norm(parameter, self.optim.max_norm)

    def epoch_metrics(self) -> dict[str, float]:
        """This epoch's means. Asking starts them afresh."""
        metrics = {name: torch.stack(values).mean().item() for name, values in self.losses.items()}
        metrics |= {name: torch.cat(values).mean().item() for name, values in self.scored.items()}
        self.losses.clear()
        self.scored.clear()
        return metrics

    def configure_optimizers(self) -> torch.optim.Optimizer:
        kind = torch.optim.AdamW if self.optim.name == "adamw" else torch.optim.Adam
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        fused = self.trainer.precision == "32-true"
        first, second = self.optim.betas
        return kind(
            self.parameters(),
            self.optim.lr,
            betas=(first, second),
            weight_decay=self.optim.weight_decay,
            fused=fused,
        )
