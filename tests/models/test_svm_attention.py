import pytest
import torch
import torch.nn.functional as F

from mi_lightning.models import create
from mi_lightning.models.layers.attention import record_attention
from mi_lightning.models.svm_attention import AbsTanh, MarginAttention


def test_the_margin_is_the_soft_margin_objective_of_each_class_against_the_rest():
    torch.manual_seed(0)
    network = create(
        "svm_attention",
        n_chans=3,
        n_times=64,
        n_outputs=3,
        sfreq=250,
        margin_c=2,
        margin_weight=0.5,
    )
    z, labels = 3 * torch.randn(5, network.n_features), torch.tensor([0, 1, 2, 2, 0])
    planes, expected = network.attention.planes, 0
    for c, (w, b) in enumerate(zip(planes.weight, planes.bias, strict=True)):
        signs = torch.where(labels == c, 1, -1)
        expected += w @ w / 2 + 2 * (1 - signs * (z @ w + b)).clamp_min(0).sum()

    def margin(target):
        return network.own_losses(z, target)["margin"].item()

    target = F.one_hot(labels).float()
    assert margin(target) == pytest.approx(0.5 * expected.item() / 15)
    mixed = 0.3 * margin(target) + 0.7 * margin(target.flip(0))
    assert margin(0.3 * target + 0.7 * target.flip(0)) == pytest.approx(mixed)


def test_the_margin_alone_moves_attention_to_the_step_that_separates_the_classes():
    torch.manual_seed(0)
    layer, target = MarginAttention(4, 2, 4, 2), F.one_hot(torch.arange(64) % 2).float()
    x = 0.3 * torch.randn(64, 10, 4)
    x[:, 6, :2] += 2 * target
    optimiser = torch.optim.Adam(layer.parameters(), 0.03)

    def attention_on_the_step():
        with record_attention(layer) as maps:
            layer(x)
        return maps["time"][0][:, 6].mean()

    assert attention_on_the_step() < 0.25
    for _ in range(60):
        optimiser.zero_grad()
        layer.loss(layer(x), target, 1).backward()
        optimiser.step()
    assert attention_on_the_step() > 0.5


def test_abs_tanh():
    assert AbsTanh()(torch.tensor([-2.0, 0.5])).tolist() == pytest.approx(
        [-1.928055, 0.231059], abs=1e-6
    )
