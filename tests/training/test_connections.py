"""What a config asks for reaches the network: seen from inside it, and in what a fit leaves."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from torch import nn

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import Fold, make_folds
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import networks
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.training.fold import fit_decoder


class Witness(nn.Module):
    """Keeps each training step's input and starting weights.

    It has no batch norm or dropout, so a trial can change it only through a gradient.
    """

    steps: ClassVar[list] = []

    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.body = nn.Sequential(nn.Flatten(), nn.Linear(n_chans * n_times, 8), nn.Tanh())
        self.head = nn.Linear(8, n_outputs)

    def forward(self, x):
        if self.training:
            self.steps.append((x.detach().clone(), flat(self)))
        return self.head(self.body(x))


def flat(network):
    return torch.cat([parameter.detach().flatten() for parameter in network.parameters()])


@dataclass
class Fitted:
    decoder: Decoder
    fold: Fold
    history: list
    batches: list
    weights: list  # before each step, and after the last

    @property
    def network(self):
        return networks(self.decoder.model)[0].network

    def curve(self, name):
        return [row[name] for row in self.history]


DATA = ["data.n_subjects=2", "data.n_trials=6", "data.n_channels=3", "data.tmax=1"]
# One step an epoch, on the trials as they are.
PLAIN = "preprocess=none augment=[] optim.batch_size=64 optim.schedule=constant"


@pytest.fixture(scope="module")
def trials():
    """Two subjects, each with two sessions of twelve trials of white noise."""
    config = compose([*DATA, "preprocess=none"])
    loaded = load(config.data, config.preprocess.steps_before_cutting)
    return replace(loaded, x=np.random.default_rng(0).standard_normal(loaded.x.shape, np.float32))


@pytest.fixture
def fit(trials, tmp_path_factory):
    def fit(overrides="", epochs=2, trials=trials, fold=0, **parts):
        """`parts` replace those of the protocol's fold."""
        given = f"model={__name__}.Witness trainer.max_epochs={epochs} {PLAIN} {overrides}"
        last = {text.partition("=")[0]: text for text in given.split()}
        config = compose([*DATA, *last.values()])
        fold = replace(make_folds(config, trials.table)[fold], **parts)
        folder = tmp_path_factory.mktemp("fit")
        Witness.steps.clear()
        decoder = fit_decoder(config, trials, fold.without_test(), 0, folder)
        batches, weights = ([step[i] for step in Witness.steps] for i in (0, 1))
        weights.append(flat(networks(decoder.model)[0].network))
        return Fitted(decoder, fold, FitFolder("", 0, folder).histories()[""], batches, weights)

    return fit


def rows_in(batch, x):
    """Which trial of `x` each of a batch is most like."""
    return torch.cdist(batch.flatten(1), torch.as_tensor(x).flatten(1)).argmin(1).tolist()


def changed(trials, rows, change):
    x = trials.x.copy()
    x[rows] = change(x[rows])
    return replace(trials, x=x)


@pytest.mark.parametrize(("name", "kind"), [("adam", "Adam"), ("adamw", "AdamW")])
def test_a_fit_equals_a_plain_torch_loop(fit, trials, name, kind):
    options = "optim.lr=0.01 optim.weight_decay=0.5 optim.schedule=cosine optim.min_lr=0.002"
    train = np.r_[np.flatnonzero(trials.y == 0)[:9], np.flatnonzero(trials.y == 1)[:3]]
    fitted = fit(f"optim={name} {options} optim.class_weights=true", epochs=4, train=train)
    network = Witness(*trials.x.shape[1:], 2).eval()
    nn.utils.vector_to_parameters(fitted.weights[0].clone(), network.parameters())
    optimizer = getattr(torch.optim, kind)(network.parameters(), 0.01, weight_decay=0.5)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 4, 0.002)
    x, y = torch.from_numpy(trials.x[train]), torch.as_tensor(trials.y[train]).long()
    for row, weights in zip(fitted.history, fitted.weights[1:], strict=True):
        loss = F.cross_entropy(network(x), y, torch.tensor([1.0, 3.0]))
        assert row["train/loss"] == approx(loss.item(), rel=1e-3)
        assert row["lr"] == approx(scheduler.get_last_lr()[0])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
        torch.testing.assert_close(weights, flat(network), atol=1e-4, rtol=0)


def test_each_epoch_serves_the_training_trials_in_a_new_order(fit, trials):
    fitted = fit("optim.batch_size=5")
    assert [len(batch) for batch in fitted.batches] == [5, 5, 2] * 2
    rows = rows_in(torch.cat(fitted.batches), trials.x)
    assert sorted(rows[:12]) == sorted(rows[12:]) == fitted.fold.train.tolist()
    assert rows[:12] != rows[12:]


def test_the_epoch_of_best_accuracy_is_kept_and_scored_on_every_validation_trial(fit, trials):
    # More trials than one validation batch holds, and of unequal classes.
    val = np.r_[np.tile(np.arange(12, 48), 8), np.flatnonzero(trials.y == 0)[6:].repeat(3)]
    options = "protocol.val_fraction=0.2 optim.select=accuracy optim.lr=0.01 preprocess=zscore"
    loud = replace(trials, x=20 * trials.x + 5)
    fitted = fit(options, epochs=6, trials=loud, val=val)
    accuracy, chances = fitted.curve("val/accuracy"), fitted.decoder.decode_cut_trials(loud.x[val])
    best = np.argmax(accuracy)
    assert min(accuracy) < max(accuracy) and best > 0
    assert accuracy[best] == approx(np.mean(chances.argmax(1) == loud.y[val]))
    loss = -np.log(chances[np.arange(len(val)), loud.y[val]]).mean()
    assert fitted.curve("val/loss")[best] == approx(loss, rel=1e-4)


def test_the_last_epoch_can_be_kept_and_validation_sessions_are_aligned_apart(fit, trials):
    val, loud = np.arange(24, 48), changed(trials, slice(36, 48), lambda x: 20 * x)
    options = "protocol.val_fraction=0.2 optim.select=last optim.lr=0.01"
    fitted = fit(f"{options} preprocess=align_transductive", epochs=4, trials=loud, val=val)
    losses = fitted.curve("val/loss")
    assert min(losses) < 0.99 * losses[-1]
    chances = np.concatenate(
        [fitted.decoder.decode_cut_trials(loud.x[s]) for s in np.split(val, 2)]
    )
    assert losses[-1] == approx(-np.log(chances[np.arange(24), loud.y[val]]).mean(), rel=1e-4)


def test_rejected_trials_take_their_labels_with_them(fit, trials):
    spoilt = changed(trials, [0, 3], lambda x: 100 * x)
    fitted = fit("preprocess=reject preprocess.reject.peak=50", trials=spoilt)
    without = fit(train=np.delete(np.arange(12), [0, 3]))
    assert torch.equal(fitted.weights[-1], without.weights[-1])


def test_spliced_trials_reach_the_network_as_many_and_in_as_many_pieces_as_asked(fit, trials):
    (batch,) = fit("augment=[sr] augment.sr.ratio=2 augment.sr.segments=2", epochs=1).batches
    halves = zip(batch.chunk(2, 2), np.split(trials.x[:12], 2, 2), strict=True)
    donors = []
    for seen, source in halves:
        donors.append(rows_in(seen, source))
        np.testing.assert_array_equal(seen, source[donors[-1]])
    assert len(batch) == 3 * 12 and donors[0] != donors[1]


def test_shifts_reach_the_network(fit, trials):
    fitted = fit("augment=[shift] augment.shift.seconds=0.016", epochs=4)  # two samples
    middles = np.concatenate([trials.x[:12, :, 8 + lag : -8 + lag] for lag in range(-7, 8)])
    seen = torch.cat(fitted.batches)[..., 8:-8]
    rows = rows_in(seen, middles)
    np.testing.assert_array_equal(seen, middles[rows])
    assert {row // 12 - 7 for row in rows} == {-2, -1, 0, 1, 2}


def test_gains_reach_the_network(fit, trials):
    seen = torch.cat(fit("augment=[scale] augment.scale.std=0.2", epochs=4).batches)
    gains = seen.numpy() / trials.x[rows_in(seen, trials.x)]
    assert gains.std(2).max() < 1e-5 and gains.std() == approx(0.2, rel=0.2)


def test_noise_reaches_the_network(fit, trials):
    seen = torch.cat(fit("augment=[noise] augment.noise.std=0.2").batches)
    assert (seen.numpy() - trials.x[rows_in(seen, trials.x)]).std() == approx(0.2, rel=0.05)


SVM_ATTENTION = "model=svm_attention model.hidden=4 model.layers=2 model.kernel=3"


def test_the_hinge_loss_is_added_and_trains(fit):
    once, twice = (fit(f"{SVM_ATTENTION} model.margin_weight={weight}") for weight in (1, 2))
    first = once.history[0]
    assert first["train/margin"] > 0
    assert twice.history[0]["train/loss"] == approx(first["train/loss"] + first["train/margin"])
    assert not torch.equal(once.weights[-1], twice.weights[-1])


def test_a_penalty_counts_by_its_weight(fit):
    plain, once, thrice = (
        fit(f"objective=[penalty] objective.penalty.l2=0.1 objective.penalty.weight={weight}", 1)
        for weight in (0, 1, 3)
    )
    added = [
        each.history[0]["train/loss"] - plain.history[0]["train/loss"] for each in (once, thrice)
    ]
    assert added[0] > 0 and added[1] == approx(3 * added[0], rel=1e-4)


def test_scaled_attention_gradients_reach_the_optimiser(fit):
    # Adam undoes any scale that is not far below its epsilon.
    plain, damped = (fit(f"{SVM_ATTENTION} optim.attention_grad_scale={s}", 1) for s in (1, 1e-15))
    pairs = zip(damped.network.parameters(), plain.network.parameters(), strict=True)
    moved = {own for own, other in pairs if not torch.equal(own, other)}
    assert moved == set(damped.network.attention_parameters())


def largest_norm(weight):
    return weight.detach().flatten(1).norm(dim=1).max().item()


def test_a_networks_own_max_norm_holds_after_the_last_step(fit):
    fitted = fit("model=eegnet model.head_max_norm=0.05 optim.lr=0.1")
    assert largest_norm(fitted.network.head.weight) == approx(0.05, rel=1e-4)


def test_optim_max_norm_holds_after_the_last_step(fit):
    network = fit("optim.max_norm=0.05 optim.lr=0.1").network
    norms = [largest_norm(weight) for weight in network.parameters() if weight.ndim > 1]
    assert norms == approx([0.05, 0.05], rel=1e-4)


DOMAIN = "objective=[domain] protocol=final"
TRANSDUCTIVE = "objective=[domain] objective.domain.transductive=true objective.domain.ramp=0"


def test_the_reversal_starts_at_nothing_and_rises_with_the_share_of_epochs(fit):
    def weights(options, epochs):
        return fit(f"{DOMAIN} objective.domain.{options}", epochs).weights

    off, ramped = weights("weight=0", 2), weights("ramp=2", 2)
    assert torch.equal(ramped[1], off[1]) and not torch.equal(ramped[2], off[2])
    assert torch.equal(ramped[2], weights("ramp=4", 4)[2])


@pytest.mark.parametrize(("by", "n_domains"), [("auto", 2), ("session", 4)])
def test_the_critic_learns_the_domains_that_were_asked_for(fit, trials, by, n_domains):
    signs = np.random.default_rng(0).choice(np.float32([-1, 1]), (4, *trials.x.shape[1:]))
    marked = replace(trials, x=signs[trials.sessions(np.arange(48))])
    # So slow a ramp leaves the critic unopposed.
    options = f"{DOMAIN} objective.domain.by={by} objective.domain.ramp=1e-9 optim.lr=0.01"
    losses = fit(options, epochs=15, trials=marked).curve("train/domain")
    assert losses[0] == approx(np.log(n_domains), abs=0.15) and losses[-1] < losses[0] / 2


def test_unlabelled_trials_shape_the_weights(fit, trials):
    first = fit(TRANSDUCTIVE)
    other = fit(TRANSDUCTIVE, trials=changed(trials, first.fold.test, np.negative))
    assert not torch.equal(first.weights[-1], other.weights[-1])


def test_unlabelled_trials_are_a_domain_of_their_own(fit, trials):
    """Where all trials are the same, a critic of two domains can only guess."""
    same = replace(trials, x=np.ones_like(trials.x))
    losses = fit(f"{TRANSDUCTIVE} optim.lr=0.01", epochs=5, trials=same).curve("train/domain")
    assert min(losses) > 0.999 * np.log(2)


def test_unlabelled_trials_are_the_test_trials_preprocessed_like_the_others(fit, trials):
    loud = replace(trials, x=20 * trials.x + 5)
    fitted = fit(f"{TRANSDUCTIVE} preprocess=zscore", trials=loud)
    seen, prepared = torch.cat(fitted.batches), fitted.decoder.preprocess_cut_trials(loud.x)
    rows = rows_in(seen, prepared)
    np.testing.assert_allclose(seen, prepared[rows], atol=1e-4)
    assert set() < set(rows) - set(fitted.fold.train) <= set(fitted.fold.test)


def test_unlabelled_trials_are_left_alone_unless_the_objective_is_transductive(fit, trials):
    """A search's folds offer them whatever its trial has chosen."""
    fitted = fit(DOMAIN, train=np.arange(36), unlabelled=np.arange(36, 48))
    assert set(rows_in(torch.cat(fitted.batches), trials.x)) == set(range(36))


def test_each_fold_is_pretrained_on_its_own_pool_and_tuned_from_there(fit, trials):
    options = "pretrain=others pretrain.epochs=3 pretrain.lr_scale=0.1 optim.lr=0.01"
    options += " optim.schedule=cosine optim.min_lr=0.005"
    first, second = list(range(12)), list(range(24, 36))
    for fold, (own, others) in enumerate([(first, second), (second, first)]):
        fitted = fit(options, fold=fold)
        rows = [sorted(rows_in(batch, trials.x)) for batch in fitted.batches]
        assert rows == [others] * 3 + [own] * 2
        assert fitted.curve("lr") == approx([0.001, 0.00075])
        # Adam's first step moves a weight by the learning rate, and no later one by much more.
        moves = torch.stack(fitted.weights).diff(dim=0).abs().amax(1)
        assert moves[[0, 3]].tolist() == approx([0.01, 0.001], rel=0.01) and moves.max() < 0.011
