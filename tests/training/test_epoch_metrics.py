import pytest
import torch
from sklearn.metrics import accuracy_score, log_loss
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

import mi_lightning as mi
from mi_lightning.training.batch import Batch

X = torch.randn(11, 3, 128, generator=torch.Generator().manual_seed(0))
Y = torch.tensor([0] * 7 + [1] * 3 + [2])


@pytest.fixture
def module():
    return mi.EEGModule("eegnet", n_chans=3, n_times=128, n_outputs=3, sfreq=128).eval()


def test_an_epoch_of_uneven_batches_is_scored_as_scikit_learn_scores_it(module):
    for rows in (slice(8), slice(8, None)):
        module.validation_step((X[rows], Y[rows]))
    p = module(X).double().softmax(1).detach()
    expected = {"val/loss": log_loss(Y, p), "val/accuracy": accuracy_score(Y, p.argmax(1))}
    assert module.metrics.compute("val/") == pytest.approx(expected, rel=1e-5)
    assert module.metrics.compute("val/") == {}


def test_torchmetrics_computes_them_and_synchronises_only_what_ranks_share(module, monkeypatch):
    for metric in (MeanMetric, MulticlassAccuracy):
        monkeypatch.setattr(metric, "compute", lambda self: torch.tensor(self.sync_on_compute))
    module.training_step((X, Y))
    module.validation_step(Batch(X, torch.eye(3)[Y], torch.empty(11, 0)))
    module.test_step((X, Y))
    assert all(module.metrics.compute("train/", "test/").values())
    assert module.metrics.compute("val/") == {"val/loss": False, "val/accuracy": False}
