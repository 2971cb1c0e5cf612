"""Batch norm from given statistics, and across the processes of a distributed run."""

import torch
from torch import Tensor, distributed, nn
from torch.autograd.function import FunctionCtx
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning.errors import UserError


def uses_batch(norm: _BatchNorm) -> bool:
    return norm.training or norm.running_mean is None


def affine(
    norm: _BatchNorm, batch: tuple[Tensor, Tensor, Tensor | int] | None
) -> tuple[Tensor, Tensor]:
    """The gain and offset that `norm` amounts to, given the batch's mean, variance and count.

    As a call of `norm` would, this updates its running statistics, or uses them with no batch.
    """
    if batch is None:
        mean, variance = norm.running_mean, norm.running_var
    else:
        mean, variance, _ = batch
        track(norm, *batch)
    assert mean is not None and variance is not None
    gain = (variance + norm.eps).rsqrt()
    if not norm.affine:
        return gain, -gain * mean
    gain = gain * norm.weight
    return gain, norm.bias - gain * mean


@torch.no_grad()
def track(norm: _BatchNorm, mean: Tensor, variance: Tensor, count: Tensor | int) -> None:
    """Update the running statistics with a batch's."""
    if not (norm.training and norm.track_running_stats):
        return
    assert norm.num_batches_tracked is not None
    norm.num_batches_tracked.add_(1)
    rate = 1 / norm.num_batches_tracked if norm.momentum is None else norm.momentum
    for running, value in [
        (norm.running_mean, mean),
        (norm.running_var, variance * (count / (count - 1))),
    ]:
        assert running is not None
        running.lerp_(value.to(running.dtype), rate)


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: FunctionCtx, x: Tensor) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: FunctionCtx, gradient: Tensor) -> Tensor:
        return _SumOverRanks.apply(gradient)


def pool_ranks(mean: Tensor, variance: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and count of all ranks' values together, in one exchange."""
    own = torch.stack([mean, variance, torch.full_like(mean, count)])
    ranks = torch.arange(distributed.get_world_size(), device=own.device)
    table = _SumOverRanks.apply((ranks == distributed.get_rank())[:, None, None] * own)
    means, variances, counts = table.unbind(1)
    total = counts.detach().sum(0)
    shares = counts.detach() / total
    mean = (shares * means).sum(0)
    return mean, (shares * (variances + (means - mean).square())).sum(0), total


class SyncedNorm(_BatchNorm):
    """Batch norm over every rank's batch. Unlike torch's, it runs on any device."""

    def _check_input_dim(self, x: Tensor) -> None:
        """Any number of axes may follow (batch, map)."""

    def forward(self, x: Tensor) -> Tensor:
        if not is_synced(self):
            return super().forward(x)
        wide = x.to(torch.promote_types(x.dtype, torch.float32))
        variance, mean = torch.var_mean(wide, [0, *range(2, x.ndim)], correction=0)
        gain, offset = affine(self, pool_ranks(mean, variance, x.numel() // x.shape[1]))
        shape = (-1, *[1] * (x.ndim - 2))
        return torch.addcmul(offset.view(shape), wide, gain.view(shape)).to(x.dtype)


def is_synced(norm: _BatchNorm) -> bool:
    return isinstance(norm, SyncedNorm) and norm.training and distributed.is_initialized()


def synchronise(network: nn.Module) -> nn.Module:
    """Make every batch norm use the default process group's whole batch in training, in place.

    Parameters and `state_dict` keys stay as they are. With no process group, nothing changes.
    """
    for name, layer in network.named_modules():
        if not isinstance(layer, _BatchNorm):
            continue
        if type(layer).forward not in (
            _BatchNorm.forward,
            nn.SyncBatchNorm.forward,
            SyncedNorm.forward,
        ):
            raise UserError(
                f"The batch norm '{name}' has a forward method of its own, so it cannot be "
                "synchronised across devices. Use torch's own batch norm, or one device."
            )
        layer.__class__ = SyncedNorm  # keeps its tensors, its hooks, and every reference to it
    return network
