"""Notes the keys that were set, but that other settings leave without effect."""

from collections.abc import Iterator
from operator import attrgetter

from mi_lightning.config.presets import preset
from mi_lightning.config.schema import ACROSS_SUBJECTS, Config


def ineffective_key_notes(config: Config) -> list[str]:
    searched = set(config.sweep.space) if config.sweep else set()
    # A stored config spells out every key, so there a value counts if it is not the usual one.
    usual = {f"optim.{key}": value for key, value in preset("optim", "adam").items()}
    usual |= {"trainer.sync_batchnorm": False, "protocol.val_fraction": 0, "protocol.seed": 0}
    usual["protocol.val_by"] = "trial"
    given = config.given | searched | {k for k, v in usual.items() if attrgetter(k)(config) != v}
    return _calibration_notes(config) + [
        f"{key} {effect}."
        for key, effect, *causes in _idle(config)
        if key in given and not searched.intersection(causes)
    ]


def _calibration_notes(config: Config) -> list[str]:
    if config.protocol.calibration_trials is None:
        return []
    if config.protocol.name in ACROSS_SUBJECTS:
        return ["protocol.calibration_trials=0 has no effect: the tested person never trains here."]
    if config.pretrain and not config.has_network and not config.is_uncalibrated:
        return [
            "A classical model cannot be fine-tuned. It trains on the other people only with "
            "protocol.calibration_trials=0, and otherwise on the tested person's trials alone."
        ]
    if config.pretrain and config.pretrain.name == "pooled" and config.protocol.name != "final":
        return [
            "With protocol.calibration_trials, pretrain=pooled leaves the tested person out of the "
            "pool if there are other people, as pretrain=others does."
        ]
    return []


def _idle(config: Config) -> Iterator[tuple[str, ...]]:
    """Each key, what becomes of it, and the keys that make it so."""
    optim, protocol, sweep = config.optim, config.protocol, config.sweep
    is_drawn = protocol.name in ("subject_kfold", "subject_split")
    is_drawn |= getattr(protocol, "split", "") == "stratified"
    is_drawn |= protocol.name == "l2so" and bool(protocol.n_splits)
    if not (is_drawn or protocol.val_fraction or sweep):
        yield "protocol.seed", "has no effect, since these splits draw nothing at random"
    if protocol.name not in ("cross_session", "within_session", "final"):
        yield "protocol.val_by", "has no effect where several subjects train: whole ones validate"
    elif not (protocol.val_fraction or sweep):
        yield "protocol.val_by", "has no effect without protocol.val_fraction or a search"
    if config.earliest_tmin is not None and config.data.tmin < config.earliest_tmin:
        earliest = f"{config.earliest_tmin:g}"
        yield "data.tmin", f"is below earliest_tmin={earliest}, so the decoder may read the cue"
    if sweep and sweep.sampler == "grid":
        yield "sweep.seed", "has no effect with sweep.sampler=grid"
    if not config.has_network:
        yield "layers", "has no effect on a classical model"
        yield "compile", "has no effect on a classical model"
        for key in sweep.space if sweep else ():
            if key.startswith(("optim.", "trainer.")):
                yield key, "has no effect on a classical model, so it is not tuned", "model"
        if config.launcher.name == "local":
            yield "launcher.gpus", "has no effect: a classical model runs on the CPU"
        if protocol.val_fraction and not sweep and not config.model.get("sharpness"):
            yield "protocol.val_fraction", "only withholds trials: this model chooses no epoch"
        return
    if config.compile and config.layers != "auto":
        yield "layers", "has no effect on compiled steps, which use only torch's own operations"
    if optim.optimizer:
        yield "optim.betas", "has no effect with optim.optimizer, which takes its own arguments"
    for key in ("schedule", "period", "min_lr") if optim.scheduler else ():
        yield f"optim.{key}", "has no effect with optim.scheduler"
    yield "trainer.num_nodes", "has no effect: torchrun says how many nodes there are"
    yield "trainer.use_distributed_sampler", "has no effect: the ranks always share each batch"
    yield "trainer.enable_checkpointing", "has no effect: a fit always saves its progress"
    strategy = getattr(config.trainer, "strategy", None)
    if config.trainer.devices == 1:
        yield "trainer.strategy", "has no effect on one device"
    elif isinstance(strategy, dict) and "timeout" in strategy:
        cure = "Set MI_LIGHTNING_RANK_MINUTES in the environment"
        yield (
            "trainer.strategy",
            f"cannot set the timeout, since the ranks have already met. {cure}",
        )
    if getattr(config.trainer, "fast_dev_run", False):
        yield "trainer.fast_dev_run", "trains on a few batches only, so the scores say nothing"
    under = f"has no effect with optim.schedule={optim.schedule}", "optim.schedule"
    if optim.schedule in ("constant", "cosine") and not optim.scheduler:
        yield "optim.period", *under
    if optim.schedule == "constant" and not hasattr(config.pretrain, "epochs"):
        yield "optim.min_lr", *under
    blend = "optim.snapshots" if optim.snapshots else "optim.average" if optim.average else None
    if blend:
        yield "optim.select", f"has no effect with {blend}, which keeps no single epoch", blend
    elif optim.select != "last" and not protocol.val_fraction:
        yield "optim.select", "has no effect without protocol.val_fraction: the last epoch is kept"
    chooses = protocol.val_fraction and optim.select != "last" and not blend
    may_be_stopped = any(getattr(config.trainer, key, None) for key in ("callbacks", "max_time"))
    if not (chooses or may_be_stopped):
        effect = "has no effect, since validation chooses no epoch and nothing stops a fit early"
        yield "optim.min_epochs", effect, "optim.select", "optim.average", "optim.snapshots"
    elif (optim.min_epochs or 0) > config.trainer.max_epochs:
        effect = "is above trainer.max_epochs, so the last epoch is kept"
        yield "optim.min_epochs", effect, "optim.min_epochs", "trainer.max_epochs"
    if chooses and (getattr(config.trainer, "min_epochs", None) or 0) > (optim.min_epochs or 0):
        effect = "only delays a stop. To keep no earlier epoch either, set optim.min_epochs"
        yield "trainer.min_epochs", effect, "optim.min_epochs"
    if not optim.patience:
        effect = "has no effect without optim.patience"
        if chooses or optim.schedule == "plateau":
            effect = "stops nothing without optim.patience; it only says what counts as a gain"
        yield "optim.min_delta", effect, "optim.patience"
    if config.trainer.sync_batchnorm and config.trainer.devices == 1:
        yield "trainer.sync_batchnorm", "has no effect on one device"
