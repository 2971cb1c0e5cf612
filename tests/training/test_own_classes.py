"""What a user's classes are recorded, stored and logged as is what they really are."""

import lightning
import numpy as np
import pytest
import torch
import yaml
from sklearn.preprocessing import StandardScaler
from torch import nn

import mi_lightning as mi
from mi_lightning.config.compose import as_dict, compose
from mi_lightning.experiment.plan import make_plan

pytestmark = pytest.mark.usefixtures("unreported")
HERE = "tests.training.test_own_classes"
SHAPE = {"n_chans": 3, "n_times": 128, "n_outputs": 2, "sfreq": 128}


class Base(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs, width=8):
        layers = nn.Conv1d(n_chans, width, 1), nn.Flatten(), nn.Linear(width * n_times, n_outputs)
        super().__init__(*layers)


class Wide(Base):
    def __init__(self, **kwargs):
        super().__init__(**{"width": 64} | kwargs)


def width_of(network):
    return network.module[0].out_channels


def test_what_is_recorded_is_what_is_built_where_a_subclass_changes_a_default(tiny):
    for given, width in (([], 64), (["model.width=8"], 8)):
        run = mi.run([*tiny, "data.subjects=1", f"model={HERE}.Wide", *given])
        assert run.config.model.get("width", 64) == width
        assert width_of(mi.Decoder.load(run.run_dir, trust_code=True).model.network) == width


def test_older_files_that_record_the_base_s_default_still_build_the_subclass_s(tiny):
    run = mi.run([*tiny, "data.subjects=1", f"model={HERE}.Wide"])
    state = torch.load(run.fits[0].decoder_path) | {"format_version": 2}
    state["model"]["state"]["arguments"]["width"] = 8
    torch.save(state, "old.pt")
    assert width_of(mi.Decoder.load("old.pt", trust_code=True).model.network) == 64

    old = as_dict(run.config) | {"format_version": 2, "model": run.config.model | {"width": 8}}
    with open("old.yaml", "w") as file:  # noqa: PTH123
        yaml.safe_dump(old, file)
    assert "width" not in compose(["old.yaml"]).model
    assert compose(["old.yaml", "model.width=8"]).model["width"] == 8

    module = mi.EEGModule(f"{HERE}.Wide", **SHAPE)
    arguments = dict(module.hparams) | {"model": module.hparams["model"] | {"width": 8}}
    checkpoint = {"state_dict": module.state_dict(), "hyper_parameters": arguments}
    torch.save(checkpoint | {"pytorch-lightning_version": lightning.__version__}, "old.ckpt")
    assert width_of(mi.EEGModule.load_from_checkpoint("old.ckpt", trust_code=True).network) == 64


class RandomProjection(nn.Module):
    def __init__(self, n_chans, n_outputs, as_buffer=False):
        super().__init__()
        if as_buffer:
            self.register_buffer("projection", torch.randn(n_chans, 4))
        else:
            self.projection = torch.randn(n_chans, 4)
        self.head = nn.Linear(4, n_outputs)

    def forward(self, x):
        return self.head(x.var(2) @ self.projection)


class RunningMean(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.mean, self.head = torch.zeros(n_chans), nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        if self.training:
            self.mean = x.var(2).mean(0)
        return self.head(x.var(2) - self.mean)


@pytest.mark.parametrize("name", ["RandomProjection", "RunningMean"])
def test_a_network_that_its_weights_do_not_restore_is_refused(tiny, tmp_path, name):
    with pytest.raises(mi.UserError, match="register_buffer"):
        mi.run([*tiny, f"model={HERE}.{name}"])
    assert (tmp_path / "runs").exists() == (name == "RunningMean")  # the other fails at once


def test_a_random_buffer_is_restored(tiny):
    assert mi.run([*tiny, f"model={HERE}.RandomProjection", "model.as_buffer=true"]).metrics


class Scalers(mi.Step):
    def __init__(self, plain=False):
        self.plain, self.learnt = plain, []

    def fit(self, x, y):
        scaler = StandardScaler().fit(x[:, :, 0])
        self.learnt.append(scaler.scale_ if self.plain else scaler)

    def transform(self, x):
        for item in self.learnt:
            x = x / (item if self.plain else item.scale_)[:, None]
        return x


def test_what_a_step_appends_to_a_list_is_stored_or_refused(tiny):
    steps = [*tiny, "data.subjects=1", "model=csp_lda", f"preprocess=[{HERE}.Scalers]"]
    with pytest.raises(mi.UserError, match="Scalers gives other results when it is restored"):
        mi.run(steps)
    run = mi.run([*steps, "preprocess.scalers.plain=true"])
    (scales,) = mi.Decoder.load(run.run_dir, trust_code=True).steps[0].learnt
    assert scales.shape == (3,)


class Centre(mi.Step):
    transductive = True

    def transform(self, x):
        return x - x.mean(0)


class CentreUnmarked(mi.Step):
    def __init__(self):
        self.transductive = True

    transform = Centre.transform


class SeesTheTest(mi.Objective):
    transductive = True

    def setup(self, table, unlabelled):
        self.n_unlabelled = len(unlabelled)

    def forward(self, step):
        return torch.tensor(float(self.n_unlabelled)), 0.0


def test_a_class_attribute_marks_the_run_as_transductive(tiny):
    run = mi.run([*tiny, "data.subjects=1", "model=csp_lda", f"preprocess=[{HERE}.Centre]"])
    decoder = mi.Decoder.load(run.run_dir, trust_code=True)
    assert run.summary["transductive"] and decoder.aligns_to_whole_session
    x = np.random.default_rng(0).normal(5, 1, (6, 3, 128))
    np.testing.assert_allclose(decoder.preprocess_cut_trials(x).mean(0), 0, atol=1e-5)

    run = mi.run([*tiny, "data.subjects=1", f"objective=[{HERE}.SeesTheTest]"])
    assert run.summary["transductive"]
    assert run.fits[0].histories()[""][0]["train/seesthetest"] == len(run.predictions)

    with pytest.raises(mi.UserError, match="class attribute"):
        mi.run([*tiny, f"preprocess=[{HERE}.CentreUnmarked]"])


class Loss(mi.Objective):
    def forward(self, step):
        return torch.tensor(7.0), 0.0


class Accuracy(Loss):
    pass


def test_an_objective_does_not_overwrite_the_module_s_own_metrics(tiny):
    run = mi.run([*tiny, "data.subjects=1", f"objective=[{HERE}.Loss,{HERE}.Accuracy]"])
    row = run.fits[0].histories()[""][-1]
    assert row["train/loss_term"] == row["train/accuracy_term"] == 7
    assert row["train/loss"] == row["train/cross_entropy"] and row["train/accuracy"] <= 1


def test_a_second_augmentation_that_builds_the_batch_gets_a_note():
    second = "mi_lightning.training.augment.sr.SR"
    small = ["data.n_subjects=1", "data.n_trials=6", "data.n_channels=3", "data.tmax=1"]
    both = f"augment={{first:{{_target_:{second}}},second:{{_target_:{second}}}}}"
    (note,) = [note for note in make_plan(compose([*small, both])).notes if "batch" in note]
    assert "'second' has no effect" in note and "'first' already does" in note
