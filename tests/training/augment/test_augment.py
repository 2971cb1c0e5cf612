import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan
from mi_lightning.training.augment.mirror import Mirror
from mi_lightning.training.augment.noise import Noise
from mi_lightning.training.augment.scale import Scale
from mi_lightning.training.augment.shift import Shift
from mi_lightning.training.augment.sr import SR
from mi_lightning.training.batch import Batch
from mi_lightning.training.datamodule import EEGDataModule


def numbered(n, n_times):
    """Every sample says which trial it is from, and where in it."""
    x = (1000 * torch.arange(n)[:, None, None] + torch.arange(n_times)).expand(n, 2, n_times)
    return Batch(x.float(), F.one_hot(torch.arange(n) % 3).float(), torch.eye(n))


@given(st.integers(8, 60), st.integers(2, 8), st.sampled_from([0.5, 1, 3]))
def test_recombined_pieces_keep_their_place_and_class(n_times, segments, ratio):
    torch.manual_seed(0)
    source = numbered(30, n_times)
    real = Batch(*(part[:6] for part in source))
    sr = SR(n_times, segments, ratio)
    sr.setup(source)
    batch = sr.draw(torch.arange(6))
    assert len(batch.x) == 6 + 6 * ratio and torch.equal(batch.x[:6], real.x)
    donors = (batch.x[6:] // 1000).long()
    assert (batch.x % 1000 == torch.arange(n_times)).all()
    assert torch.equal(donors[:, 0], donors[:, 1])
    assert (donors % 3 == batch.target[6:].argmax(1)[:, None, None]).all()
    assert 0 < (donors[:, 0].diff() != 0).sum(1).max() <= segments - 1
    assert torch.equal(batch.domain[6:] > 0, F.one_hot(donors[:, 0], 30).sum(1) > 0)


def test_a_shift_moves_whole_trials_by_up_to_its_limit():
    torch.manual_seed(0)
    x = Shift(50, 100, seconds=0.03)(numbered(300, 50).x) % 1000
    offsets = x[..., 3:-3] - torch.arange(3, 47)
    assert (offsets == offsets[:, :1, :1]).all()
    assert offsets.unique().tolist() == list(range(-3, 4))


def test_scaling_is_per_channel_and_noise_is_relative():
    torch.manual_seed(0)
    gains = Scale(0.2)(torch.ones(500, 4, 3))
    assert (gains == gains[..., :1]).all() and (gains[:, 0] != gains[:, 1]).all()
    assert (gains.mean().item(), gains.std().item()) == pytest.approx((1, 0.2), rel=0.05)
    x = 50 * torch.randn(20, 4, 500)
    assert (Noise(0.1)(x) - x).std() == pytest.approx(5, rel=0.05)


def test_a_mirrored_trial_has_its_sides_and_its_label_swapped_together():
    mirror = Mirror(["C3..", "Cz", "EEG FT10", "c4", "FT9"], ["feet", "Right hand", "left hand"])
    x, target = torch.randn(200, 5, 7), torch.rand(200, 3)
    new_x, new_target = mirror(x.clone(), target.clone())
    same = (new_x == x).flatten(1).all(1)
    assert 70 < same.sum() < 130
    assert torch.equal(new_target[same], target[same])
    assert torch.equal(new_x[~same], x[~same][:, [3, 1, 4, 0, 2]])
    assert torch.equal(new_target[~same], target[~same][:, [0, 2, 1]])


@pytest.mark.parametrize(
    ("channels", "classes", "reason"),
    [
        ("C3 C4", "imagery rest", "classes"),
        ("C3 C4", "right_hand feet", "classes"),
        ("C3 C4", "left_hand right_hand right_foot", "classes"),
        ("C3 C4 P3", "left right", "P3 has no opposite"),
        ("CSP1 CSP2", "left right", "CSP1 has no opposite"),
        ("Fz Cz", "left right", "midline"),
    ],
)
def test_what_has_no_mirror_image_is_left_alone(channels, classes, reason):
    mirror = Mirror(channels.split(), classes.split())
    x, target = torch.randn(20, len(channels.split()), 7), torch.rand(20, len(classes.split()))
    torch.testing.assert_close(mirror(x.clone(), target.clone()), (x, target))
    assert reason in mirror.no_effect_reason


def test_training_mirrors_the_datas_own_channels_and_says_when_it_cannot():
    overrides = ["data.n_subjects=1", "data.n_trials=20", "data.n_channels=3", "augment=[mirror]"]
    data = EEGDataModule(overrides)
    loader, left = data.train_dataloader(), data.prepared.train.channels.index("C3")
    batch = loader.gather(torch.arange(len(data.train.x)))
    relabelled = (batch.target != data.train.target).any(1)
    assert relabelled.any()
    assert torch.equal(relabelled, (batch.x != data.train.x)[:, left].any(1))
    assert not make_plan(compose(overrides)).notes
    for other in ("data.channels=[C3,Cz]", "preprocess=[bandpass,csp]"):
        (note,) = make_plan(compose([*overrides, other])).notes
        assert note.startswith("The augmentation mirror has no effect")
