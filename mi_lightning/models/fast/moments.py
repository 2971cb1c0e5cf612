"""This module computes the mean and variance that signals would have after filtering.

It does so without filtering them. The fast stem (a network's first filters) needs both numbers for
its batch norm, but never builds the filtered signals.

A filter `w` with k taps slides over a signal. Each output is the dot product of `w` with one window
of k samples. Take the averages over all windows of all signals:

    m[i]    = the mean of window[i]                 (k,)
    G[i, j] = the mean of window[i] * window[j]     (k, k)

The output is linear in the window. So its mean is `w @ m`, its mean square is `w @ G @ w`, and its
variance is `w @ G @ w - (w @ m) ** 2`. Neither `m` nor `G` depends on the filter.

Both are cheap to find. As the window slides, its position i visits every sample of the padded
signal, except for the first i samples and the last k - 1 - i. So:

- `m[i]` follows from the sum of the whole signal, minus those few samples at the ends.
- `G[i, i + lag]` follows from the autocorrelation, which is the sum of `x[t] * x[t + lag]` over all
  t, minus the terms whose t is one of those few samples. The autocorrelation is the inverse Fourier
  transform of the power spectrum.
"""

import torch
import torch.nn.functional as F
from torch import Tensor


def filtered_moments(
    x: Tensor, spectrum: Tensor, filters: Tensor, padding: tuple[int, int]
) -> tuple[Tensor, Tensor, int]:
    """Return the mean and variance of each filter's output, over all signals and time steps.

    The signals are never filtered. Each output would be the dot product of a kernel `w` with one
    window of samples. So its mean square is `w @ G @ w`, where `G[i, j]` is the mean of `window[i]
    * window[j]` over all windows.

    Args:
        x: The signals, (..., time).
        spectrum: The real FFT of `x`, (..., frequency). The FFT's length must be even, and at least
            time + taps - 1, so that the autocorrelation does not wrap around.
        filters: The kernels, (filter, tap). A tap is one coefficient of a kernel.
        padding: The numbers of zeros that the convolution adds before and after each signal.

    Returns:
        The means (filter,), the variances (filter,), and the number of outputs of each filter.
    """
    signals = x.flatten(0, -2)  # (signal, time)
    k = filters.shape[1]
    steps = signals.shape[1] + sum(padding) - k + 1
    count = len(signals) * steps

    averages = _window_sums(signals, spectrum, k, padding) / count
    window_mean, products_by_lag = averages.split([1, k], 1)
    # products_by_lag[i, lag] is G[i, i + lag]. Reading it with rows of k - 1 values in place of k
    # moves row i right by i places, which gives the upper triangle of G.
    upper = products_by_lag.contiguous().as_strided((k, k), (k - 1, 1)).triu()

    mean = filters @ window_mean[:, 0]
    # G is symmetric, so counting each entry above the diagonal twice gives w @ G @ w.
    mean_square = (filters @ (upper + upper.triu(1)) * filters).sum(1)
    variance = (mean_square - mean.square()).clamp_min(0)
    return mean, variance, count


def _window_sums(signals: Tensor, spectrum: Tensor, k: int, padding: tuple[int, int]) -> Tensor:
    """Slide a window of `k` samples over the padded signals, and sum its samples and products.

    The sums run over all window positions and all signals. `signals` is (signal, time), and
    `spectrum` is the real FFT of the same signals.

    Returns:
        A tensor (k, 1 + k). In row i, column 0 is the sum of `window[i]`, and column 1 + lag is the
        sum of `window[i]` times the value that comes `lag` samples later.
    """
    power = torch.view_as_real(spectrum).flatten(0, -3).square().sum(0).sum(1)  # (frequency,)
    whole_signal = torch.cat([signals.sum()[None], torch.fft.irfft(power)[:k]])  # (1 + k,)

    # Row i of `first` holds the terms of sample i of the padded signal.
    first = _edge_sums(signals[:, : 2 * k - padding[0]], padding[0], k)
    # The rows of `last` hold those of its last k - 1 samples, of which some are padding.
    n_real = k - 1 - padding[1]
    end = signals[:, max(0, signals.shape[1] - n_real) :]
    last = _edge_sums(end, n_real - end.shape[1], k)

    missed_at_start = first.cumsum(0) - first  # the sum of the rows before row i
    missed_at_end = last.flip(0).cumsum(0).flip(0)  # the sum of the rows from row i on
    return whole_signal - missed_at_start - missed_at_end


def _edge_sums(edge: Tensor, n_zeros: int, k: int) -> Tensor:
    """Sum the samples, and the products of samples, in a piece at one end of the signals.

    When a window slides over a signal, its first element never reaches the last samples, and its
    last element never reaches the first samples. So `_window_sums`, which sums over all windows,
    subtracts these terms from the sums of the whole signal.

    Args:
        edge: A piece of every signal, (signal, sample). The piece is padded with `n_zeros` zeros at
            its start, and with zeros at its end up to a length of 2k.
        n_zeros: The number of zeros before the piece.
        k: The length of the kernel.

    Returns:
        A tensor (k, 1 + k) of sums over the signals. In row i, column 0 is the sum of sample i, and
        column 1 + lag is the sum of sample i times sample i + lag.
    """
    first_k = edge[:, : k - n_zeros]
    missing_rows = k - n_zeros - first_k.shape[1]
    missing_columns = 2 * k - n_zeros - edge.shape[1]
    # products[i, j] is the sum of sample i times sample j, and the shape is (k, 2k).
    products = F.pad(first_k.T @ edge, (n_zeros, missing_columns, n_zeros, missing_rows))
    # Reading it with rows that are one value longer moves row i left by i places.
    products_by_lag = F.pad(products.flatten(), (0, k)).view(k, 2 * k + 1)[:, :k]
    sample_sums = F.pad(first_k.sum(0), (n_zeros, missing_rows))
    return torch.cat([sample_sums[:, None], products_by_lag], 1)
