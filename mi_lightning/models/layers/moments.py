"""The mean and variance of filtered signals, found without filtering them."""

import torch
import torch.nn.functional as F
from torch import Tensor


def filtered_moments(
    x: Tensor, filters: Tensor, padding: tuple[int, int]
) -> tuple[Tensor, Tensor, int]:
    """Mean, variance and count of each filter's output over all of `x` (..., time), zero-padded.

    If length-k windows have mean `m` and second moment `G`, filter `w` gives mean `w.m` and
    variance `w'Gw - (w.m)^2`. Here `G[i, i + lag]` is kept as `second[i, lag]`.
    """
    k = filters.shape[1]
    rows = F.pad(x.flatten(0, -2), padding)
    steps = rows.shape[1] - k + 1
    count = len(rows) * steps
    # Tap i meets every sample but the first i and the last k - 1 - i.
    head, tail = _edge_sums(rows[:, : 2 * k], k), _edge_sums(rows[:, steps:], k)
    whole = torch.cat([rows.sum()[None], _autocorrelation(rows, k)])
    sums = whole - (head.cumsum(0) - head) - tail.flip(0).cumsum(0).flip(0)
    first, second = sums[:, 0] / count, sums[:, 1:] / count
    mean = filters @ first
    pairs = filters[:, :, None] * F.pad(filters, (0, k - 1)).unfold(1, k, 1)
    by_lag = (pairs * second).sum(1)
    return mean, (2 * by_lag.sum(1) - by_lag[:, 0] - mean.square()).clamp_min(0), count


def _edge_sums(edge: Tensor, k: int) -> Tensor:
    """Row i < k: the sum of sample i, then of its products with samples i to i + k - 1."""
    edge = F.pad(edge, (0, 2 * k - edge.shape[1]))
    products = edge[:, :k].T @ edge
    skewed = F.pad(products.flatten(), (0, k)).view(k, 2 * k + 1)[:, :k]
    return torch.cat([edge[:, :k].sum(0)[:, None], skewed], 1)


def _autocorrelation(rows: Tensor, k: int) -> Tensor:
    blocks = F.pad(rows, (0, k + -rows.shape[1] % k)).view(-1, k)
    products = torch.cat([blocks.T @ blocks, blocks[:-1].T @ blocks[1:]], 1)
    return F.pad(products.flatten(), (0, k)).view(k, 2 * k + 1)[:, :k].sum(0)
