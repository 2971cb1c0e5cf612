"""Each objective against its formula, and then its effect."""

import copy
import math
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from mi_lightning import models
from mi_lightning.config.compose import compose
from mi_lightning.models.network import Network
from mi_lightning.training.batch import Batch
from mi_lightning.training.hyperparameters import optim_keywords
from mi_lightning.training.module import EEGModule


class Small(Network):
    n_features = 8

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Flatten(), nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh())
        self.head = nn.Linear(8, 2)

    def features(self, x):
        return self.body(x)


def trials(n=64):
    """Input 0 tells the class, input 1 tells it faintly but surely, and input 2 the domain."""
    torch.manual_seed(0)
    y, domain = torch.arange(n) % 2, torch.arange(n) // 2 % 2
    x = torch.randn(n, 1, 4)
    x[:, 0, 0] += 2 * y - 1
    x[:, 0, 1] = 0.1 * (2 * y - 1)
    x[:, 0, 2] += 4 * domain - 2
    return Batch(x, F.one_hot(y).float(), F.one_hot(domain).float())


def learner_for(overrides, batch, network=None, unlabelled=None):
    config, network = compose(overrides.split()), network or Small()
    sizes = dict(zip(("n_chans", "n_times"), batch.x.shape[1:], strict=True))
    shape = sizes | {"n_outputs": batch.target.shape[1], "sfreq": 128}
    network.recipe = network.recipe or {"name": f"{__name__}.Small"}  # so that it is not wrapped
    module = EEGModule(
        network, objectives=config.objective, **shape, **optim_keywords(config.optim)
    )
    table = pd.DataFrame({"subject": "1", "session": batch.domain.argmax(1)})
    train = SimpleNamespace(table=table, y=batch.target.argmax(1).numpy())
    data = {"prepared": SimpleNamespace(train=train), "unlabelled": lambda: unlabelled}
    module.setup_from_data(
        SimpleNamespace(shape=shape, class_counts=batch.target.sum(0).numpy(), **data)
    )
    return module


def trained(overrides, steps=150, lr=0.02):
    batch = trials()
    learner = learner_for(overrides, batch)
    # The domain critic keeps ahead of the features, as the method assumes.
    critic = {"params": learner.objectives.parameters(), "lr": 0.02}
    optimizer = torch.optim.Adam([{"params": learner.network.parameters()}, critic], lr)
    for _ in range(steps):
        optimizer.zero_grad()
        learner.training_step(batch).backward()
        optimizer.step()
    return learner.network.eval().requires_grad_(False), batch


def test_center_loss_and_update_follow_wen_et_al_with_soft_labels():
    batch = trials(6)
    batch = batch._replace(target=batch.target * 0.7 + batch.target.flip(1) * 0.3)
    learner = learner_for("objective=[center] objective.center.weight=0.1", batch)
    centers = learner.objectives["center"].centers.normal_().clone()
    total = learner.training_step(batch)
    z, logits = learner.network.features_and_logits(batch.x)
    pairs = [(batch.target[i, k], z[i] - centers[k]) for k in range(2) for i in range(6)]
    expected = sum(share * offset.square().sum() for share, offset in pairs) / 2 / 6
    torch.testing.assert_close(total, F.cross_entropy(logits, batch.target) + 0.1 * expected)
    assert learner.metrics.compute("train/")["train/center"] == pytest.approx(expected.item())
    move = sum(share * offset for share, offset in pairs[:6]) / (1 + batch.target[:, 0].sum())
    torch.testing.assert_close(learner.objectives["center"].centers[0], centers[0] + 0.5 * move)


def test_center_loss_tightens_classes():
    def scatter(overrides):
        network, batch = trained(overrides)
        z = network.features(batch.x)
        return (z[::2].var(0).sum() + z[1::2].var(0).sum()) / z.var(0).sum()

    assert scatter("objective=[center] objective.center.weight=0.5") < scatter("") / 2


def test_mixup_blends_signal_and_labels_alike_with_beta_shares():
    torch.manual_seed(0)
    eye = torch.eye(2000)
    batch = Batch(eye[:, None], eye, eye)
    mixed = (
        learner_for("objective=[mixup] objective.mixup.alpha=2", batch)
        .objectives["mixup"]
        .prepare(batch)
    )
    assert torch.equal(mixed.x[:, 0], mixed.target) and torch.equal(mixed.target, mixed.domain)
    torch.testing.assert_close(mixed.target.sum(1), torch.ones(2000))
    assert mixed.target.diag().var() == pytest.approx(1 / (4 * (2 * 2 + 1)), rel=0.1)


def test_mixup_softens_predictions():
    def confidence(overrides):
        network, batch = trained(overrides)
        return network(batch.x).softmax(1).max(1).values.mean()

    assert confidence("objective=[mixup] objective.mixup.alpha=2") < confidence("") - 0.02


@pytest.mark.parametrize("name", ["small", "eegnet"])
def test_fgsm_follows_its_formula_and_leaves_statistics_and_gradients_clean(name):
    batch, network = trials(8), Small()
    if name == "eegnet":
        batch = batch._replace(x=torch.randn(8, 3, 128))
        network = models.create(name, n_chans=3, n_times=128, n_outputs=2, sfreq=128, dropout=0)
    plain = copy.deepcopy(network)
    overrides = "objective=[adversarial] objective.adversarial.weight=0.3"
    total = learner_for(overrides, batch, network).training_step(batch)
    assert all(parameter.grad is None for parameter in network.parameters())
    x = batch.x.clone().requires_grad_()
    clean = F.cross_entropy(plain(x), batch.target)
    torch.testing.assert_close(network.state_dict(), plain.state_dict())
    nudged = batch.x + 0.01 * torch.autograd.grad(clean, x, retain_graph=True)[0].sign()
    expected = 0.7 * clean + 0.3 * F.cross_entropy(plain(nudged), batch.target)
    torch.testing.assert_close(total, expected)
    total.backward()
    expected.backward()
    torch.testing.assert_close(
        [p.grad for p in network.parameters()], [p.grad for p in plain.parameters()]
    )


def test_adversarial_training_resists_an_attack():
    def under_attack(overrides):
        network, batch = trained(overrides)
        x = batch.x.clone().requires_grad_()
        slope = torch.autograd.grad(F.cross_entropy(network(x), batch.target), x)[0]
        return F.cross_entropy(network(batch.x + 0.3 * slope.sign()), batch.target)

    assert under_attack("objective=[adversarial] objective.adversarial.epsilon=0.3") < under_attack(
        ""
    )


def test_the_domain_gradient_is_reversed_on_ganins_schedule():
    batch = trials(8)
    learner = learner_for("objective=[domain] objective.domain.weight=1", batch)
    learner.progress = 0.2
    critic, weight = learner.objectives["domain"].critic, learner.network.body[1].weight
    z, logits = learner.network.features_and_logits(batch.x)
    task, domain = F.cross_entropy(logits, batch.target), F.cross_entropy(critic(z), batch.domain)
    strength = 2 / (1 + math.exp(-10 * 0.2)) - 1
    for_features = torch.autograd.grad(task - strength * domain, weight, retain_graph=True)[0]
    for_critic = torch.autograd.grad(domain, critic[0].weight)[0]
    learner.training_step(batch).backward()
    torch.testing.assert_close(weight.grad, for_features)
    torch.testing.assert_close(critic[0].weight.grad, for_critic)


def test_domain_training_hides_the_domain():
    def gap(overrides):
        network, batch = trained(overrides, steps=400, lr=0.002)
        z, second = network.features(batch.x), batch.domain[:, 1] > 0
        return (z[second].mean(0) - z[~second].mean(0)).norm()

    assert gap("objective=[domain] objective.domain.weight=1 objective.domain.ramp=0") < gap("") / 2


def test_penalties_follow_their_formulas():
    batch = trials(4)._replace(x=torch.randn(4, 3, 128))
    network = models.create("cltnet", n_chans=3, n_times=128, n_outputs=2, sfreq=128, depth=1)
    keys = "objective.penalty.l2=0.1 objective.penalty.l1=0.01 objective.penalty.attention=0.5"
    learner = learner_for(f"objective=[penalty] {keys}", batch, network)
    learner.training_step(batch)
    expected = sum(
        0.1 * p.square().sum() + 0.01 * p.abs().sum() for p in network.parameters() if p.ndim > 1
    )
    expected += sum(0.5 * p.square().sum() for p in network.attention_parameters() if p.ndim > 1)
    metrics = learner.metrics.compute("train/")
    assert metrics["train/penalty"] == pytest.approx(expected.item(), rel=1e-5)
    assert metrics["train/loss"] == pytest.approx(
        metrics["train/cross_entropy"] + expected.item(), rel=1e-5
    )


@pytest.mark.parametrize("key", ["l1", "l2"])
def test_a_penalty_shrinks_weights(key):
    penalised = trained(f"objective=[penalty] objective.penalty.{key}=0.05")[0]
    assert penalised.head.weight.norm() < trained("")[0].head.weight.norm() / 2


def test_class_weights_make_the_loss_a_mean_over_classes():
    batch = Batch(*(part[[0, 2, 4, 6, 1]] for part in trials(8)))
    learner = learner_for("optim.class_weights=true", batch)
    losses = F.cross_entropy(learner.network(batch.x), batch.target, reduction="none")
    torch.testing.assert_close(learner.training_step(batch), (losses[:4].mean() + losses[4]) / 2)


def test_only_attention_gradients_are_scaled_and_max_norm_holds():
    network = models.create("cltnet", n_chans=3, n_times=128, n_outputs=2, sfreq=128, depth=1)
    learner = learner_for("optim.attention_grad_scale=0.25 optim.max_norm=0.1", trials(4), network)
    for parameter in network.parameters():
        parameter.grad = torch.ones_like(parameter)
    learner.on_before_optimizer_step(None)
    scaled = {id(p) for p in network.parameters() if (p.grad == 0.25).all()}
    assert scaled and scaled == {id(p) for p in network.attention_parameters()}
    learner.constrain()
    norms = [p.flatten(1).norm(dim=1).max().item() for p in network.parameters() if p.ndim > 1]
    assert max(norms) == pytest.approx(0.1, rel=1e-4)


def test_unlabelled_trials_keep_their_shift_through_batch_norm():
    batch = trials()
    batch = batch._replace(domain=F.one_hot(torch.zeros(64).long(), 2).float())
    learner = learner_for(
        "objective=[domain,adversarial] objective.domain.transductive=true",
        batch,
        unlabelled=batch.x + 10,
    )
    seen = []
    learner.objectives["domain"].critic.register_forward_pre_hook(lambda _, z: seen.append(z[0]))
    learner.training_step(batch)
    labelled, unlabelled = seen[0].detach().chunk(2)
    assert (labelled.mean(0) - unlabelled.mean(0)).abs().max() > 1
