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
    """Compute the mean and variance that each filter's output would have, without filtering.

    They are taken over all signals and time steps. An output sample is the dot product of a kernel
    `w` with one window of the signal. So the outputs' mean is `w @ mean_window`. Their mean square
    is `w @ G @ w`, where `G[i, j]` is the mean of `window[i] * window[j]` over all windows.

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
    n_taps = filters.shape[1]
    windows_per_signal = signals.shape[1] + sum(padding) - n_taps + 1
    count = len(signals) * windows_per_signal

    averages = _window_sums(signals, spectrum, n_taps, padding) / count
    mean_window, products_by_lag = averages.split([1, n_taps], 1)
    # products_by_lag[i, lag] is G[i, i + lag], so the upper triangle of G is these rows, shifted.
    upper = _shift_rows_right(products_by_lag)

    mean = filters @ mean_window[:, 0]
    # G is symmetric, so counting each entry above the diagonal twice gives w @ G @ w.
    mean_square = (filters @ (upper + upper.triu(1)) * filters).sum(1)
    variance = (mean_square - mean.square()).clamp_min(0)
    return mean, variance, count


def _shift_rows_right(square: Tensor) -> Tensor:
    """Move row i of a square matrix right by i places, and fill its start with zeros.

    For example, [[a, b], [c, d]] becomes [[a, b], [0, c]].
    """
    size = len(square)
    # With a row stride of size - 1, each row starts one value earlier than it normally would.
    return square.contiguous().as_strided((size, size), (size - 1, 1)).triu()


def _shift_rows_left(matrix: Tensor) -> Tensor:
    """Move row i of a (k, 2k) matrix left by i places, and keep the first k columns.

    For example, [[a, b, c, d], [e, f, g, h]] becomes [[a, b], [f, g]].
    """
    n_rows, n_columns = matrix.shape
    # If the same values are read in rows that are one longer, each row starts one value later.
    return F.pad(matrix.flatten(), (0, n_rows)).view(n_rows, n_columns + 1)[:, :n_rows]


def _window_sums(signals: Tensor, spectrum: Tensor, k: int, padding: tuple[int, int]) -> Tensor:
    """Slide a window of `k` samples over the padded signals, and return sums over all windows.

    For example, with k = 3 the signal (a b c d e) has three windows:

        window[0]  window[1]  window[2]
            a          b          c
            b          c          d
            c          d          e

    So `window[i]` sums to the whole signal, minus its first i samples and its last k - 1 - i
    samples. The same holds for the products of each sample with later samples.

    `signals` is (signal, time), and `spectrum` is their real FFT.

    Returns:
        A tensor (k, 1 + k). In row i, column 0 is the sum of `window[i]`, and column 1 + lag is the
        sum of `window[i]` times the value that comes `lag` samples later.
    """
    zeros_before, zeros_after = padding
    power = torch.view_as_real(spectrum).flatten(0, -3).square().sum(0).sum(1)  # (frequency,)
    total = signals.sum()
    autocorrelation = torch.fft.irfft(power)[:k]  # the sum of x[t] * x[t + lag], for each lag
    whole_signal = torch.cat([total[None], autocorrelation])  # (1 + k,)
    first_samples = _sums_at_start(signals, zeros_before, k)
    last_samples = _sums_at_end(signals, zeros_after, k)
    return whole_signal - first_samples - last_samples


def _sums_at_start(signals: Tensor, zeros_before: int, k: int) -> Tensor:
    """Return a tensor (k, 1 + k) whose row i has sums over the padded signals' first i samples.

    Column 0 sums the samples `x[t]`, and column 1 + lag sums the products `x[t] * x[t + lag]`.
    `signals` is (signal, time), and does not include the `zeros_before` zeros of padding.
    """
    # With t and lag both below k, only the first 2k samples of a padded signal are needed.
    head = signals[:, : 2 * k - zeros_before]
    by_sample = _sums_by_sample(head, zeros_before, k)  # Row t has the terms of sample t.
    return by_sample.cumsum(0) - by_sample  # Row i is the sum of the rows before row i.


def _sums_at_end(signals: Tensor, zeros_after: int, k: int) -> Tensor:
    """Return a tensor (k, 1 + k) whose row i has sums over the last k - 1 - i padded samples.

    Column 0 sums the samples `x[t]`, and column 1 + lag sums the products `x[t] * x[t + lag]`.
    `signals` is (signal, time), and does not include the `zeros_after` zeros of padding.
    """
    # A padded signal's last k - 1 samples are this tail, and then the zeros.
    tail_length = k - 1 - zeros_after
    tail = signals[:, max(0, signals.shape[1] - tail_length) :]
    zeros_before_tail = tail_length - tail.shape[1]  # This is 0 unless the signal is very short.
    by_sample = _sums_by_sample(tail, zeros_before_tail, k)  # Row t has the terms of sample t.
    return by_sample.flip(0).cumsum(0).flip(0)  # Row i is the sum of the rows from row i on.


def _sums_by_sample(pieces: Tensor, n_zeros: int, k: int) -> Tensor:
    """For each of the first `k` samples, sum its value and its lagged products over all signals.

    Args:
        pieces: A short piece of every signal, (signal, sample).
        n_zeros: Each piece is treated as if it had this many zeros before it, and enough zeros
            after it to be 2k samples long. Below, `x` is such a padded piece.
        k: The number of samples, and also of lags.

    Returns:
        A tensor (k, 1 + k). In row i, column 0 is the sum of `x[i]`, and column 1 + lag is the sum
        of `x[i] * x[i + lag]`.
    """
    # Padding every signal would be slow. So the sums are computed without the zeros, and the
    # zeros' rows and columns are then added to the result.
    first_samples = pieces[:, : k - n_zeros]  # the part of x[:k] that is not padding
    n_rows_after = k - n_zeros - first_samples.shape[1]
    n_columns_after = 2 * k - n_zeros - pieces.shape[1]
    left_and_right, above_and_below = (n_zeros, n_columns_after), (n_zeros, n_rows_after)
    # products[i, j] is the sum of x[i] * x[j], and the shape is (k, 2k).
    products = F.pad(first_samples.T @ pieces, (*left_and_right, *above_and_below))
    products_by_lag = _shift_rows_left(products)  # [i, lag] is products[i, i + lag]
    sample_sums = F.pad(first_samples.sum(0), above_and_below)
    return torch.cat([sample_sums[:, None], products_by_lag], 1)
