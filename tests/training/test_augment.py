import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from mi_lightning.config.training import Augmentations, Recombine
from mi_lightning.training.augment import Recombiner, distort
from mi_lightning.training.batch import Batch
from mi_lightning.training.datamodule import FoldData


def numbered(n, n_times):
    """Every sample says which trial it is from, and where in it."""
    x = (1000 * torch.arange(n)[:, None, None] + torch.arange(n_times)).expand(n, 2, n_times)
    return Batch(x.float(), F.one_hot(torch.arange(n) % 3).float(), torch.eye(n))


@given(st.integers(8, 60), st.integers(2, 8), st.sampled_from([0.5, 1, 3]))
def test_recombined_pieces_keep_their_place_and_class(n_times, segments, ratio):
    torch.manual_seed(0)
    source = numbered(30, n_times)
    real = Batch(*(part[:6] for part in source))
    batch = Recombiner(Recombine(segments=segments, ratio=ratio), source).gather(torch.arange(6))
    assert len(batch.x) == 6 + 6 * ratio and torch.equal(batch.x[:6], real.x)
    donors = (batch.x[6:] // 1000).long()
    assert (batch.x % 1000 == torch.arange(n_times)).all()
    assert torch.equal(donors[:, 0], donors[:, 1])
    assert (donors % 3 == batch.target[6:].argmax(1)[:, None, None]).all()
    assert 0 < (donors[:, 0].diff() != 0).sum(1).max() <= segments - 1
    assert torch.equal(batch.domain[6:] > 0, F.one_hot(donors[:, 0], 30).sum(1) > 0)


def test_a_shift_moves_whole_trials_by_up_to_its_limit():
    torch.manual_seed(0)
    x = distort(numbered(300, 50).x, Augmentations(shift={"seconds": 0.03}), sfreq=100) % 1000
    offsets = x[..., 3:-3] - torch.arange(3, 47)
    assert (offsets == offsets[:, :1, :1]).all()
    assert offsets.unique().tolist() == list(range(-3, 4))


def test_scaling_is_per_channel_and_noise_is_relative():
    torch.manual_seed(0)
    gains = distort(torch.ones(500, 4, 3), Augmentations(scale={"std": 0.2}), 100)
    assert (gains == gains[..., :1]).all() and (gains[:, 0] != gains[:, 1]).all()
    assert (gains.mean().item(), gains.std().item()) == pytest.approx((1, 0.2), rel=0.05)
    x = 50 * torch.randn(20, 4, 500)
    assert (distort(x, Augmentations(noise={"std": 0.1}), 100) - x).std() == pytest.approx(
        5, rel=0.05
    )


def test_an_epoch_serves_each_trial_once_in_a_new_order():
    torch.manual_seed(0)
    data = FoldData(numbered(11, 4), numbered(3, 4), Augmentations(), batch_size=5, sfreq=100)
    data.setup()
    loader = data.train_dataloader()
    first, second = (torch.cat([batch.x[:, 0, 0] // 1000 for batch in loader]) for _ in range(2))
    assert len(loader) == 3 and sorted(first.tolist()) == list(range(11))
    assert not torch.equal(first, second)
