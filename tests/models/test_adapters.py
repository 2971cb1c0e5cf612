import sys

import pytest
import torch
from torch import nn

import mi_lightning as mi
from mi_lightning.errors import UserError
from mi_lightning.models import create
from mi_lightning.models.network import Network

SOURCE = """
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, n_chans, n_outputs, width=6):
        super().__init__()
        self.out = nn.utils.parametrizations.weight_norm(nn.Linear(width, n_outputs))
        self.conv, self.norm = nn.Conv1d(n_chans, width, 5), nn.BatchNorm1d(width)

    def forward(self, x):
        return self.out(self.norm(self.conv(x)).square().mean(2)) + x.mean((1, 2))[:, None]

class Child(Net):
    def __init__(self, **options):
        super().__init__(**options)

class Lazy(nn.Sequential):
    def __init__(self, n_outputs):
        super().__init__(nn.Flatten(), nn.LazyLinear(n_outputs))

class Needy(Net):
    def __init__(self, montage):
        pass

class Fixed(Net):
    def __init__(self, n_chans=3, classes=2):
        super().__init__(n_chans, classes)

class Picky(Net):
    def __init__(self):
        super().__init__(22, 4)

def function():
    raise AssertionError("only module classes are called")
"""


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch):
    (tmp_path / "my_nets.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    sys.modules.pop("my_nets", None)


def build(name, **arguments):
    return create(name, n_chans=3, n_times=20, n_outputs=4, sfreq=100, **arguments)


@pytest.mark.parametrize("name", ["my_nets.Net", "my_nets:Net", "my_nets.Child"])
def test_features_are_the_input_of_the_last_layer_to_run(name):
    network, x = build(name, width=9), torch.randn(2, 3, 20)
    module = network.module
    assert module.training and module.norm.num_batches_tracked == 0
    z, logits = network.features_and_logits(x)
    assert network.n_features == 9 and z.requires_grad
    torch.testing.assert_close(z, module.norm(module.conv(x)).square().mean(2))
    torch.testing.assert_close(logits, module(x))


def test_a_named_layer_gives_the_features():
    network, x = build("my_nets.Net", feature_layer="norm"), torch.randn(2, 3, 20)
    assert network.n_features == 6 * 16
    torch.testing.assert_close(network.features(x), network.module.conv(x).flatten(1))


def test_lazy_layers_are_sized_before_training():
    assert sum(p.numel() for p in build("my_nets.Lazy").parameters()) == 60 * 4 + 4


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("my_net.Net", {}, "Cannot import my_net"),
        ("my_nets.Nett", {}, "Did you mean 'Net'"),
        ("my_nets.py", {}, "not an import path"),
        ("folder/my_nets.py:Net", {}, "not an import path"),
        ("my_nets.function", {}, "no torch module class"),
        ("my_nets.Net", {"widht": 3}, "Did you mean 'width'"),
        ("my_nets.Child", {"widht": 3}, "Did you mean 'width'"),
        ("my_nets.Net", {"feature_layer": "nrom"}, "Did you mean 'norm'"),
        ("my_nets.Needy", {}, "montage"),
        ("my_nets.Fixed", {}, r"here \(7, 4\), but gave \(7, 2\)"),
        ("my_nets.Picky", {}, r"fails on a \(batch, channel, time\) input"),
    ],
)
def test_mistakes_are_explained(name, arguments, message):
    with pytest.raises(UserError, match=message):
        build(name, **arguments)


class Constrained(Network):
    n_features = 4

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.conv = nn.Conv1d(n_chans, 4, 3)
        self.head = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, n_outputs))

    def features(self, x):
        return self.conv(x).mean(2)

    def own_losses(self, z, target):
        return {"width": torch.tensor(float(z.shape[1]))}

    def constrain(self):
        self.conv.bias.data.fill_(0.125)

    @property
    def cam_layer(self):
        return self.conv


class WithForward(Constrained):
    def forward(self, x):
        return 2 * self.head(self.features(x))


@pytest.mark.parametrize("name", ["Constrained", "WithForward"])
def test_a_subclass_of_network_keeps_its_optional_members(tiny, name):
    run = mi.run([*tiny, f"model=tests.models.test_adapters.{name}", "data.subjects=1"])
    network = mi.Decoder.load(run.run_dir, trust_code=True).model.network
    assert run.fits[0].histories()[""][0]["train/width"] == 4
    assert network.cam_layer.bias.tolist() == [0.125] * 4
    x = torch.randn(2, 3, 128)
    torch.testing.assert_close(network.features_and_logits(x)[1], network(x))
