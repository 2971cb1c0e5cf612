"""Test trials never influence a fit."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.decoding.predictors import networks
from mi_lightning.training.fold import fit_decoder
from tests.probes import probe

SETUPS = [
    "protocol.val_fraction=0.3 optim.patience=1 trainer.max_epochs=4",
    "protocol=loso data.n_subjects=3 protocol.val_fraction=0.3 objective=[domain,center] "
    "objective.domain.transductive=true preprocess=[align_transductive,zscore]",
    "pretrain=pooled pretrain.epochs=1",
    "model=ensemble model.members=[eegnet,csp_lda] model.repeats=1 model.sharpness=5 "
    "protocol.val_fraction=0.3",
]


def weights(decoder):
    states = [member.network.state_dict() for member in networks(decoder.model)]
    return torch.cat([value.flatten().double() for state in states for value in state.values()])


def fit_first_fold(config, trials, seed=0):
    fold = make_folds(config, trials.table)[0]
    return fold, fit_decoder(config, trials, fold.without_test(), seed)


@pytest.mark.parametrize("setup", SETUPS)
def test_permuted_test_labels_change_nothing(tiny, setup):
    config = compose([*tiny, *setup.split()])
    trials = load(config.data, config.preprocess.steps_before_cutting)
    fold, decoder = fit_first_fold(config, trials)
    y = trials.y.copy()
    y[fold.test] = np.random.default_rng(0).permutation(y[fold.test])
    assert (y != trials.y).any()
    table = trials.table.assign(label=np.array(trials.classes)[y])
    _, other = fit_first_fold(config, replace(trials, y=y, table=table))
    assert torch.equal(weights(decoder), weights(other))
    x = trials.x[fold.test]
    np.testing.assert_array_equal(decoder.decode_cut_trials(x), other.decode_cut_trials(x))


def test_a_sentinel_in_held_out_trials_reaches_no_batch_or_statistic(tiny, tmp_path):
    options = "augment=[sr,shift,scale,noise] objective=[mixup] protocol.val_fraction=0.3"
    options += " preprocess=[align,zscore] pretrain=pooled pretrain.epochs=1 optim.select=last"
    config = compose([*tiny, *options.split(), *probe(tmp_path, record=True)])
    trials = load(config.data, config.preprocess.steps_before_cutting)
    fold, clean = fit_first_fold(config, trials)
    x = np.array(trials.x)
    x[fold.val] = x[fold.test] = 1e6
    _, marked = fit_first_fold(config, replace(trials, x=x))
    assert np.loadtxt(tmp_path / "rank-0")[:, 1].max() < 100
    assert torch.equal(weights(clean), weights(marked))
    for step, same in zip(clean.steps, marked.steps, strict=True):
        np.testing.assert_array_equal(step.matrix, same.matrix)


def test_seeds_repeat_exactly_zero_included_and_leave_the_callers_generator_alone(tiny):
    config = compose(tiny)
    trials = load(config.data, config.preprocess.steps_before_cutting)
    torch.manual_seed(1)
    before = torch.get_rng_state()
    first = weights(fit_first_fold(config, trials, seed=0)[1])
    assert torch.equal(before, torch.get_rng_state())
    torch.manual_seed(2)
    assert torch.equal(first, weights(fit_first_fold(config, trials, seed=0)[1]))
    assert not torch.equal(first, weights(fit_first_fold(config, trials, seed=1)[1]))
