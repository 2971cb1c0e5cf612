"""What `make test-gpu` runs: every network, objective and recipe on a CUDA GPU.

With MI_TEST_DEVICE=cpu the same tests run on the CPU, which checks the tests themselves.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import mi_lightning as mi
from mi_lightning.config import presets
from mi_lightning.config.catalog import builtin_classes
from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.resume import resume
from mi_lightning.training import doctor
from mi_lightning.training.fold import fit_decoder
from mi_lightning.training.module import EEGModule
from tests.probes import probe

DEVICE = os.environ.get("MI_TEST_DEVICE", "cuda")
ON_DEVICE = f"trainer.accelerator={DEVICE}"
SMALL = [
    "data=simulated", "data.n_subjects=4", "data.n_trials=8", "data.n_channels=8", "data.tmax=2",
    "trainer.max_epochs=2", "trainer.limit_train_batches=2", "optim.batch_size=4", ON_DEVICE,
]  # fmt: skip
OBJECTIVES = f"objective=[{','.join(builtin_classes('objective'))}]"
MIXED = ["16-mixed", "bf16-mixed"]

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(
        DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs a CUDA GPU"
    ),
]


@pytest.fixture
def train(monkeypatch):
    """Trains one fold in this process, and checks each step's device and the decoder's output."""
    steps, training_step = [], EEGModule.training_step

    def spy(module, batch, batch_idx=0):
        loss = training_step(module, batch, batch_idx)
        if module.training:  # and not the try-out before training, which is on the CPU
            steps.append((loss.device.type, loss.item()))
        return loss

    def fit(*overrides):
        needs_bfloat16 = "bf16-mixed" in str(overrides) and DEVICE == "cuda"
        if needs_bfloat16 and not torch.cuda.is_bf16_supported():
            pytest.skip("this GPU has no bfloat16")
        steps.clear()
        plan = make_plan(compose([*SMALL, *overrides]))
        fold = plan.folds[0]
        decoder = fit_decoder(
            plan.config, plan.trials, replace(fold.without_test(), val=fold.val[:4]), 0
        )
        assert steps and {device for device, _ in steps} == {DEVICE}
        np.testing.assert_allclose(
            decoder.decode_cut_trials(plan.trials.x[fold.test[:4]]).sum(1), 1
        )
        return np.array([loss for _, loss in steps])

    monkeypatch.setattr(EEGModule, "training_step", spy)
    return fit


@pytest.mark.parametrize("network", builtin_classes("network"))
def test_a_network_computes_what_it_does_on_the_cpu(network):
    assert doctor.error_of_fast_layers(network, DEVICE) < doctor.TOLERANCE


@pytest.mark.parametrize("precision", ["32-true", *MIXED])
@pytest.mark.parametrize("network", builtin_classes("network"))
def test_a_network_trains(network, precision, train):
    losses = train(
        f"model={network}", f"trainer.precision={precision}", "protocol.val_fraction=0.2"
    )
    assert np.isfinite(losses).all()


@pytest.mark.parametrize("precision", ["32-true", *MIXED])
@pytest.mark.parametrize("objective", builtin_classes("objective"))
def test_an_objective_trains(objective, precision, train):
    overrides = [f"objective=[{objective}]", f"trainer.precision={precision}", "protocol=loso"]
    assert np.isfinite(train("model=cltnet", *overrides)).all()


@pytest.mark.parametrize("augmentation", builtin_classes("augmentation"))
def test_an_augmentation_trains(augmentation, train):
    assert np.isfinite(train(f"augment=[{augmentation}]")).all()


@pytest.mark.parametrize("recipe", presets.choices("experiment"))
def test_a_recipe_trains(recipe, train):
    overrides = [f"experiment={recipe}"]
    if compose(overrides).pretrain:
        overrides.append("pretrain.epochs=1")
    assert np.isfinite(train(*overrides)).all()


@pytest.mark.parametrize("precision", MIXED)
def test_mixed_gradients_can_be_clipped(precision, train):
    assert np.isfinite(train(f"trainer.precision={precision}", "trainer.gradient_clip_val=1")).all()


def test_a_deterministic_fit_repeats(train):
    overrides = ["model=cltnet", "trainer.deterministic=true"]
    np.testing.assert_array_equal(train(*overrides), train(*overrides))


@pytest.mark.parametrize("objectives", ["[]", "[adversarial,center]"])
def test_a_compiled_fit_has_the_same_losses(objectives, train):
    overrides = ["model.dropout=0", f"objective={objectives}", "trainer.max_epochs=3"]
    np.testing.assert_allclose(train(*overrides, "compile=true"), train(*overrides), rtol=0.02)


def test_a_fit_learns():
    assert doctor.short_fit(DEVICE) > doctor.LEAST_ACCURACY


def test_several_workers_share_a_gpu(tiny):
    one_gpu = ["launcher.gpus=1"] if DEVICE == "cuda" else []
    run = mi.run([*tiny, ON_DEVICE, "data.n_subjects=3", "launcher.workers=2", *one_gpu])
    assert run.summary["device"].startswith(DEVICE) and len(run.predictions) == 36


@pytest.mark.skipif(DEVICE == "cuda" and torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_ranks_keep_equal_weights(tiny, tmp_path):
    overrides = [
        "trainer=ddp",
        *tiny,
        ON_DEVICE,
        OBJECTIVES,
        "data.n_sessions=3",
        "data.subjects=1",
    ]
    run = mi.run([*overrides, *probe(tmp_path, record=True)])
    first, second = (np.loadtxt(tmp_path / f"rank-{rank}") for rank in (0, 1))
    np.testing.assert_allclose(first[:, 0], second[:, 0], rtol=1e-5)
    assert (first[:, 1] != second[:, 1]).any()  # they trained on different trials
    assert run.summary["device"].startswith(DEVICE) and run.summary["device"].endswith("x 2")


@pytest.mark.parametrize("resumed_on", dict.fromkeys([DEVICE, "cpu"]))
def test_an_interrupted_run_resumes(resumed_on, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("mi_lightning.training.fit_callback.CHECKPOINT_SHARE", 1e9)
    overrides = [*tiny, ON_DEVICE, "data.subjects=1", "trainer.max_epochs=4", "launcher.workers=1"]
    (tmp_path / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        mi.run([*overrides, *probe(tmp_path, after=5), "run_dir=run"])
    (history,) = Path("run").rglob("history.jsonl")
    before = history.read_text()
    run = resume(Path("run"), [f"trainer.accelerator={resumed_on}"])
    assert before.count("\n") == 2 and history.read_text().startswith(before)
    assert len(run.fits[0].histories()[""]) == 4 and run.summary["device"].startswith(resumed_on)
