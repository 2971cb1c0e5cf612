"""The module and the data module under a user's own Trainer, and its options in a config."""

import json
import logging
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

import mi_lightning as mi
from mi_lightning.config.catalog import builtin_classes
from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.resume import resume
from mi_lightning.training.batch import Batch
from mi_lightning.training.datamodule import TrainingLoader
from mi_lightning.training.fold import fit_decoder
from tests.probes import Probe, probe

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = ["data.n_subjects=4", "data.n_trials=4", "data.n_channels=3", "data.tmax=1", "protocol=l2so"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    return mi.EEGDataModule([*DATA, "optim.batch_size=8"], fold=1)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(**quiet | {"max_epochs": 3} | options)


def test_fit_validate_test_predict_and_the_decoder_agree(data):
    assert data.n_folds == 6 and data.shape["n_times"] == 128
    module = mi.EEGModule("cltnet", objectives=["center", "mixup"], lr=0.01, depth=1, **data.shape)
    best = ModelCheckpoint(monitor="val/loss")
    stop = EarlyStopping("val/loss", min_delta=9, patience=2)
    own = trainer(max_epochs=9, callbacks=[best, stop], logger=CSVLogger("logs"))
    own.fit(module, data)
    logged = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
    assert logged["train/center"].count() == logged["val/accuracy"].count() == 3
    loaded = mi.EEGModule.load_from_checkpoint(best.best_model_path)
    assert own.validate(loaded, data)[0]["val/loss"] == pytest.approx(logged["val/loss"].min())

    plan = make_plan(compose(DATA))
    x, y = (part[plan.folds[1].test] for part in (plan.trials.x, plan.trials.y))
    loaded.to_decoder(data).save("decoder.pt")
    chances = mi.Decoder.load("decoder.pt").decode_cut_trials(x)
    np.testing.assert_allclose(torch.cat(own.predict(loaded, data)).softmax(1), chances, atol=1e-6)
    assert own.test(loaded, data)[0]["test/accuracy"] == np.mean(chances.argmax(1) == y)


def test_a_torch_module_on_plain_loaders_equals_a_plain_loop(data):
    x, y = torch.randn(12, 3, 128, dtype=torch.float64), torch.arange(12) % 2
    nets = [Probe(3, 2), Probe(3, 2)]
    for net in nets:
        net.body[3].p = 0
        net.load_state_dict(nets[0].state_dict())
    sgd = {"_target_": "torch.optim.SGD", "momentum": 0.9}
    step = {"_target_": "torch.optim.lr_scheduler.StepLR", "step_size": 1, "gamma": 0.5}
    module = mi.EEGModule(nets[0], lr=0.1, optimizer=sgd, scheduler=step, **data.shape)
    loader, own = DataLoader(TensorDataset(x, y), 12), trainer()
    own.fit(module, loader, loader)
    optimizer = torch.optim.SGD(nets[1].parameters(), 0.1, 0.9)
    for epoch in range(3):
        optimizer.param_groups[0]["lr"] = 0.1 * 0.5**epoch
        optimizer.zero_grad()
        F.cross_entropy(nets[1](x.float()), y).backward()
        optimizer.step()
    torch.testing.assert_close(nets[0].state_dict(), nets[1].state_dict())
    path = own.checkpoint_callback.best_model_path
    with pytest.raises(mi.UserError, match="Build the same kind of module"):
        mi.EEGModule.load_from_checkpoint(path)
    loaded = mi.EEGModule.load_from_checkpoint(path, model=Probe(3, 2))
    torch.testing.assert_close(loaded(x), nets[1].eval()(x.float()))
    loaded.to_decoder(data).save("decoder.pt")
    with pytest.raises(mi.UserError, match="could not be built again"):
        loaded.to_decoder(data, unknown=1).save("other.pt")


def test_the_learning_rate_finder_sweeps_and_sets_the_rate(data):
    module, own = (
        mi.EEGModule("eegnet", objectives=["domain"], **data.shape),
        trainer(max_epochs=15),
    )
    found = Tuner(own).lr_find(module, datamodule=data, num_training=25, early_stop_threshold=None)
    assert (np.diff(found.results["lr"]) > 0).all()
    own.fit(module, data)
    rates = [row["lr"] / found.suggestion() for row in module.history[::5]]
    assert rates == pytest.approx([1, 0.75, 0.25])
    loaded = mi.EEGModule.load_from_checkpoint(own.checkpoint_callback.best_model_path)
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())


def test_a_checkpoint_imports_nothing_unless_it_is_trusted(data):
    own = trainer(max_epochs=1)
    own.fit(mi.EEGModule("tests.probes.Probe", **data.shape), data)
    path = own.checkpoint_callback.best_model_path
    with pytest.raises(mi.UserError, match="trust_code"):
        mi.EEGModule.load_from_checkpoint(path)
    assert mi.EEGModule.load_from_checkpoint(path, trust_code=True).history


UNDER_DDP = f"""
import json, lightning, torch, mi_lightning as mi
torch.manual_seed(0)
data = mi.EEGDataModule({DATA} + ["optim.batch_size=3"])
module = mi.EEGModule("eegnet", objectives=["center", "domain"], **data.shape)
trainer = lightning.Trainer(devices=2, strategy="ddp", max_epochs=2, logger=False)
trainer.fit(module, data)
scores = trainer.test(module, data)[0] | {{"weights": module.network.head.weight.sum().item()}}
json.dump(scores, open(f"rank{{trainer.global_rank}}.json", "w"))
"""


@pytest.mark.slow
def test_lightnings_own_ddp_keeps_the_ranks_alike(tiny, monkeypatch):
    Path("script.py").write_text(UNDER_DDP)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    subprocess.run([sys.executable, "script.py"], check=True, capture_output=True, timeout=300)
    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first == second and (first["test/accuracy"] * 32).is_integer()


def test_a_callback_cannot_test_in_the_middle_of_a_fit(tiny):
    data = mi.EEGDataModule(tiny[:4])
    module, quiet = mi.EEGModule(**data.shape), {"logger": False, "enable_checkpointing": False}
    peek = LambdaCallback(on_train_start=lambda *_: lightning.Trainer(**quiet).test(module, data))
    with pytest.raises(mi.UserError, match="not served during a fit"):
        lightning.Trainer(callbacks=[peek], **quiet).fit(module, data)
    assert "test/accuracy" in lightning.Trainer(**quiet).test(module, data)[0]


class Counter(lightning.Callback):
    def __init__(self, every=1):
        self.count, self.every = 0, every

    def on_train_epoch_end(self, trainer, module):
        self.count += self.every
        module.log("count", float(self.count))
        module.log("seen", trainer.callback_metrics["train/loss"])
        with pytest.raises(mi.UserError, match="not served during a fit"):
            trainer.datamodule.test_dataloader()

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Unsafe(Counter):
    def state_dict(self):
        return {"count": np.zeros(2)}


def test_no_callback_is_served_the_test_trials(data):
    trainer(callbacks=[counter := Counter()]).fit(mi.EEGModule(**data.shape), data)
    assert counter.count == 3


def test_a_callbacks_and_a_schedulers_state_survive_a_resume(data, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("mi_lightning.training.fit_callback.CHECKPOINT_SHARE", 1e9)
    overrides = [
        *tiny, *probe(tmp_path, after=5), "data.subjects=1", "trainer.max_epochs=5",
        f"trainer.callbacks=[{{_target_:{__name__}.Counter,every:2}}]",
        "optim.optimizer={_target_:torch.optim.SGD,momentum:0.9,lr:0.1}",
        "optim.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:2}",
        "trainer.accumulate_grad_batches=2", "trainer.deterministic=true",
    ]  # fmt: skip
    reference = mi.run(overrides)
    (tmp_path / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        mi.run([*overrides, "run_dir=run"])
    run = resume(Path("run"))
    history = pd.DataFrame(run.fits[0].histories()[""])
    assert history["count"].tolist() == [2, 4, 6, 8, 10]
    assert history["lr"].tolist() == pytest.approx([0.1, 0.1, 0.01, 0.01, 0.001])
    assert history["seen"].tolist() == pytest.approx(history["train/loss"].tolist())
    assert run.predictions.equals(reference.predictions)
    assert not torch.are_deterministic_algorithms_enabled()
    for name in ("pytorch", "pytorch.utilities.rank_zero", "fabric"):
        assert logging.getLogger(f"lightning.{name}").isEnabledFor(logging.INFO)


def test_the_gradient_scalers_state_survives_a_resume(data, tiny, tmp_path, monkeypatch):
    """Only as a plugin does Lightning scale on a CPU. This scale doubles at every step."""
    monkeypatch.setattr("mi_lightning.training.fit_callback.CHECKPOINT_SHARE", 1e9)
    scaler = "{_target_:torch.amp.GradScaler,device:cpu,init_scale:1.0,growth_interval:1}"
    plugin = "_target_:lightning.pytorch.plugins.MixedPrecision,precision:16-mixed,device:cpu"
    overrides = [*tiny, *probe(tmp_path, after=5), "data.subjects=1", "trainer.max_epochs=4"]
    (tmp_path / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        mi.run([*overrides, f"trainer.plugins=[{{{plugin},scaler:{scaler}}}]", "run_dir=run"])
    (path,) = Path("run").rglob("checkpoint.pt")
    assert 0 < torch.load(path)["global_step"] < 8
    resume(Path("run"))
    state = torch.load(path)
    assert state["MixedPrecision"]["scale"] == 2 ** state["global_step"] == 2**8


@pytest.mark.parametrize(
    ("options", "n_epochs"),
    [
        ("trainer.fast_dev_run=true", 1),
        ("trainer.max_steps=3", 2),
        ("trainer.check_val_every_n_epoch=2 optim.schedule=plateau", 5),
        ("trainer.precision=64 trainer.num_sanity_val_steps=1 trainer.profiler=simple", 5),
        ("trainer.callbacks={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/loss,"
         "min_delta:9,patience:2} optim.select=last", 3),
    ],
)  # fmt: skip
def test_the_trainers_arguments_end_a_fit_with_a_decoder(tiny, tmp_path, options, n_epochs):
    base = "protocol.val_fraction=0.2", "trainer.max_epochs=5"
    plan, seen = make_plan(compose([*tiny, *base, *options.split()])), []
    for _ in range(2):  # the second finds it over
        fold = plan.folds[0].without_test()
        decoder = fit_decoder(plan.config, plan.trials, fold, 0, tmp_path, on_epoch=seen.append)
    assert len(seen) == n_epochs and np.isfinite(decoder.decode_cut_trials(plan.trials.x[:2])).all()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trainer.callbacks=[{_target_:nowhere.Probe}]", "Cannot import nowhere"),
        (f"trainer.callbacks=[{{_target_:{__name__}.Counter,evry:2}}]", "evry"),
        (f"trainer.callbacks=[{{_target_:{__name__}.Unsafe}}]", "could not be resumed"),
        ("trainer.profiler=nice", "Lightning refuses"),
        ("trainer.strategy=fsdp", "trainer.strategy"),
        ("optim.optimizer={_target_:torch.optim.SGD,momentun:1}", "momentun"),
        ("optim.scheduler={step_size:1}", "must name a Python class"),
    ],
)
def test_a_wrong_object_is_refused(tiny, override, message):
    with pytest.raises(mi.UserError, match=message):
        mi.run([*tiny, override])


def everything(data, name):
    objectives = {key: {} for key in builtin_classes("objective")} | {
        "domain": {"transductive": True}
    }
    module = mi.EEGModule(name, objectives=objectives, max_norm=1, **data.shape)
    module.setup_from_data(data)
    return module


def test_ddp_has_no_unlabelled_trials_to_broadcast(data):
    module = everything(data, "eegnet")
    assert module.objectives["domain"].unlabelled.shape == (32, 3, 128)
    assert all(tensor.ndim < 3 for tensor in module.buffers())


def test_a_plain_loaders_batch_reaches_the_device_after_a_fit_on_the_data_module(data):
    x, y = data.transfer_batch_to_device([torch.ones(2), torch.ones(2)], torch.device("meta"), 0)
    assert x.is_meta and y.is_meta


@pytest.fixture(scope="module")
def augmented():
    return mi.EEGDataModule([*DATA, f"augment=[{','.join(builtin_classes('augmentation'))}]"])


@pytest.mark.parametrize("name", builtin_classes("network"))
def test_a_step_leaves_nothing_on_the_cpu_and_reads_nothing_back(augmented, name, monkeypatch):
    """Meta tensors have no values, and do not mix with the CPU's."""
    monkeypatch.setattr(torch, "_sample_dirichlet", torch.rand_like)  # it has no meta kernel
    module = everything(augmented, name).to("meta")
    train = Batch(*(part.to("meta") for part in augmented.train_dataloader().train))
    augmentations = [deepcopy(change) for change in augmented.augmentations.values()]
    batch = TrainingLoader(train, augmentations, 4).gather(torch.arange(4, device="meta"))
    module.training_step(batch).backward()
    module.constrain()
    assert all(parameter.grad.is_meta for parameter in module.parameters())


@pytest.mark.parametrize("name", builtin_classes("network"))
def test_every_objective_and_augmentation_runs_in_bfloat16(augmented, name):
    module = everything(augmented, name)
    with torch.autocast("cpu", torch.bfloat16):
        loss = module.training_step(augmented.train_dataloader().gather(torch.arange(2)))
    loss.backward()
    assert all(parameter.grad.isfinite().all() for parameter in module.parameters())
