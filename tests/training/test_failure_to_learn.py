import numpy as np
import pytest
import torch

from mi_lightning.training.failure_to_learn import stall_notes

LABELS = np.repeat([0, 1, 2], [70, 20, 10])


def histories(loss, epochs=10):
    return {"member-2": [{"train/cross_entropy": loss}] * epochs}


@pytest.mark.parametrize("weighted", [False, True])
def test_the_bar_is_the_best_loss_that_ignores_the_signal(weighted):
    target = torch.eye(3)[LABELS]
    counts = target.sum(0)
    weights = counts.mean() / counts if weighted else torch.ones(3)
    best_constant = (counts * weights).log().expand(len(LABELS), 3)
    loss = torch.nn.functional.cross_entropy(best_constant, target, weights).item()
    (note,) = stall_notes(histories(loss), LABELS, weighted)
    assert note.startswith("member-2 ") and f"guessing gives {loss:.2f}" in note
    assert not stall_notes(histories(0.95 * loss), LABELS, weighted)


def test_a_short_try_gets_no_note():
    assert not stall_notes(histories(5.0, epochs=9), LABELS, False)
