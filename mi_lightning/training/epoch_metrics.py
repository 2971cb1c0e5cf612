"""An epoch's losses and accuracies, computed by torchmetrics."""

from collections import defaultdict

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric
from torchmetrics.classification import MulticlassAccuracy


class EpochMetrics:
    """Collects values under names such as `val/loss`, until `compute` ends their epoch."""

    def __init__(self, n_classes: int) -> None:
        self.n_classes = n_classes
        self._by_name: dict[str, Metric] = {}
        self._waiting: dict[str, list[Tensor]] = defaultdict(list)

    def add_training(self, name: str, values: Tensor) -> None:
        """Keep one step's values. They reach their metric together, when the epoch ends, because
        several updates in every step would slow a small network by a tenth."""
        self._waiting[name].append(values.detach().reshape(-1))

    def add_scores(
        self, loss_name: str, accuracy_name: str, logits: Tensor, labels: Tensor, is_shared: bool
    ) -> None:
        """Score a batch of logits (trial, class) against the classes' indices.

        `is_shared` says that each rank has only its share of the trials. Otherwise every rank
        scores all of them, and the metrics are not synchronised.
        """
        if loss_name not in self._by_name:
            accuracy = MulticlassAccuracy(
                self.n_classes, average="micro", validate_args=False, sync_on_compute=is_shared
            )
            self._start(loss_name, _mean(is_shared), logits.device)
            self._start(accuracy_name, accuracy, logits.device)
        self._by_name[loss_name].update(
            nn.functional.cross_entropy(logits, labels, reduction="none")
        )
        self._by_name[accuracy_name].update(logits.argmax(1), labels)

    def compute(self, *prefixes: str) -> dict[str, float]:
        """The metrics whose names begin with one of `prefixes`. Those then start afresh."""
        for name in [name for name in self._waiting if name.startswith(prefixes)]:
            values = torch.cat(self._waiting.pop(name)).float()
            self._start(name, _mean(is_shared=True), values.device)
            self._by_name[name].update(values)
        ended = [name for name in self._by_name if name.startswith(prefixes)]
        return {name: self._by_name.pop(name).compute().item() for name in ended}

    def _start(self, name: str, metric: Metric, device: torch.device) -> None:
        self._by_name[name] = metric.to(device)


def _mean(is_shared: bool) -> MeanMetric:
    # By default it would leave out a NaN, and hide that training has diverged.
    return MeanMetric(nan_strategy="disable", sync_on_compute=is_shared)
