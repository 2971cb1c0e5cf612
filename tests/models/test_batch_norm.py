"""Two real processes against one. Run as a script, this file is one of the two."""

import os
import socket
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn

from mi_lightning.errors import UserError
from mi_lightning.models import create
from mi_lightning.models.batch_norm import synchronise

SIGNAL = {"n_chans": 3, "n_times": 128, "n_outputs": 2, "sfreq": 128}
SHARES = [slice(0, 4), slice(4, 5)]  # unequal, and one is a single trial


def networks():
    torch.manual_seed(0)
    foreign = nn.Sequential(
        nn.Unflatten(1, (1, 3)),
        nn.Conv2d(1, 2, 3),
        nn.BatchNorm2d(2, affine=False),
        nn.Flatten(),
        nn.Linear(252, 2),
        nn.BatchNorm1d(2),
    )
    ours = [
        create("eegnet", **SIGNAL, dropout=0),
        create("shallow", **SIGNAL, dropout=0),
        create("tcnet_fusion", **SIGNAL, dropout=0, tcn_dropout=0),
    ]
    return [network.double() for network in [*ours, foreign]]


def step(network, share=slice(None), ranks=1):
    x = torch.randn(5, 3, 128, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = (x + torch.arange(5)[:, None, None])[share].requires_grad_()
    y = network(x)
    (ranks * y.sin().sum()).backward()  # DDP averages the ranks' gradients
    return y.detach(), x.grad / ranks, [p.grad for p in network.parameters()]


def test_two_ranks_equal_one_process_on_the_whole_batch(tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    ranks = [subprocess.Popen([sys.executable, __file__, rank, tmp_path], env=env) for rank in "01"]
    assert [rank.wait(120) for rank in ranks] == [0, 0]
    for index, network in enumerate(networks()):
        y, to_x, gradients = step(network)
        for rank, share in enumerate(SHARES):
            expected = y[share], to_x[share], gradients, network.state_dict()
            torch.testing.assert_close(torch.load(tmp_path / f"{index}-{rank}.pt"), expected)


def test_without_a_process_group_nothing_changes():
    for plain, synced in zip(networks(), map(synchronise, networks()), strict=True):
        torch.testing.assert_close(step(synced), step(plain))


def test_a_batch_norm_with_its_own_forward_is_refused():
    class WithRelu(nn.BatchNorm1d):
        def forward(self, x):
            return super().forward(x).relu()

    with pytest.raises(UserError, match="'0' has a forward method of its own"):
        synchronise(nn.Sequential(WithRelu(2)))


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group("gloo", f"file://{folder}/group", timedelta(seconds=60), 2, rank)
    for index, network in enumerate(networks()):
        results = step(nn.parallel.DistributedDataParallel(synchronise(network)), SHARES[rank], 2)
        torch.save((*results, network.state_dict()), f"{folder}/{index}-{rank}.pt")
    distributed.destroy_process_group()
