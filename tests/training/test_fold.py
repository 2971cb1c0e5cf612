from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax
from torch.optim import lr_scheduler

from mi_lightning.config.compose import compose
from mi_lightning.decoding.predictors import networks
from mi_lightning.errors import UserError
from mi_lightning.experiment.plan import make_plan
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.training.early_stopping import best_epoch, patience_has_run_out
from mi_lightning.training.fold import fit_decoder
from mi_lightning.training.learning_rate import learning_rate

EVERYTHING = (
    "objective=[center,mixup,adversarial,domain,penalty] augment=[sr,shift,scale,noise] "
    "data.n_sessions=3 trainer.gradient_clip_val=1 optim=adamw optim.class_weights=true"
)


@pytest.fixture
def fit(tiny, tmp_path_factory):
    def fit(overrides):
        plan, folder = (
            make_plan(compose([*tiny, *overrides.split()])),
            tmp_path_factory.mktemp("fit"),
        )
        decoder = fit_decoder(plan.config, plan.trials, plan.folds[0].without_test(), 0, folder)
        decoder.history, decoder.folder, decoder.plan = (
            FitFolder("", 0, folder).histories().get(""),
            folder,
            plan,
        )
        return decoder

    return fit


def head(decoder, member=0):
    return networks(decoder.model)[member].network.head.weight.detach()


@pytest.mark.parametrize(
    ("schedule", "oracle"),
    [
        ("cosine", lambda o: lr_scheduler.CosineAnnealingLR(o, 20, 1e-5)),
        ("warm_restarts", lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 3, eta_min=1e-5)),
        (
            "plateau",
            lambda o: lr_scheduler.ReduceLROnPlateau(
                o, factor=0.5, patience=2, threshold=0, min_lr=1e-5
            ),
        ),
    ],
)
def test_schedules_equal_torchs(schedule, oracle):
    keys = [
        f"optim.schedule={schedule}",
        "optim.period=3",
        "optim.min_lr=1e-5",
        "protocol.val_fraction=0.2",
    ]
    optim = compose(keys).optim
    optimizer = torch.optim.SGD([torch.zeros(1)], optim.lr)
    scheduler, history = oracle(optimizer), []
    for loss in np.random.default_rng(0).random(20):
        assert learning_rate(optim, history, 20) == pytest.approx(optimizer.param_groups[0]["lr"])
        history.append({"val/loss": loss})
        optimizer.step()
        scheduler.step(*[loss] * (schedule == "plateau"))


def test_early_stopping_counts_epochs_since_a_real_gain():
    optim = compose(["protocol.val_fraction=0.2", "optim.patience=2", "optim.min_delta=0.1"]).optim
    history = [{"val/loss": loss} for loss in (1, 0.8, 0.75, 0.9)]
    assert best_epoch(optim, history) == 2
    assert [patience_has_run_out(optim, history[:n]) for n in (3, 4)] == [False, True]


def test_a_stop_that_lightning_holds_back_is_still_owed_after_a_later_gain():
    optim = compose(["protocol.val_fraction=0.2", "optim.patience=2"]).optim
    assert patience_has_run_out(optim, [{"val/loss": loss} for loss in (1, 2, 2, 0.5)])


def test_no_epoch_before_min_epochs_is_kept_or_counts_towards_patience(fit):
    worsening = "protocol.val_fraction=0.4 optim.lr=0.05 augment=[] data.erd=0 optim.patience=2"
    decoder = fit(f"{worsening} trainer.max_epochs=40 optim.min_epochs=5")
    losses = [row["val/loss"] for row in decoder.history]
    assert min(losses[:4]) < min(losses[4:])
    assert len(losses) == 5 + np.argmin(losses[4:]) + 2
    trials, val = decoder.plan.trials, decoder.plan.folds[0].val
    chances = decoder.decode_cut_trials(trials.x[val])[np.arange(len(val)), trials.y[val]]
    assert -np.log(chances).mean() == pytest.approx(min(losses[4:]), rel=1e-4)


def test_min_epochs_also_holds_back_a_callbacks_stop(fit):
    stop = "_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/loss,patience:0"
    keys = "protocol.val_fraction=0.4 trainer.max_epochs=9 optim.min_epochs=4"
    assert len(fit(f"{keys} trainer.callbacks=[{{{stop},min_delta:9}}]").history) == 4


def test_the_decoder_has_the_best_epoch_and_the_checkpoint_the_newest(fit):
    overfit = (
        "protocol.val_fraction=0.4 optim.lr=0.05 optim.schedule=constant augment=[] data.erd=0"
    )
    decoder = fit(f"{overfit} trainer.max_epochs=40 optim.patience=5")
    losses = [row["val/loss"] for row in decoder.history]
    assert len(losses) == np.argmin(losses) + 1 + 5 < 40
    trials, val = decoder.plan.trials, decoder.plan.folds[0].val
    chances = decoder.decode_cut_trials(trials.x[val])[np.arange(len(val)), trials.y[val]]
    assert -np.log(chances).mean() == pytest.approx(min(losses), rel=1e-4)
    checkpoint = torch.load(decoder.folder / "checkpoint.pt", weights_only=True)
    assert len(checkpoint["history"]) == len(losses)
    assert not torch.equal(checkpoint["state_dict"]["network.head.weight"], head(decoder))


def test_averages_and_snapshots_are_of_the_right_epochs(fit):
    third, fourth = (head(fit(f"optim.schedule=constant trainer.max_epochs={n}")) for n in (3, 4))
    averaged = fit("optim.schedule=constant trainer.max_epochs=4 optim.average=0.5")
    torch.testing.assert_close(head(averaged), (third + fourth) / 2)
    restarts = "optim.schedule=warm_restarts optim.period=2"
    snapshots = fit(f"{restarts} trainer.max_epochs=5 optim.snapshots=true")
    assert len(snapshots.model.members) == 2
    assert torch.equal(head(snapshots, 1), head(fit(f"{restarts} trainer.max_epochs=4")))


@pytest.mark.parametrize("batch_size", [9, 11])
@pytest.mark.parametrize("objective", ["[]", "[mixup]"])
def test_a_last_batch_of_three_or_one_trains(fit, batch_size, objective):
    decoder = fit(f"optim.batch_size={batch_size} objective={objective} augment=[]")
    assert len(decoder.plan.folds[0].train) == 12 and len(decoder.history) == 2


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_every_option_at_once_logs_every_loss(fit, precision):
    row = fit(
        f"{EVERYTHING} model=svm_attention model.hidden=8 trainer.precision={precision}"
    ).history[-1]
    names = {"loss", "cross_entropy", "center", "mixup", "adversarial", "domain", "penalty"}
    assert {f"train/{name}" for name in names} < set(row)


@pytest.mark.parametrize(
    "option",
    [
        "trainer.gradient_clip_val=1e-9",
        "trainer.limit_train_batches=1",
        "trainer.precision=bf16-mixed",
        "optim.weight_decay=1",
        "optim=adamw optim.batch_size=8",
        "augment=[]",
    ],
)
def test_an_option_has_an_effect(fit, option):
    assert not torch.equal(head(fit(option)), head(fit("")))


def test_one_domain_is_refused_unless_the_test_trials_are_a_second(fit):
    with pytest.raises(UserError, match=r"two domains or more.*one session"):
        fit("objective=[domain]")
    assert fit("objective=[domain] objective.domain.transductive=true").about["transductive"]


def test_ensemble_members_differ_and_are_weighed_on_validation(fit):
    decoder = fit(
        "model=ensemble model.members=[eegnet,csp_lda] model.repeats=2 "
        "model.sharpness=4 protocol.val_fraction=0.4"
    )
    trials, val = decoder.plan.trials, decoder.plan.folds[0].val
    x = decoder.preprocess_cut_trials(trials.x[val])
    each = np.array([member.predict_proba(x) for member in decoder.model.members])
    weights = softmax(4 * (each.argmax(2) == trials.y[val]).mean(1))
    np.testing.assert_allclose(
        decoder.decode_cut_trials(trials.x[val]), np.average(each, 0, weights)
    )
    assert not torch.equal(head(decoder, 0), head(decoder, 1))


def test_fine_tuning_starts_from_the_saved_decoder_if_the_data_fits(fit, tmp_path):
    first = fit("")
    replace(first).save(tmp_path / "decoder.pt")
    start = f"pretrain=decoder pretrain.path={tmp_path}/decoder.pt data.seed=1"
    torch.testing.assert_close(head(fit(f"{start} pretrain.lr_scale=1e-6")), head(first))
    larger_cap = fit(f"{start} pretrain.lr_scale=1e-6 data.n_channels=4")
    torch.testing.assert_close(head(larger_cap), head(first))
    with pytest.raises(UserError, match="signal of subject 1 session 1, which this run would test"):
        fit(f"{start} data.seed=0 data.subjects=1 protocol.test_sessions=1")
    with pytest.raises(UserError, match="cannot start from the decoder"):
        fit(f"{start} model=shallow")


def test_eegnet_learns_the_simulation_but_not_perfectly(fit):
    decoder = fit(
        "data.n_trials=54 data.tmax=3 optim.batch_size=18 trainer.max_epochs=25 optim.lr=0.005"
    )
    trials, test = decoder.plan.trials, decoder.plan.folds[0].test
    assert 0.7 < (decoder.decode_cut_trials(trials.x[test]).argmax(1) == trials.y[test]).mean() < 1


def test_training_trials_are_scored_as_validation_is(fit):
    decoder = fit("objective=[mixup,center] protocol.val_fraction=0.3 optim.select=last")
    trials, rows = decoder.plan.trials, decoder.plan.folds[0].train
    p, y, last = decoder.decode_cut_trials(trials.x[rows]), trials.y[rows], decoder.history[-1]
    assert last["train/plain_loss"] == pytest.approx(-np.log(p[range(len(y)), y]).mean(), 1e-4)
    assert last["train/plain_accuracy"] == pytest.approx((p.argmax(1) == y).mean())
