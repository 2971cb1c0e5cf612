"""This module applies batch norm from statistics that were computed elsewhere.

The fast paths need this, because they find a batch's mean and variance in their own way. So does
distributed training, in which each process (a "rank") sees only its part of the batch.
"""

import torch
from torch import Tensor, distributed, nn
from torch.autograd.function import FunctionCtx
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning.errors import UserError

# Each map's mean and biased variance, and the number of values that each was computed from.
BatchStatistics = tuple[Tensor, Tensor, Tensor | int]


def uses_batch_statistics(norm: _BatchNorm) -> bool:
    """Return whether `norm` normalises by each batch's statistics, and not by its running ones."""
    return norm.training or norm.running_mean is None


def gain_and_offset(norm: _BatchNorm, batch: BatchStatistics | None) -> tuple[Tensor, Tensor]:
    """Return the gain and offset for which the batch norm's output is `gain * x + offset`.

    Args:
        norm: The batch norm.
        batch: The batch's mean, variance and number of values. In training, they also update the
            running statistics of `norm`. With None, the running statistics are used instead.

    Returns:
        The gain and the offset, each with one value for each feature map.
    """
    if batch is None:
        mean, variance = norm.running_mean, norm.running_var
    else:
        mean, variance, count = batch
        update_running_statistics(norm, mean, variance, count)
    assert mean is not None and variance is not None
    gain = (variance + norm.eps).rsqrt()
    if not norm.affine:
        return gain, -gain * mean
    gain = gain * norm.weight
    return gain, norm.bias - gain * mean


@torch.no_grad()
def update_running_statistics(
    norm: _BatchNorm, mean: Tensor, variance: Tensor, count: Tensor | int
) -> None:
    """Update a batch norm's running mean and variance from one batch, as torch does in training.

    Args:
        norm: The batch norm. Nothing happens if it is in eval mode or tracks no statistics.
        mean: The batch's mean of each feature map.
        variance: The batch's biased variance of each feature map.
        count: The number of values that each mean was computed from.
    """
    if not (norm.training and norm.track_running_stats):
        return
    assert norm.running_mean is not None and norm.running_var is not None
    assert norm.num_batches_tracked is not None
    norm.num_batches_tracked.add_(1)
    # Without a momentum, all batches so far count equally.
    rate = 1 / norm.num_batches_tracked if norm.momentum is None else norm.momentum
    unbiased_variance = variance * (count / (count - 1))
    norm.running_mean.lerp_(mean.to(norm.running_mean.dtype), rate)
    norm.running_var.lerp_(unbiased_variance.to(norm.running_var.dtype), rate)


class _SumOverRanks(torch.autograd.Function):
    """Sums a tensor over all training processes (ranks), and sends gradients back to each one."""

    @staticmethod
    def forward(ctx: FunctionCtx, x: Tensor) -> Tensor:
        """Return the sum of the tensors `x` of all training processes, in the same shape."""
        total = x.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: FunctionCtx, gradient: Tensor) -> Tensor:
        """Sum the gradient over all processes, because every process's loss depends on the sum."""
        return _SumOverRanks.apply(gradient)


def combine_statistics_of_ranks(
    mean: Tensor, variance: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean and variance of a batch that is divided among several processes.

    In distributed training, each process (a "rank") sees only its part of the batch. Every rank
    must call this function, because the ranks wait for each other.

    Args:
        mean: This rank's mean of each feature map.
        variance: This rank's biased variance of each feature map.
        count: The number of values that each of this rank's means was computed from.

    Returns:
        The overall mean, biased variance and count, each with one value for each feature map.
    """
    # Each rank fills its own row of a table of zeros, so one sum gives every rank the whole table.
    own_row = torch.stack([mean, variance, torch.full_like(mean, count)])
    ranks = torch.arange(distributed.get_world_size(), device=own_row.device)
    is_own_rank = ranks == distributed.get_rank()
    table = _SumOverRanks.apply(is_own_rank[:, None, None] * own_row)  # (rank, 3, map)
    means, variances, counts = table.unbind(1)

    total_count = counts.detach().sum(0)
    shares = counts.detach() / total_count
    total_mean = (shares * means).sum(0)
    # The overall variance is the variance within the ranks plus the variance between their means.
    total_variance = (shares * (variances + (means - total_mean).square())).sum(0)
    return total_mean, total_variance, total_count


class SyncedNorm(_BatchNorm):
    """A batch norm whose statistics cover the batches of all training processes (ranks).

    Unlike torch's SyncBatchNorm, it runs on any device.
    """

    def _check_input_dim(self, x: Tensor) -> None:
        """Skip torch's check of the number of axes, so that 1D, 2D and 3D inputs all work."""

    def forward(self, x: Tensor) -> Tensor:
        """Normalise each feature map of `x` (batch, feature map, ...), and keep the shape."""
        if not is_synced(self):
            return super().forward(x)
        precise = x.to(torch.promote_types(x.dtype, torch.float32))
        all_axes_but_map = [0, *range(2, x.ndim)]
        variance, mean = torch.var_mean(precise, all_axes_but_map, correction=0)
        count = x.numel() // x.shape[1]
        gain, offset = gain_and_offset(self, combine_statistics_of_ranks(mean, variance, count))
        per_map = (-1,) + (1,) * (x.ndim - 2)  # This shape broadcasts over the later axes.
        return torch.addcmul(offset.view(per_map), precise, gain.view(per_map)).to(x.dtype)


def is_synced(norm: _BatchNorm) -> bool:
    """Return whether `norm` must now combine its statistics with those of other processes.

    This is true for a `SyncedNorm` in training mode, during distributed training.
    """
    return isinstance(norm, SyncedNorm) and norm.training and distributed.is_initialized()


def synchronise(network: nn.Module) -> nn.Module:
    """Make every batch norm of a network use the statistics of all training processes together.

    The processes are those of torch's default process group. If there is no process group, the
    batch norms work as before.

    Args:
        network: The network to change in place. Its parameters and `state_dict` keys are kept.

    Returns:
        The same network.

    Raises:
        UserError: If a batch norm's class overrides `forward`, because that method would be lost.
    """
    standard_forwards = (_BatchNorm.forward, nn.SyncBatchNorm.forward, SyncedNorm.forward)
    for name, layer in network.named_modules():
        if not isinstance(layer, _BatchNorm):
            continue
        if type(layer).forward not in standard_forwards:
            raise UserError(
                f"The network's layer '{name}' has a forward method of its own, in the batch norm "
                f"class {type(layer).__name__}. Training on several devices must replace that "
                "method, so that the devices share their batch statistics. Use a standard batch "
                "norm such as nn.BatchNorm1d, or train on one device."
            )
        # Changing the class keeps the layer's tensors, its hooks and every reference to it.
        layer.__class__ = SyncedNorm
    return network
