"""Class weights and notes count the classes as the network meets them, after augmentation."""

import numpy as np
import pytest
from torch import nn

import mi_lightning as mi

pytestmark = pytest.mark.usefixtures("unreported")
DATA = {
    "X": np.random.default_rng(0).normal(0, 10, (60, 2, 32)),
    "y": np.repeat(["left", "right"], [54, 6]),
    "sfreq": 100,
    "ch_names": ["C3", "C4"],
}


class Prior(nn.Module):
    """It can learn how frequent the classes are, and nothing else."""

    def __init__(self, n_outputs):
        super().__init__()
        self.head = nn.Linear(1, n_outputs)

    def forward(self, x):
        return self.head(x[:, :1, 0] * 0)


@pytest.mark.parametrize(("augment", "weights"), [("sr", [5 / 9, 5]), ("[sr,mirror]", [1, 1])])
def test_the_weights_undo_the_frequencies_in_the_batches(augment, weights):
    data = mi.EEGDataModule(["protocol=final", f"augment={augment}"], data=DATA)
    module = mi.EEGModule(Prior(2), class_weights=True, **data.shape)
    module.setup_from_data(data)
    assert module.class_weights.tolist() == pytest.approx(weights, rel=0.04)


def test_the_loss_of_guessing_is_that_of_the_mirrored_classes():
    options = ["protocol=final", "augment=[mirror]", "trainer.max_epochs=10", "optim.lr=0.1"]
    run = mi.run([*options, "model=tests.training.test_class_counts.Prior"], data=DATA)
    assert any("guessing gives a loss of 0.69" in note for note in run.summary["notes"])
