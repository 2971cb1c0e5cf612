"""CIACNet's parts are joined as its paper has them."""

import pytest
import torch

from mi_lightning import models


def ciacnet(**arguments):
    torch.manual_seed(0)
    sizes = {"n_chans": 3, "n_times": 384, "n_outputs": 2, "sfreq": 128}
    return models.create("ciacnet", **sizes, **arguments).eval()


def pools(x, dim):
    """The mean, the maximum, and what stochastic pooling gives on average."""
    return x.mean(dim), x.amax(dim), (x * x.abs()).sum(dim) / x.abs().sum(dim)


@pytest.mark.parametrize(("kind", "n_pools"), [("improved_cbam", 3), ("cbam", 2)])
def test_both_gates_read_every_pool(kind, n_pools):
    attention, x = ciacnet(attention=kind).attention, torch.randn(4, 32, 6)
    maps = sum(map(attention.map_gate.perceptron, pools(x, 2)[:n_pools])).sigmoid()
    gated = x * maps[:, :, None]
    steps = attention.conv(torch.stack(pools(gated, 1)[:n_pools], 1)).sigmoid()
    torch.testing.assert_close(attention(x), gated * steps)


@pytest.mark.parametrize(("gate", "steps"), [("map_gate", 6), ("", 1)], ids=["maps", "steps"])
def test_both_gates_draw_in_training(gate, steps):
    """A single step leaves the gate on the maps nothing to draw from."""
    attention, x = ciacnet().attention.get_submodule(gate).train(), torch.randn(4, 32, steps)
    assert not torch.equal(attention(x), attention(x))


def test_the_head_sees_the_attention_the_tcns_last_step_and_the_second_branch():
    network, x = ciacnet(), torch.randn(4, 3, 384)
    attended = network.attention(network.front(x))
    parts = attended.flatten(1), network.tcn(attended)[:, :, -1], network.wide(x).flatten(1)
    torch.testing.assert_close(network(x), network.head(torch.cat(parts, 1)))
