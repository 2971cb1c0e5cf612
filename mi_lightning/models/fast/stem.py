"""This module speeds up a network's first layers by applying the spatial filter first.

Those layers are the `Stem`: a temporal filter, batch norm and a spatial filter. "Literal" below
means that they run in that order.

The literal stem filters every channel with every temporal filter, applies batch norm, and then
mixes the channels. Between these layers lies a large (batch, filter, channel, time) tensor, which
takes most of the time of a training step. That tensor is not needed:

1. Once its mean and variance are known, batch norm is only a gain `g` and an offset `b` for each
   filter. In training, `moments.py` finds that mean and variance directly from the input.
2. Filtering acts along time and mixing acts across channels. Both are linear, so their order does
   not matter. For a map with temporal kernel `w` and channel weights `s`:

       sum over c of s[c] * (g * conv(x[c], w) + b)                 the literal order
           = conv(sum over c of s[c] * x[c], g * w) + b * sum(s)    the order used here

So only one signal is filtered for each map, however many channels there are. Filtering is done as a
multiplication of spectra, and one FFT of the input serves both the statistics and the filtering.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from mi_lightning.models.batch_norm import (
    BatchStatistics,
    combine_statistics_of_ranks,
    gain_and_offset,
    is_synced,
    uses_batch_statistics,
)
from mi_lightning.models.fast.moments import filtered_moments
from mi_lightning.models.fast.padding import zero_pad
from mi_lightning.models.fast.switch import standard_ops_only, without_autocast


def spatial_first(stem: Any, x: Tensor) -> Tensor:
    """Return the output of a `Stem`, computed faster by mixing the channels before filtering.

    A `Stem` is a temporal convolution, a batch norm and a spatial convolution, in that order.

    Normally the filtering uses an FFT. It uses `F.conv1d` instead if torch is compiling or
    exporting the network, or if the user has turned the fast layers off (`layers=literal`). The
    batch norm must then use its running statistics (eval mode).

    Args:
        stem: The `Stem` whose weights are used.
        x: The trials, (batch, channel, time).

    Returns:
        The feature maps, (batch, map, time step). Each map is the output of one temporal filter and
        one spatial filter.
    """
    if standard_ops_only():
        kernels, bias = _kernels_with_batch_norm(stem, statistics=None)
        mixed = F.pad(stem.spatial.weight.flatten(1) @ x, stem.padding)  # (batch, map, time)
        return F.conv1d(mixed, kernels[:, None], bias, groups=len(kernels))
    with without_autocast(x):
        return _by_fft(stem, x)


def _by_fft(stem: Any, x: Tensor) -> Tensor:
    """Apply a network's first layers to `x` (batch, channel, time), in the frequency domain.

    `stem` holds those layers: a temporal convolution, a batch norm and a spatial convolution.

    The result is (batch, map, time step), where each map is the output of one temporal filter and
    one spatial filter. The values of each map are adjacent in memory, because the next layers are
    faster with that layout.
    """
    dtype = torch.promote_types(stem.temporal.weight.dtype, torch.float32)  # FFTs need 32 bits.
    x = x.to(dtype).transpose(0, 1)  # (channel, batch, time)
    filters = stem.temporal.weight.flatten(1).to(dtype)  # (filter, time)
    _, batch, time = x.shape
    kernel_length = filters.shape[1]

    # The FFT treats a signal as a circle. The added zeros keep the kernel from joining its ends.
    n_fft = _fft_length(time + kernel_length)
    x = zero_pad(x, 0, n_fft - time)
    spectrum = torch.fft.rfft(x)  # (channel, batch, frequency)

    # In training, batch norm needs the mean and variance of each temporal filter's output. They
    # follow from the input's mean and autocorrelation, so that output is never computed.
    statistics: BatchStatistics | None = None
    if uses_batch_statistics(stem.norm):
        statistics = filtered_moments(x[..., :time], spectrum, filters, stem.padding)
        if is_synced(stem.norm):  # Several processes (ranks) each have a part of the batch.
            statistics = combine_statistics_of_ranks(*statistics)
    # Merge the norm into the temporal filters, which gives a kernel and a bias for each map.
    kernels, bias = _kernels_with_batch_norm(stem, statistics)

    # The FFT is linear, so mixing the spectra gives the spectra of the mixed signals.
    spatial_weights = stem.spatial.weight.flatten(1).to(dtype)  # (map, channel)
    mixed = _MixChannels.apply(spatial_weights, torch.view_as_real(spectrum).flatten(1))
    mixed = mixed.view(len(spatial_weights), batch, -1, 2)  # (map, batch, frequency, 2 parts)

    # Multiply each map's spectrum by that of its kernel, and take the inverse FFT.
    response = _frequency_responses(kernels.to(dtype), n_fft, delay=stem.padding[0])
    steps = time + sum(stem.padding) - kernel_length + 1
    y = _FilterSpectra.apply(torch.view_as_complex(mixed), response, bias.to(dtype), steps)
    return y.transpose(0, 1).to(stem.temporal.weight.dtype)


def _frequency_responses(kernels: Tensor, n_fft: int, delay: int) -> Tensor:
    """Return each kernel's frequency response, by which a signal's spectrum is to be multiplied.

    The inverse FFT of that product equals `F.conv1d` of the signal with `delay` zeros before it.
    The responses are already divided by `n_fft`, so the inverse FFT must not divide again.

    `kernels` has the shape (n_kernels, kernel length). The result has the shape (n_kernels, 1,
    n_frequencies), so that it broadcasts over a batch.
    """
    padded = F.pad(kernels, (0, n_fft - kernels.shape[1]))
    # Zeros before the signal would move it right. Moving the kernel left has the same effect.
    shifted = padded.roll(-delay, 1)
    # `F.conv1d` does not reverse the kernel, so it multiplies by the conjugate of the kernel's FFT.
    return torch.fft.ihfft(shifted)[:, None]  # ihfft(x) is conj(rfft(x)) / n_fft.


class _MixChannels(torch.autograd.Function):
    """Mixes EEG channels by a matrix product. Its backward pass is faster than autograd's."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, signals: Tensor) -> Tensor:
        """Mix the channels: return the matrix product `weights @ signals`.

        `weights` is (output, channel), with a spatial filter in each row. `signals` is (channel,
        n), where n counts all the values of one channel. The result is (output, n).
        """
        ctx.save_for_backward(weights, signals)
        return weights @ signals

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the gradient of the weights, and that of the signals if it is needed."""
        weights, signals = ctx.saved_tensors
        with without_autocast(signals):
            # This equals `grad_output @ signals.T`, but is twice as fast. Distributed training
            # needs the gradient to have the weights' memory layout, so it is made contiguous.
            grad_weights = (signals @ grad_output.T).T.contiguous()
            grad_signals = weights.T @ grad_output if ctx.needs_input_grad[1] else None
        return grad_weights, grad_signals


class _FilterSpectra(torch.autograd.Function):
    """Filters signals by multiplying their spectra, and returns the result in the time domain.

    Its backward pass goes through the data half as often as autograd's backward pass would.
    """

    @staticmethod
    def forward(ctx: Any, spectra: Tensor, response: Tensor, bias: Tensor, steps: int) -> Tensor:
        """Multiply the spectra by the response, transform them back, and add the bias.

        Each feature map is filtered with its own frequency response. `map` is the axis of those
        maps.

        Args:
            ctx: The object in which autograd keeps what `backward` needs.
            spectra: The complex spectra, (map, batch, frequency).
            response: The frequency responses divided by the FFT's length, (map, 1, frequency).
            bias: A value to add to each map.
            steps: The number of time samples to keep.

        Returns:
            The filtered signals, (map, batch, steps).
        """
        ctx.save_for_backward(spectra, response)
        y = torch.fft.irfft(spectra * response, norm="forward")  # "forward" means no division here.
        return y[..., :steps] + bias[:, None, None]

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        """Return the gradients of the spectra, the filters' frequency response and the bias.

        `forward` computed `irfft(spectra * response, norm="forward") + bias`. `spectra` is (map,
        trial, frequency), `response` is (map, 1, frequency), and `grad_y` is (map, trial, time).

        Going back through this unscaled `irfft` takes an `rfft`. Each factor of the complex product
        then gets the product's gradient times the conjugate of the other factor.
        """
        spectra, response = ctx.saved_tensors
        n_bins = spectra.shape[2]
        n_fft = 2 * (n_bins - 1)  # A real FFT has n_fft / 2 + 1 bins.
        grad_spectrum = torch.fft.rfft(zero_pad(grad_y, 0, n_fft - grad_y.shape[2]))
        # Every bin but the first and the last also stands for its negative frequency, so it counts
        # twice. These counts are (1, 2, 2, ..., 2, 1).
        inner_counts = grad_y.new_full((n_bins - 2,), 2)
        counts = F.pad(inner_counts, (1, 1), value=1)
        # All trials share the response, so their gradients are summed. `conj_physical` makes a
        # copy, which can safely be multiplied in place.
        grad_response = spectra.conj_physical().mul_(grad_spectrum).sum(1, keepdim=True) * counts
        grad_bias = grad_spectrum[..., 0].real.sum(1)  # The first bin is the sum over time.
        factor = response.conj() * counts
        if torch.is_grad_enabled():  # A second derivative needs `grad_spectrum` unchanged.
            grad_spectra = grad_spectrum * factor
        else:
            grad_spectra = grad_spectrum.mul_(factor)
        return grad_spectra, grad_response, grad_bias, None


def _kernels_with_batch_norm(
    stem: Any, statistics: BatchStatistics | None
) -> tuple[Tensor, Tensor]:
    """Merge a batch norm into the temporal convolution before it, and return kernels and biases.

    `stem` has a temporal convolution, a batch norm and a spatial convolution. The batch norm
    computes `gain * x + offset`. So for each output channel of the spatial convolution:

        kernel = gain * temporal kernel
        bias   = offset * the sum of the spatial weights

    Args:
        stem: The three layers.
        statistics: The batch's mean and variance, or None to use the running statistics.

    Returns:
        The kernels (output channel, kernel length) and the biases (output channel,).
    """
    gain, offset = gain_and_offset(stem.norm, statistics)
    kernels = _repeat_for_maps(stem, gain[:, None] * stem.temporal.weight.flatten(1))
    bias = _repeat_for_maps(stem, offset) * stem.spatial.weight.sum((1, 2, 3))
    return kernels, bias


def _repeat_for_maps(stem: Any, per_filter: Tensor) -> Tensor:
    """Repeat each row `stem.multiplier` times, which turns (filter, ...) into (map, ...).

    Each temporal filter is used by `multiplier` feature maps. With a multiplier of 2, the rows [a,
    b] become [a, a, b, b].
    """
    return torch.stack([per_filter] * stem.multiplier, 1).flatten(0, 1)


def _fft_length(minimum: int) -> int:
    """Return the shortest even length of at least `minimum` at which an FFT is fast.

    An FFT is several times as fast if its length is a power of two times a small odd number.
    """
    lengths = []
    for odd in (1, 3, 5, 7, 9):
        length = 2 * odd
        while length < minimum:
            length *= 2
        lengths.append(length)
    return min(lengths)
