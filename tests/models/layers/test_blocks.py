"""The papers' blocks against their equations."""

import math

import pytest
import torch

from mi_lightning.models.layers.attention import AdditiveAttention, record_attention
from mi_lightning.models.layers.cbam import stochastic_pool
from mi_lightning.models.layers.electrodes import ElectrodeAttentionStem
from mi_lightning.models.layers.fusion import SliceAttention
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.tcn import TCN
from mi_lightning.models.layers.transformer import PositionalEncoding


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def test_stochastic_pooling_draws_by_magnitude_and_evaluates_to_its_mean():
    x = torch.tensor([1.0, 0.0, -3.0, 4.0]).expand(20_000, 4)
    drawn = stochastic_pool(x, 1, training=True)
    shares = [(drawn == value).float().mean().item() for value in x[0]]
    assert shares == pytest.approx([1 / 8, 0, 3 / 8, 4 / 8], abs=0.01)
    assert stochastic_pool(x, 1, training=False)[0] == pytest.approx((1 - 9 + 16) / 8)
    assert stochastic_pool(torch.zeros(1, 4), 1, training=False) == 0


def test_the_tcn_is_causal_and_sees_19_steps():
    x = torch.randn(1, 4, 40, requires_grad=True)
    TCN(4, 8, depth=2, kernel=4, dropout=0).eval()(x)[:, :, 30].sum().backward()
    assert x.grad[0].any(0).nonzero().flatten().tolist() == list(range(12, 31))


def test_shut_peepholes_give_torchs_lstm():
    layer, x = Recurrent(3, 5, 2, bidirectional=True, peepholes=True), torch.randn(2, 7, 3)
    layer.peepholes.data.zero_()
    states, (last, _) = layer.lstm(x)
    torch.testing.assert_close(layer(x), states)
    torch.testing.assert_close(final_state(states, 5), torch.cat([last[-2], last[-1]], 1))


def test_peepholes_show_the_old_cell_to_two_gates_and_the_new_one_to_the_third():
    layer = Recurrent(1, 1, 1, peepholes=True).requires_grad_(False)
    for name, parameter in layer.lstm.named_parameters():
        parameter.fill_(name == "weight_ih_l0")
    layer.peepholes.view(3).copy_(torch.tensor([1, 2, 3]))
    cell = 0
    for x in (0.5, -1):
        i, f = (1 / (1 + math.exp(-x - weight * cell)) for weight in (1, 2))
        cell = f * cell + i * math.tanh(x)
        state = math.tanh(cell) / (1 + math.exp(-x - 3 * cell))
    assert layer(torch.tensor([[[0.5], [-1]]]))[0, 1].item() == pytest.approx(state, abs=1e-6)


def test_orthogonal_initialisation():
    layer = Recurrent(3, 5, 1)
    layer.initialise_orthogonally()
    for gate in layer.lstm.weight_hh_l0.chunk(4):
        torch.testing.assert_close(gate @ gate.T, torch.eye(5))
    assert (layer.lstm.bias_ih_l0 + layer.lstm.bias_hh_l0).tolist() == [0] * 5 + [1] * 5 + [0] * 10


def test_sinusoidal_positions():
    angle = 3 / 10_000 ** (2 / 5)
    expected = [math.sin(3), math.cos(3), math.sin(angle), math.cos(angle)]
    assert PositionalEncoding(5, 4)(torch.zeros(1, 4, 5))[0, 3, :4].tolist() == pytest.approx(
        expected, abs=1e-6
    )


def attend(layer, items, contexts):
    v = layer.score.weight[0]
    scores = [v @ (layer.project(h) + c).tanh() for h, c in zip(items, contexts, strict=True)]
    return torch.stack(scores).softmax(0) @ items


def test_additive_attention_with_a_query():
    layer, x = AdditiveAttention(6, query=True), torch.randn(2, 5, 6)
    query = layer.project_query.weight @ layer.query
    torch.testing.assert_close(layer(x)[1], attend(layer, x[1], [query] * 5))


def test_spatio_temporal_fusion():
    layer, x = SliceAttention(4, fuse=True), torch.randn(2, 5, 12)
    slices = x[1].view(5, 3, 4)
    spatial = torch.stack([attend(layer.over_slices, step, [0] * 3) for step in slices])
    temporal = attend(layer.over_time, spatial, layer.context(slices.mean(1)))
    gate = layer.gate(torch.cat([temporal, slices.mean((0, 1))])).sigmoid()
    torch.testing.assert_close(layer(x)[1], gate * spatial.mean(0) + (1 - gate) * temporal)


def test_electrode_attention_follows_equations_40_and_41():
    stem, x = ElectrodeAttentionStem(3, 2, 2, 5, (0, 0)).double(), torch.randn(4, 3, 40).double()
    filtered, layer = stem.norm(stem.temporal(x[:, None])), stem.attention
    alone = torch.eye(3)[:, :, None]
    h = torch.stack([stem.spatial(filtered * electrode)[:, :, 0] for electrode in alone], 1)
    summary = h.square().mean(3).sqrt()
    e = (summary @ layer.project.weight.T + layer.project.bias).tanh() @ layer.score.weight[0]
    alpha = e.exp() / e.exp().sum(1, keepdim=True)
    with record_attention(stem) as maps:
        torch.testing.assert_close(stem(x), torch.einsum("bc,bcmt->bmt", alpha, h))
    torch.testing.assert_close(maps["electrode"], [alpha.float()])
