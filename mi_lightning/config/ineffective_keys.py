"""This module finds settings that a user has given, but that have no effect because of others.

Such a key is not an error, so each one gets a note before training starts.
"""

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from mi_lightning.config.presets import preset
from mi_lightning.config.schema import ACROSS_SUBJECTS, Config


class _IneffectiveKey(NamedTuple):
    """A config key that other settings leave without its usual effect, and the explanation.

    Attributes:
        key: The dotted key.
        explanation: The words that follow the key in the note, such as "has no effect on ...".
        caused_by: The keys whose values make `key` ineffective. If a search varies one of
            them, `key` may have an effect after all, so there is no note.
    """

    key: str
    explanation: str
    caused_by: tuple[str, ...] = ()


def ineffective_key_notes(config: Config) -> list[str]:
    """Return a note for each key that is set in `config` but will not have its usual effect."""
    searched_keys = set(config.sweep.space) if config.sweep else set()
    set_keys = config.given_keys | searched_keys | _keys_changed_from_default(config)
    notes = _notes_on_calibration_trials(config)  # This key needs notes of a different form.
    for key, explanation, caused_by in _ineffective_keys(config):
        # If a search varies the setting that makes `key` useless, `key` may matter after all.
        is_cause_searched = any(cause in searched_keys for cause in caused_by)
        if key in set_keys and not is_cause_searched:
            notes.append(f"{key} {explanation}.")
    return notes


def _keys_changed_from_default(config: Config) -> set[str]:
    """Return the config keys whose value differs from the default, so the user must have set them.

    This matters when a run's saved config is used again. That file lists every key, and does not
    say which ones the user set. Only `optim` and a few keys of `trainer` and `protocol` are
    checked.
    """
    defaults = {f"optim.{key}": value for key, value in preset("optim", "adam").items()}
    defaults |= {
        "trainer.sync_batchnorm": False,
        "protocol.val_fraction": 0,
        "protocol.seed": 0,
        "protocol.val_by": "trial",
    }
    return {key for key, default in defaults.items() if attrgetter(key)(config) != default}


def _notes_on_calibration_trials(config: Config) -> list[str]:
    """Return a note if `protocol.calibration_trials` has no effect or changes what `pretrain` does.

    That key limits how many of the tested person's trials are used for training. The result is a
    list with one note, or an empty list.
    """
    if config.protocol.calibration_trials is None:
        return []
    if config.protocol.name in ACROSS_SUBJECTS:  # These protocols allow no value other than 0.
        return [
            "protocol.calibration_trials=0 has no effect, because this protocol never trains on "
            "the tested person."
        ]
    trains_on_tested_person = config.protocol.calibration_trials > 0
    if config.pretrain and not config.has_network and trains_on_tested_person:
        return [
            "A classical model cannot be fine-tuned, so it trains on only one set of trials. Here "
            "these are the calibration trials of the tested person, so pretrain has no effect. To "
            "train on the pre-training data instead, set protocol.calibration_trials=0."
        ]
    has_test_trials = config.protocol.name != "final"
    if config.pretrain and config.pretrain.name == "pooled" and has_test_trials:
        return [
            "pretrain=pooled normally pre-trains on all people. But protocol.calibration_trials "
            "limits how many of the tested person's trials the model may see. So if the data has "
            "several people, pre-training leaves the tested person out. No action is needed."
        ]
    return []


def _ineffective_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield every key that would have no effect, or an unwanted one, with these settings.

    This does not check whether the user has set the key. The caller does that.
    """
    yield from _protocol_keys(config)
    if config.earliest_tmin is not None and config.data.tmin < config.earliest_tmin:
        yield _IneffectiveKey(
            "data.tmin",
            f"is below earliest_tmin={config.earliest_tmin:g}, so the decoder may learn the "
            "brain's response to seeing the cue, and not the imagery. To avoid that, set "
            f"data.tmin={config.earliest_tmin:g}",
        )
    if config.sweep and config.sweep.sampler == "grid":
        yield _IneffectiveKey("sweep.seed", "has no effect with sweep.sampler=grid")
    if not config.has_network:
        yield from _classical_model_keys(config)
        return
    # The key `layers` chooses between torch's layers and mi-lightning's faster equivalents.
    if config.compile and config.layers != "auto":
        yield _IneffectiveKey(
            "layers",
            "has no effect on the training steps, because compile=true compiles them, and "
            "compiled code always uses torch's own layers",
        )
    yield from _optimizer_keys(config)
    yield from _trainer_keys(config)
    yield from _schedule_keys(config)
    yield from _epoch_selection_keys(config)
    if config.trainer.sync_batchnorm and config.trainer.devices == 1:
        yield _IneffectiveKey("trainer.sync_batchnorm", "has no effect with trainer.devices=1")


def _protocol_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the `protocol` keys that the chosen kind of split does not use."""
    protocol = config.protocol
    # `l2so` leaves two subjects out. With `n_splits`, it draws the pairs at random.
    has_random_folds = (
        protocol.name in ("subject_kfold", "subject_split")
        or (protocol.name == "within_session" and protocol.split == "stratified")
        or (protocol.name == "l2so" and bool(protocol.n_splits))
    )
    has_validation = bool(protocol.val_fraction or config.sweep)
    if not has_random_folds and not has_validation:
        yield _IneffectiveKey(
            "protocol.seed",
            "has no effect, because nothing is random in how this protocol splits the trials",
        )
    if protocol.name in ACROSS_SUBJECTS:
        yield _IneffectiveKey(
            "protocol.val_by",
            "has no effect, because this protocol always uses whole subjects for validation",
        )
    elif not has_validation:
        yield _IneffectiveKey(
            "protocol.val_by",
            "has no effect, because there are no validation trials. To get some, set "
            "protocol.val_fraction=0.2",
        )


def _classical_model_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the config keys that only a neural network uses, for a model such as CSP with LDA."""
    only_for_networks = "is a setting for neural networks, so it has no effect on a classical model"
    yield _IneffectiveKey("layers", only_for_networks)
    yield _IneffectiveKey("compile", only_for_networks)
    if config.sweep:
        for key in config.sweep.space:
            if key.startswith(("optim.", "trainer.")):
                yield _IneffectiveKey(
                    key,
                    "has no effect on a classical model, so trying different values for this key "
                    "cannot help. Remove it from sweep.space",
                    caused_by=("model",),
                )
    if config.launcher.name == "local":
        yield _IneffectiveKey("launcher.gpus", "has no effect: a classical model runs on the CPU")
    # An ensemble with `sharpness` above 0 weights its members by their validation accuracy.
    uses_validation = config.sweep or config.model.get("sharpness")
    if config.protocol.val_fraction and not uses_validation:
        yield _IneffectiveKey(
            "protocol.val_fraction",
            "only reduces the number of training trials, because a classical model does not use "
            "validation trials. To train on all of them, set protocol.val_fraction=0",
        )


def _optimizer_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the `optim` keys that a user's own optimiser or scheduler replaces."""
    if config.optim.optimizer:
        yield _IneffectiveKey(
            "optim.betas",
            "has no effect, because optim.optimizer replaces the built-in optimiser. If your "
            "optimiser accepts betas, list them among its arguments, as in "
            "'optim.optimizer={_target_:torch.optim.NAdam,betas:[0.9,0.99]}'",
        )
    if config.optim.scheduler:
        for key in ("optim.schedule", "optim.period", "optim.min_lr"):
            yield _IneffectiveKey(
                key, "has no effect with optim.scheduler, which replaces the built-in schedule"
            )


def _trainer_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the `trainer` keys that mi-lightning ignores, or that make the scores meaningless."""
    yield _IneffectiveKey(
        "trainer.num_nodes", "has no effect, because torchrun sets the number of nodes"
    )
    yield _IneffectiveKey(
        "trainer.use_distributed_sampler",
        "has no effect, because each batch is always divided among the devices",
    )
    yield _IneffectiveKey(
        "trainer.enable_checkpointing",
        "has no effect, because mi-lightning always saves the progress of training",
    )
    strategy = getattr(config.trainer, "strategy", None)
    if config.trainer.devices == 1:
        yield _IneffectiveKey("trainer.strategy", "has no effect with trainer.devices=1")
    elif isinstance(strategy, dict) and "timeout" in strategy:
        yield _IneffectiveKey(
            "trainer.strategy",
            "has a timeout, which is ignored because mi-lightning uses its own. To set how many "
            "minutes one training process waits for the others, use the environment variable "
            "MI_LIGHTNING_RANK_MINUTES",
        )
    if getattr(config.trainer, "fast_dev_run", False):
        yield _IneffectiveKey(
            "trainer.fast_dev_run",
            "trains on only a few batches, so the scores mean nothing. Remove it for a real run",
        )


def _schedule_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the `optim` keys that the chosen learning-rate schedule does not use."""
    optim = config.optim
    explanation = f"has no effect with optim.schedule={optim.schedule}"
    has_own_scheduler = bool(optim.scheduler)  # A user's class then replaces `optim.schedule`.
    if optim.schedule in ("constant", "cosine") and not has_own_scheduler:
        yield _IneffectiveKey("optim.period", explanation, caused_by=("optim.schedule",))
    # Pre-training always uses a cosine schedule, which needs `optim.min_lr`.
    runs_pretraining = hasattr(config.pretrain, "epochs")
    if optim.schedule == "constant" and not runs_pretraining:
        yield _IneffectiveKey("optim.min_lr", explanation, caused_by=("optim.schedule",))


def _epoch_selection_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the keys for early stopping and for the best training epoch that have no effect."""
    optim = config.optim
    averaging_key = None
    if optim.snapshots:
        averaging_key = "optim.snapshots"
    elif optim.average:
        averaging_key = "optim.average"

    if averaging_key:
        yield _IneffectiveKey(
            "optim.select",
            f"has no effect with {averaging_key}, because the decoder then averages several "
            "training epochs and does not choose one",
            caused_by=(averaging_key,),
        )
    elif optim.select != "last" and not config.protocol.val_fraction:
        yield _IneffectiveKey(
            "optim.select",
            "has no effect without validation trials, so the network from the last training "
            "epoch is kept. To choose the best epoch, set protocol.val_fraction=0.2",
        )

    has_validation = config.protocol.val_fraction > 0
    keeps_best_epoch = has_validation and optim.select != "last" and not averaging_key
    yield from _min_epochs_keys(config, keeps_best_epoch)
    if not optim.patience:
        explanation = "has no effect without optim.patience"
        if keeps_best_epoch or optim.schedule == "plateau":
            explanation = (
                "does not stop training without optim.patience. It only sets how large a change "
                "counts as an improvement"
            )
        yield _IneffectiveKey("optim.min_delta", explanation, caused_by=("optim.patience",))


def _min_epochs_keys(config: Config, keeps_best_epoch: bool) -> Iterator[_IneffectiveKey]:
    """Yield `optim.min_epochs` and `trainer.min_epochs`, if they will not work as a user expects.

    Both keys delay early stopping. Only `optim.min_epochs` also prevents an earlier epoch from
    being kept as the best one. The caller shows a note only for a key that the user has set.
    """
    trainer = config.trainer
    optim_min_epochs = config.optim.min_epochs or 0
    trainer_min_epochs = getattr(trainer, "min_epochs", None) or 0
    may_stop_early = any(getattr(trainer, key, None) for key in ("callbacks", "max_time"))
    if not keeps_best_epoch and not may_stop_early:
        yield _IneffectiveKey(
            "optim.min_epochs",
            "has no effect, because this run does not stop early and does not look for its best "
            "epoch. To look for it, a run needs protocol.val_fraction above 0, an optim.select "
            "other than last, and neither optim.average nor optim.snapshots",
            caused_by=("optim.select", "optim.average", "optim.snapshots"),
        )
    elif optim_min_epochs > trainer.max_epochs:
        yield _IneffectiveKey(
            "optim.min_epochs",
            "is above trainer.max_epochs, so the last epoch is always kept. To keep the best "
            "epoch, lower optim.min_epochs",
            caused_by=("optim.min_epochs", "trainer.max_epochs"),
        )
    if keeps_best_epoch and trainer_min_epochs > optim_min_epochs:
        yield _IneffectiveKey(
            "trainer.min_epochs",
            "only delays early stopping, so an earlier epoch may still be kept as the best. To "
            f"prevent this, set optim.min_epochs={trainer_min_epochs}",
            caused_by=("optim.min_epochs",),
        )
