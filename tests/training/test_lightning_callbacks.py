"""Lightning's own callbacks and schedulers do what its docs say, here too."""

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LearningRateFinder

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan
from mi_lightning.training.fold import fit_decoder

pytestmark = pytest.mark.filterwarnings("ignore")
CALLBACKS = "lightning.pytorch.callbacks"
PLATEAU = (
    "optim.scheduler={_target_:torch.optim.lr_scheduler.ReduceLROnPlateau,patience:0,threshold:9}"
)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture
def fit(tiny, tmp_path, monkeypatch):
    """Gives the weights and the history, after a stop and a resume if `stop_after` is set."""
    monkeypatch.setattr("mi_lightning.training.fit_callback.CHECKPOINT_SHARE", 1e9)

    def fit(*overrides, stop_after=None):
        base = "protocol.val_fraction=0.2", "optim.select=last", "trainer.max_epochs=5"
        plan, rows = make_plan(compose([*tiny, *base, *overrides])), []
        (folder := tmp_path / f"fit-{len(list(tmp_path.glob('fit-*')))}").mkdir()

        def on_epoch(row):
            rows.append(row)
            if len(rows) == stop_after:
                raise KeyboardInterrupt

        arguments = plan.config, plan.trials, plan.folds[0].without_test(), 0, folder
        if stop_after:
            with pytest.raises(KeyboardInterrupt):
                fit_decoder(*arguments, on_epoch=on_epoch)
        network = fit_decoder(*arguments, on_epoch=on_epoch).model.network
        weights = torch.nn.utils.parameters_to_vector(network.parameters()).detach()
        return weights, pd.DataFrame(rows).drop(columns="seconds")

    return fit


def test_the_decoder_has_a_callbacks_average(fit):
    steady = "model=cnn", "optim.schedule=constant", "trainer.limit_train_batches=1"
    steps = [fit(*steady, f"trainer.max_epochs={n}")[0] for n in (1, 2)]
    averaging = f"trainer.callbacks=[{{_target_:{CALLBACKS}.WeightAveraging}}]"
    averaged = fit(*steady, "trainer.max_epochs=2", averaging)[0]
    torch.testing.assert_close(averaged, (steps[0] + steps[1]) / 2)


def test_stochastic_weight_averaging_is_refused(fit):
    with pytest.raises(mi.UserError, match=r"optim\.average"):
        fit(f"trainer.callbacks=[{{_target_:{CALLBACKS}.StochasticWeightAveraging,swa_lrs:0.1}}]")


def test_pruning_is_refused_before_training(tiny):
    pruning = f"{{_target_:{CALLBACKS}.ModelPruning,pruning_fn:l1_unstructured}}"
    with pytest.raises(mi.UserError, match="ModelPruning"):
        make_plan(compose([*tiny, f"trainer.callbacks=[{pruning}]"]))


@pytest.mark.parametrize(
    "override",
    [
        "trainer.max_steps=1000",
        "trainer.max_steps=7",
        PLATEAU,
        f"trainer.callbacks=[{{_target_:{CALLBACKS}.EMAWeightAveraging,decay:0.9}}]",
    ],
)
def test_a_resumed_fit_equals_an_unbroken_one(fit, override):
    (weights, history), (resumed, rows) = fit(override), fit(override, stop_after=2)
    pd.testing.assert_frame_equal(rows, history)
    assert torch.equal(weights, resumed)


@pytest.mark.parametrize(
    "override",
    [
        PLATEAU,
        f"trainer.callbacks={{stop:{{_target_:{CALLBACKS}.EarlyStopping,monitor:val/loss}}}}",
    ],
)
def test_pretraining_goes_without_what_watches_validation(fit, override):
    assert (
        len(fit("pretrain=pooled", "pretrain.epochs=2", "trainer.max_epochs=3", override)[1]) == 3
    )


class Kappa(lightning.Callback):
    def on_validation_epoch_end(self, trainer, module):
        module.log("val/kappa", float(trainer.current_epoch))


def test_a_callbacks_validation_metric_is_kept_for_its_own_epochs(fit):
    callback = f"trainer.callbacks=[{{_target_:{__name__}.Kappa}}]"
    history = fit(callback, "trainer.check_val_every_n_epoch=2")[1]
    assert history["val/kappa"].dropna().to_dict() == {1: 1, 3: 3}


def test_a_model_checkpoint_writes_into_the_fit_beside_a_logger(fit, tmp_path):
    logger = "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    fit(f"trainer.callbacks=[{{_target_:{CALLBACKS}.ModelCheckpoint}}]", logger, stop_after=2)
    assert {path.parent for path in tmp_path.rglob("*.ckpt")} == {tmp_path / "fit-0/checkpoints"}


def test_the_rate_that_the_finder_callback_suggests_is_trained_with(tiny):
    data = mi.EEGDataModule(tiny[:4])
    module, finder = mi.EEGModule(**data.shape), LearningRateFinder(num_training_steps=20)
    lightning.Trainer(max_epochs=20, callbacks=[finder], **QUIET).fit(module, data)
    assert module.history[0]["lr"] == pytest.approx(finder.optimal_lr.suggestion())
    assert module.history[0]["lr"] != 1e-3


def test_the_domain_critic_is_averaged_with_the_rest(tiny):
    data = mi.EEGDataModule([*tiny[:4], "protocol=loso"])
    module = mi.EEGModule(objectives=["domain"], **data.shape)
    lightning.Trainer(max_epochs=1, callbacks=[EMAWeightAveraging()], **QUIET).fit(module, data)
    assert "train/domain" in module.history[0]
