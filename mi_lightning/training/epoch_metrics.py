"""This module averages losses and accuracies over an epoch, with torchmetrics."""

from collections import defaultdict

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric
from torchmetrics.classification import MulticlassAccuracy


class EpochMetrics:
    """Collect values during an epoch, under names such as `val/loss`, and average them at its end.

    Args:
        n_classes: The number of classes.
    """

    def __init__(self, n_classes: int) -> None:
        self.n_classes = n_classes
        self._metrics: dict[str, Metric] = {}
        self._training_values: dict[str, list[Tensor]] = defaultdict(list)

    def add_training(self, name: str, values: Tensor) -> None:
        """Record the values of one training step.

        The metric is only updated at the end of the epoch, because several updates in every step
        would slow a small network by a tenth.

        Args:
            name: The metric's name, such as `train/loss`.
            values: One number for the batch, or one for each trial.
        """
        self._training_values[name].append(values.detach().reshape(-1))

    def add_scores(
        self,
        loss_name: str,
        accuracy_name: str,
        logits: Tensor,
        labels: Tensor,
        sync_processes: bool,
    ) -> None:
        """Record the cross-entropy and the accuracy of one evaluation batch.

        Args:
            loss_name: The name of the cross-entropy's metric.
            accuracy_name: The name of the accuracy's metric.
            logits: The network's output, as (trial, class).
            labels: Each trial's class index.
            sync_processes: Whether to combine the values of all processes in distributed training.
                That is needed if each process scores only a part of the trials.
        """
        if loss_name not in self._metrics:
            accuracy = MulticlassAccuracy(
                self.n_classes, average="micro", validate_args=False, sync_on_compute=sync_processes
            )
            self._register(loss_name, _mean_metric(sync_processes), logits.device)
            self._register(accuracy_name, accuracy, logits.device)
        self._metrics[loss_name].update(
            nn.functional.cross_entropy(logits, labels, reduction="none")
        )
        self._metrics[accuracy_name].update(logits.argmax(1), labels)

    def compute(self, *prefixes: str) -> dict[str, float]:
        """Return the means of some metrics by name, and reset those metrics.

        Args:
            *prefixes: A metric is included if its name starts with one of these, such as `val/`.
        """
        # The values from training steps were only collected in lists. Turn them into metrics now.
        training_names = [name for name in self._training_values if name.startswith(prefixes)]
        for name in training_names:
            values = torch.cat(self._training_values.pop(name)).float()
            self._register(name, _mean_metric(sync_processes=True), values.device)
            self._metrics[name].update(values)
        names = [name for name in self._metrics if name.startswith(prefixes)]
        return {name: self._metrics.pop(name).compute().item() for name in names}

    def _register(self, name: str, metric: Metric, device: torch.device) -> None:
        self._metrics[name] = metric.to(device)


def _mean_metric(sync_processes: bool) -> MeanMetric:
    """Return a running mean that does not skip NaN values, so that divergence is visible.

    With `sync_processes`, the values of all processes in distributed training form one mean.
    """
    return MeanMetric(nan_strategy="disable", sync_on_compute=sync_processes)
