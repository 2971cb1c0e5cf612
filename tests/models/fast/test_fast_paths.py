"""Each fast layer against torch's own, in outputs, gradients and running statistics."""

import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from mi_lightning.models.fast.attention import ChunkedAttention
from mi_lightning.models.fast.block_dft import block_dft_conv
from mi_lightning.models.fast.dropout import draw_mask
from mi_lightning.models.fast.switch import literal_layers
from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.convolution import Conv, same_padding
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.filter_bank import FilterBank
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.svm_attention import _CNN

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
ints = st.integers


def results(layer, x):
    y = layer(x)
    gradients = torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()])
    return y, gradients, layer.state_dict(), layer.eval()(x)


def assert_equals_literal(layer, *shape):
    torch.manual_seed(0)
    for parameter in layer.double().parameters():
        torch.nn.init.normal_(parameter, 0, 0.5)
    x = (torch.randn(shape, dtype=torch.float64) + 1).requires_grad_()
    with literal_layers():
        expected = results(copy.deepcopy(layer), x)
    torch.testing.assert_close(results(layer, x), expected, rtol=1e-8, atol=1e-8)


@quick
@given(ints(1, 3), ints(1, 4), ints(2, 150), ints(1, 70), ints(1, 3), st.booleans())
def test_stem(batch, channels, time, kernel, multiplier, symmetric):
    padding = (kernel // 2, kernel // 2) if symmetric else same_padding(kernel)
    assert_equals_literal(Stem(channels, 2, multiplier, kernel, padding), batch, channels, time)


@pytest.mark.parametrize("offset", [0, 800, -6000])
@pytest.mark.parametrize("blind_to_offset", [False, True])
def test_the_stem_in_float32_survives_a_dc_offset(offset, blind_to_offset):
    torch.manual_seed(0)
    stem, x = Stem(4, 8, 2, 64, same_padding(64)), 10 * torch.randn(8, 4, 1000) + offset
    if blind_to_offset:  # the worst case: large terms of the variance cancel
        stem.temporal.weight.data -= stem.temporal.weight.data.mean(3, keepdim=True)
    exact = copy.deepcopy(stem).double()
    with literal_layers():
        expected = exact(x.double())
    assert (stem(x) - expected).norm() < 1e-3 * expected.norm()
    torch.testing.assert_close(
        stem.norm.running_var, exact.norm.running_var.float(), rtol=2e-3, atol=0
    )


def test_the_stem_survives_a_flat_signal():
    stem = Stem(2, 2, 2, 16, same_padding(16))
    torch.testing.assert_close(stem(torch.zeros(2, 2, 50)), torch.zeros(2, 4, 50))


def test_a_cumulative_average_of_running_statistics():
    stem = Stem(2, 2, 2, 16, same_padding(16))
    stem.norm.momentum = None
    stem(torch.randn(3, 2, 40))
    assert_equals_literal(stem, 3, 2, 40)


@quick
@given(
    ints(1, 3),
    ints(30, 60),
    ints(1, 12),
    ints(1, 12),
    st.sampled_from(["elu", "square", "elu_before_norm"]),
)
def test_norm_pool(batch, time, size, stride, activation):
    assert_equals_literal(NormPool(3, size, stride, activation), batch, 3, time)


@quick
@given(ints(1, 40), ints(40, 90), ints(0, 9), ints(0, 9), ints(1, 2), st.sampled_from([1, 2, 6]))
def test_conv(kernel, time, before, after, dilation, groups):
    conv = Conv(6, 6, kernel, (before, after), dilation, groups)
    assert_equals_literal(conv, 4, 6, time * dilation)


@pytest.mark.parametrize("time", [32, 37])
def test_norm_and_max_pool(time):
    assert_equals_literal(_CNN(3, [4, 5], 9, None, 0), 4, 3, time)


def test_block_dft_serves_training_after_inference_mode():
    x, weight = torch.randn(2, 3, 200), torch.randn(4, 3, 53, requires_grad=True)
    with torch.inference_mode():
        block_dft_conv(x, weight, (0, 0))
    outputs = block_dft_conv(x, weight, (0, 0)), F.conv1d(x, weight)
    gradients = [torch.autograd.grad(y.sum(), weight) for y in outputs]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("channels", "bias"), [(1, True), (3, False), (22, True)])
def test_merged_conv(channels, bias):
    assert_equals_literal(FilterBank(channels, 40, 25, bias), 4, channels, 90)


@pytest.mark.parametrize("steps", [1, 15, 61])
def test_self_attention_equals_torchs(steps):
    torch.manual_seed(0)
    ours, x = SelfAttention(12, 3, 4), torch.randn(30, steps, 12)
    theirs = torch.nn.MultiheadAttention(12, 3, batch_first=True)
    theirs.in_proj_weight, theirs.in_proj_bias, theirs.out_proj = *ours.qkv.parameters(), ours.out
    torch.testing.assert_close(ours(x), theirs(x, x, x)[0])
    assert_equals_literal(ours, 30, steps, 12)


@pytest.mark.parametrize("rate", [0.5, 0.3])
def test_chunked_attention_with_dropout(rate):
    inputs = torch.randn(3, 80, 4, 61, dtype=torch.float64, requires_grad=True)
    q, k, v = inputs
    torch.manual_seed(0)
    mask, scale = draw_mask((80, 61, 61), rate)
    torch.manual_seed(0)
    outputs = ChunkedAttention.apply(q, k, v, rate), v @ ((q.mT @ k).softmax(2) * mask * scale).mT
    gradients = [torch.autograd.grad(y.sin().sum(), inputs, retain_graph=True) for y in outputs]
    torch.testing.assert_close(*zip(outputs, gradients, strict=True))


@pytest.mark.parametrize("rate", [0.5, 0.25, 0.75, 0.125, 0.3, 0.01])
def test_dropout_has_its_rate_and_scale_and_draws_independently(rate):
    torch.manual_seed(0)
    y = Dropout(rate)(torch.ones(2**18))
    kept = (y != 0).float()
    assert kept.mean().item() == pytest.approx(1 - rate, abs=0.004)
    assert y.unique().tolist() == pytest.approx([0, 1 / (1 - rate)], rel=1e-4)
    autocorrelation = torch.fft.irfft(torch.fft.rfft(kept - kept.mean()).abs().square())
    assert (autocorrelation[1:] / autocorrelation[0]).abs().max() < 0.015
    assert torch.equal(Dropout(rate).eval()(y), y)
