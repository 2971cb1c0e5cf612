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
        unless_searched: The keys whose values make `key` ineffective. If a search varies one of
            them, `key` may have an effect after all, so there is no note.
    """

    key: str
    explanation: str
    unless_searched: tuple[str, ...] = ()


def ineffective_key_notes(config: Config) -> list[str]:
    """Return a note for each key that is set in `config` but will not have its usual effect."""
    searched_keys = set(config.sweep.space) if config.sweep else set()
    set_keys = config.given_keys | searched_keys | _keys_with_unusual_values(config)
    notes = _calibration_notes(config)
    for key, explanation, unless_searched in _ineffective_keys(config):
        if key in set_keys and searched_keys.isdisjoint(unless_searched):
            notes.append(f"{key} {explanation}.")
    return notes


def _keys_with_unusual_values(config: Config) -> set[str]:
    """Return the config keys whose value differs from the default, among a few checked keys.

    Only keys that often have no effect are checked: all of `optim`, and some of `trainer` and
    `protocol`. The config that a training run stores lists every key, so only a changed value shows
    that a user has set a key.
    """
    defaults = {f"optim.{key}": value for key, value in preset("optim", "adam").items()}
    defaults |= {
        "trainer.sync_batchnorm": False,
        "protocol.val_fraction": 0,
        "protocol.seed": 0,
        "protocol.val_by": "trial",
    }
    return {key for key, default in defaults.items() if attrgetter(key)(config) != default}


def _calibration_notes(config: Config) -> list[str]:
    """Return a note if `protocol.calibration_trials` has no effect or changes what `pretrain` does.

    The result is a list with one note, or an empty list.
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
            "A classical model cannot be fine-tuned, so it ignores pretrain and trains only on "
            "the tested person's trials. To train it on the other people instead, set "
            "protocol.calibration_trials=0."
        ]
    has_test_trials = config.protocol.name != "final"
    if config.pretrain and config.pretrain.name == "pooled" and has_test_trials:
        return [
            "Because protocol.calibration_trials is set, pretrain=pooled pre-trains only on the "
            "other people, as pretrain=others does. The tested person is included only if there "
            "is nobody else. You need to do nothing."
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
            f"is below earliest_tmin={config.earliest_tmin:g}, so the decoder may read the cue "
            "(the brain's response to seeing it) and not the imagery. To avoid that, set "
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
            "has no effect on the network's weight updates with compile=true, because a compiled "
            "network always uses torch's own layers",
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
    yield _IneffectiveKey("layers", "has no effect on a classical model")
    yield _IneffectiveKey("compile", "has no effect on a classical model")
    if config.sweep:
        for key in config.sweep.space:
            if key.startswith(("optim.", "trainer.")):
                yield _IneffectiveKey(
                    key,
                    "has no effect on a classical model, so trying different values for this key "
                    "cannot help. Remove it from sweep.space",
                    unless_searched=("model",),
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
            "has no effect with optim.optimizer. If that optimiser accepts betas, set them inside "
            "optim.optimizer",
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
            "cannot set the timeout, because the training processes connect to each other before "
            "Lightning starts. Set MI_LIGHTNING_RANK_MINUTES in the environment instead",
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
    if optim.schedule in ("constant", "cosine") and not optim.scheduler:
        yield _IneffectiveKey("optim.period", explanation, unless_searched=("optim.schedule",))
    runs_pretraining = hasattr(config.pretrain, "epochs")
    if optim.schedule == "constant" and not runs_pretraining:
        yield _IneffectiveKey("optim.min_lr", explanation, unless_searched=("optim.schedule",))


def _epoch_selection_keys(config: Config) -> Iterator[_IneffectiveKey]:
    """Yield the keys for early stopping and for the best training epoch that have no effect."""
    optim, trainer = config.optim, config.trainer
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
            unless_searched=(averaging_key,),
        )
    elif optim.select != "last" and not config.protocol.val_fraction:
        yield _IneffectiveKey(
            "optim.select",
            "has no effect without validation trials, so the network from the last training "
            "epoch is kept. To choose the best epoch, set protocol.val_fraction=0.2",
        )

    keeps_best_epoch = config.protocol.val_fraction and optim.select != "last" and not averaging_key
    may_stop_early = any(getattr(trainer, key, None) for key in ("callbacks", "max_time"))
    # Both keys delay early stopping, but only `optim.min_epochs` forbids keeping an earlier epoch.
    optim_min_epochs = optim.min_epochs or 0
    trainer_min_epochs = getattr(trainer, "min_epochs", None) or 0
    if not keeps_best_epoch and not may_stop_early:
        yield _IneffectiveKey(
            "optim.min_epochs",
            "has no effect, because, with these settings, training neither chooses its best "
            "epoch on validation trials nor stops early",
            unless_searched=("optim.select", "optim.average", "optim.snapshots"),
        )
    elif optim_min_epochs > trainer.max_epochs:
        yield _IneffectiveKey(
            "optim.min_epochs",
            "is above trainer.max_epochs, so the last epoch is always kept. To keep the best "
            "epoch, lower optim.min_epochs",
            unless_searched=("optim.min_epochs", "trainer.max_epochs"),
        )
    if keeps_best_epoch and trainer_min_epochs > optim_min_epochs:
        yield _IneffectiveKey(
            "trainer.min_epochs",
            "only delays early stopping, so an earlier epoch may still be kept as the best. To "
            "prevent that, set optim.min_epochs to the same number",
            unless_searched=("optim.min_epochs",),
        )
    if not optim.patience:
        explanation = "has no effect without optim.patience"
        if keeps_best_epoch or optim.schedule == "plateau":
            explanation = (
                "does not stop training without optim.patience. It only sets how large a change "
                "counts as an improvement"
            )
        yield _IneffectiveKey("optim.min_delta", explanation, unless_searched=("optim.patience",))
