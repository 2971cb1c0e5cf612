import numpy as np
import pytest
import torch

from mi_lightning.config.compose import compose
from mi_lightning.training.failure_to_learn import failure_to_learn_notes

COUNTS = np.array([70, 20, 10])
LABELS = np.repeat([0, 1, 2], COUNTS)


def optim(*overrides):
    return compose(["protocol.val_fraction=0.2", *overrides]).optim


def histories(loss, epochs=10):
    return {"member-2": [{"train/cross_entropy": loss}] * epochs}


@pytest.mark.parametrize("weighted", [False, True])
def test_the_bar_is_the_best_loss_that_ignores_the_signal(weighted):
    target = torch.eye(3)[LABELS]
    counts = target.sum(0)
    weights = counts.mean() / counts if weighted else torch.ones(3)
    best_constant = (counts * weights).log().expand(len(LABELS), 3)
    loss = torch.nn.functional.cross_entropy(best_constant, target, weights).item()
    settings = optim(f"optim.class_weights={weighted}")
    (note,) = failure_to_learn_notes(histories(loss), COUNTS, settings)
    assert note.startswith("The network member-2 ") and f"gives a loss of {loss:.2f}" in note
    assert not failure_to_learn_notes(histories(0.95 * loss), COUNTS, settings)


def test_a_short_try_gets_no_note():
    assert not failure_to_learn_notes(histories(5.0, epochs=9), COUNTS, optim())


def test_the_kept_epoch_is_judged_and_not_the_last():
    train = [0.82] * 6 + [0.3] * 6  # guessing gives 0.80
    val = [0.9, 0.7] + [0.9] * 10
    history = [{"train/cross_entropy": t, "val/loss": v} for t, v in zip(train, val, strict=True)]
    (note,) = failure_to_learn_notes({"": history}, COUNTS, optim())
    assert "weights of epoch 2, when its training loss was still 0.82" in note
    for keeps_later in ("optim.min_epochs=7", "optim.select=last", "optim.average=0.3"):
        assert not failure_to_learn_notes({"": history}, COUNTS, optim(keeps_later))


def test_good_weights_get_no_note_for_what_came_after_them():
    history = [{"train/cross_entropy": loss, "val/loss": loss} for loss in [0.3] * 5 + [2.0] * 5]
    assert not failure_to_learn_notes({"": history}, COUNTS, optim())
