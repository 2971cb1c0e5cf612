"""The mean and variance of filtered signals, found without filtering them."""

import torch
import torch.nn.functional as F
from torch import Tensor


def filtered_moments(
    x: Tensor, spectrum: Tensor, filters: Tensor, padding: tuple[int, int]
) -> tuple[Tensor, Tensor, int]:
    """Mean, variance and count of each filter's output over all of `x` (..., time), zero-padded.

    If length-k windows have mean `m` and second moment `G`, filter `w` gives mean `w.m` and
    variance `w'Gw - (w.m)^2`. Here `G[i, i + lag]` is kept as `second[i, lag]`. `spectrum` is the
    real FFT of `x`, at an even length of at least time + k - 1.
    """
    rows, k = x.flatten(0, -2), filters.shape[1]
    steps = rows.shape[1] + sum(padding) - k + 1
    count = len(rows) * steps
    power = torch.view_as_real(spectrum).flatten(0, -3).square().sum(0).sum(1)
    whole = torch.cat([rows.sum()[None], torch.fft.irfft(power)[:k]])
    # Tap i meets every padded sample but the first i and the last k - 1 - i.
    head = _edge_sums(rows[:, : 2 * k - padding[0]], padding[0], k)
    inside = k - 1 - padding[1]  # how many of the last k - 1 are not padding
    last = rows[:, max(0, rows.shape[1] - inside) :]
    tail = _edge_sums(last, inside - last.shape[1], k)
    sums = whole - (head.cumsum(0) - head) - tail.flip(0).cumsum(0).flip(0)
    first, second = (sums / count).split([1, k], 1)
    upper = second.contiguous().as_strided((k, k), (k - 1, 1)).triu()
    mean, squares = filters @ first[:, 0], (filters @ (upper + upper.triu(1)) * filters).sum(1)
    return mean, (squares - mean.square()).clamp_min(0), count


def _edge_sums(edge: Tensor, zeros: int, k: int) -> Tensor:
    """Row i < k: the sum of sample i, then of its products with samples i to i + k - 1.

    Samples are counted with `zeros` zeros before `edge`, and as many as needed after it.
    """
    early = edge[:, : k - zeros]
    below, right = k - zeros - early.shape[1], 2 * k - zeros - edge.shape[1]
    products = F.pad(early.T @ edge, (zeros, right, zeros, below))
    skewed = F.pad(products.flatten(), (0, k)).view(k, 2 * k + 1)[:, :k]
    return torch.cat([F.pad(early.sum(0), (zeros, below))[:, None], skewed], 1)
