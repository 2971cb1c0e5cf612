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

    # Column 0 of `averages` is the mean window. The other columns have G[i, i + lag] at [i, lag].
    averages = _window_sums(signals, spectrum, n_taps, padding) / count  # (tap, 1 + lag)
    mean_window, products_by_lag = averages.split([1, n_taps], 1)
    upper_triangle = _shift_rows_right(products_by_lag)  # G, with zeros below its diagonal

    mean = filters @ mean_window[:, 0]
    # G is symmetric, so the entries above the diagonal can count twice, in place of those below.
    folded_g = upper_triangle + upper_triangle.triu(1)
    mean_square = (filters @ folded_g * filters).sum(1)  # w @ G @ w, for each kernel w
    variance = (mean_square - mean.square()).clamp_min(0)
    return mean, variance, count


def _shift_rows_right(square: Tensor) -> Tensor:
    """Move row i of a square matrix right by i places, and fill its start with zeros.

    For example, [[a, b], [c, d]] becomes [[a, b], [0, c]].
    """
    size = len(square)
    # The flat values (a b c d) are read as the overlapping rows [a, b] and [b, c]. `triu` then
    # clears the values that came from an earlier row.
    return square.contiguous().as_strided((size, size), (size - 1, 1)).triu()


def _shift_rows_left(matrix: Tensor) -> Tensor:
    """Move row i of a (k, 2k) matrix left by i places, and keep the first k columns.

    For example, [[a, b, c, d], [e, f, g, h]] becomes [[a, b], [f, g]].
    """
    n_rows, n_columns = matrix.shape
    # If the same values are read in rows that are one longer, each row starts one value later.
    return F.pad(matrix.flatten(), (0, n_rows)).view(n_rows, n_columns + 1)[:, :n_rows]


def _window_sums(
    signals: Tensor, spectrum: Tensor, window_length: int, padding: tuple[int, int]
) -> Tensor:
    """Slide a window over the padded signals, and sum what each position in the window holds.

    The sums give the mean and variance of a filter's output. For example, a window of 3 samples
    slides over the signal (a b c d e f):

                       position 0  position 1  position 2
        first window       a           b           c
        second window      b           c           d
        third window       c           d           e
        fourth window      d           e           f

    Position 0 sums to a + b + c + d. Each position holds the whole signal, except for a few samples
    at the ends. So it is fastest to sum the whole signal once, and to subtract those samples.

    `signals` is (signal, time), and `spectrum` is their real FFT.

    Returns:
        A tensor (window_length, 1 + window_length), with a row for each position. Column 0 sums the
        samples `x[t]` at that position, and column 1 + lag sums their products `x[t] * x[t + lag]`.
    """
    zeros_before, zeros_after = padding
    parts = torch.view_as_real(spectrum).flatten(0, -3)  # (signal, frequency, real and imaginary)
    power = parts.square().sum(0).sum(1)  # the power at each frequency, summed over the signals
    total = signals.sum()
    # The inverse FFT of the power is the sum of x[t] * x[t + lag] over all t, for each lag.
    autocorrelation = torch.fft.irfft(power)[:window_length]
    whole_signal = torch.cat([total[None], autocorrelation])
    missed_at_start = _sums_missed_at_start(signals, zeros_before, window_length)
    missed_at_end = _sums_missed_at_end(signals, zeros_after, window_length)
    return whole_signal - missed_at_start - missed_at_end


def _sums_missed_at_start(signals: Tensor, zeros_before: int, window_length: int) -> Tensor:
    """For each position in a sliding window, sum the first samples, which it never holds.

    The caller subtracts these from the sums over whole signals. For example, a window of 3 samples
    starts on (a b c). Position 0 misses nothing, position 1 misses a, and position 2 misses a + b.

    `signals` is (signal, time). The window also covers `zeros_before` zeros before each signal.

    Returns:
        A tensor (window_length, 1 + window_length), with a row for each position. Column 0 sums the
        missed samples `x[t]`, and column 1 + lag sums their products `x[t] * x[t + lag]`.
    """
    # Both t and lag are below `window_length`, so two windows' worth of samples is enough.
    head = signals[:, : 2 * window_length - zeros_before]
    by_sample = _sum_over_signals(head, zeros_before, window_length)  # Row t is for sample t.
    return by_sample.cumsum(0) - by_sample  # Row i is the sum of the rows before row i.


def _sums_missed_at_end(signals: Tensor, zeros_after: int, window_length: int) -> Tensor:
    """For each position in a sliding window, sum the last samples, which it never holds.

    The caller subtracts these from the sums over whole signals. For example, a window of 3 samples
    stops on (d e f). Position 0 misses e + f, position 1 misses f, and position 2 misses nothing.

    `signals` is (signal, time). The window also covers `zeros_after` zeros after each signal.

    Returns:
        A tensor (window_length, 1 + window_length), with a row for each position. Column 0 sums the
        missed samples `x[t]`, and column 1 + lag sums their products `x[t] * x[t + lag]`.
    """
    # Position 0 misses the most: `window_length - 1` samples, which are this tail and the zeros.
    tail_length = window_length - 1 - zeros_after
    tail = signals[:, max(0, signals.shape[1] - tail_length) :]
    zeros_before_tail = tail_length - tail.shape[1]  # This is 0 unless the signal is very short.
    by_sample = _sum_over_signals(tail, zeros_before_tail, window_length)  # Row t is for sample t.
    return by_sample.flip(0).cumsum(0).flip(0)  # Row i is the sum of the rows from row i on.


def _sum_over_signals(pieces: Tensor, zeros_before: int, window_length: int) -> Tensor:
    """Sum `x[t]` and `x[t] * x[t + lag]` over all signals `x`, separately for each t and lag.

    A filter's mean output is built from such sums of samples, and its variance from the products.

    Args:
        pieces: A short piece of every signal, (signal, sample).
        zeros_before: `x` is a piece with this many zeros before it, and with only zeros after it.
        window_length: Both t and lag run from 0 to `window_length - 1`.

    Returns:
        A tensor (window_length, 1 + window_length). Row t has the sum of `x[t]` in column 0, and
        the sum of `x[t] * x[t + lag]` in column 1 + lag.
    """
    # The goal is this table, in which entry [t, u] is the sum of x[t] * x[u]. Adding the zeros to
    # every signal would be slow, so only the middle is computed, and zeros are put around it:
    #
    #     0  0       0
    #     0  middle  0
    #     0  0       0
    n_rows, n_columns = window_length, 2 * window_length  # There are columns for every t + lag.
    samples_of_rows = pieces[:, : n_rows - zeros_before]
    middle = samples_of_rows.T @ pieces
    zeros_below = n_rows - zeros_before - middle.shape[0]
    zeros_right = n_columns - zeros_before - middle.shape[1]
    table = F.pad(middle, (zeros_before, zeros_right, zeros_before, zeros_below))

    products_by_lag = _shift_rows_left(table)  # Its entry [t, lag] is table[t, t + lag].
    sample_sums = F.pad(samples_of_rows.sum(0), (zeros_before, zeros_below))
    return torch.cat([sample_sums[:, None], products_by_lag], 1)
