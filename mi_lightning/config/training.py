"""Defines the config sections that say how a network trains: `optim`, `trainer` and `pretrain`.

Their defaults are in the folders of the same names in `conf/`.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from mi_lightning.config.data import AbsolutePath, Data
from mi_lightning.config.presets import STARTER, preset
from mi_lightning.config.section import Count, Positive, Rate, Section, Weight

_PRECISION_ALIASES = {"16": "16-mixed", "bf16": "bf16-mixed"}
_ALLOWED_STRATEGIES = re.compile(r"auto|ddp(_find_unused_parameters_\w+)?|.*\.DDPStrategy")


def _require_target(spec: Any) -> Any:
    """Return an object's settings as a mapping with the key `_target_`, or raise a ValueError.

    An import path alone is accepted: `"torch.optim.SGD"` becomes `{"_target_": "torch.optim.SGD"}`.
    """
    spec = {"_target_": spec} if isinstance(spec, str) else spec
    if not isinstance(spec, dict) or "_target_" not in spec:
        raise ValueError(
            "this setting must name a Python class. Write its import path as _target_, followed by "
            "its arguments. An optimiser looks like {_target_:torch.optim.SGD,momentum:0.9}, and "
            "a scheduler like {_target_:torch.optim.lr_scheduler.StepLR,step_size:10}."
        )
    return spec


# An object that is built later: the import path of its class under `_target_`, and its arguments.
ObjectSettings = Annotated[dict[str, Any], BeforeValidator(_require_target)]


class Optim(Section):
    """Settings for a network's optimiser, its learning rate, and which epoch's weights to keep."""

    name: Literal["adam", "adamw"]
    """The optimiser, unless `optim.optimizer` gives another."""
    lr: Positive
    """The learning rate at the start of the schedule."""
    betas: Annotated[list[Rate], Field(min_length=2, max_length=2)]
    """Adam's decay rates for the running means of the gradient and of its square."""
    weight_decay: Weight
    """The optimiser's weight decay. Adam adds it to the gradient, while AdamW decouples it."""
    batch_size: Count
    """The number of real trials in a batch on each device. `augment=sr` adds its trials to them."""
    schedule: Literal["constant", "cosine", "warm_restarts", "plateau"]
    """How the learning rate changes from epoch to epoch. `plateau` halves it when the validation
    loss stops improving, and so needs validation trials."""
    min_lr: Weight
    """The lowest learning rate that the schedule reaches."""
    period: Count
    """For `warm_restarts`, the number of epochs between restarts. For `plateau`, the number of
    epochs without improvement after which the learning rate is halved."""
    snapshots: bool
    """Whether the decoder averages the networks from just before each warm restart. It needs
    `optim.schedule=warm_restarts`."""
    average: Rate
    """The share of the epochs, at the end of training, whose weights are averaged for the decoder.
    0 keeps a single epoch."""
    select: Literal["loss", "accuracy", "last"]
    """Which epoch the decoder keeps: that of the best validation loss or accuracy, or the last.
    Without validation trials, `loss` also keeps the last."""
    patience: Count | None
    """Stop after this many epochs without improvement on the validation trials. Null never stops
    early."""
    min_delta: Weight
    """The margin by which the validation score must get better to count as an improvement."""
    min_epochs: Count | None = None
    """A fit runs at least this many epochs, and keeps no earlier one. `patience` counts from this
    epoch on."""
    class_weights: bool
    """Whether the loss weighs each class by the inverse of its frequency in the training trials."""
    max_norm: Positive | None
    """The limit on the norm of each unit's weights, which is applied after every step. Null adds
    no limit to those that the network has itself."""
    attention_grad_scale: Positive
    """The factor by which the gradients of the attention's parameters are multiplied."""
    body_lr_scale: Weight = 1.0
    """The learning rate of the weights from `model.pretrained`, as a multiple of `optim.lr`. 0
    freezes them."""
    optimizer: ObjectSettings | None = None
    """Another optimiser to use in place of Adam, as in
    `'optim.optimizer={_target_:torch.optim.SGD,momentum:0.9}'`."""
    scheduler: ObjectSettings | None = None
    """One of torch's learning-rate schedulers to use in place of `schedule`. It is written like
    `optimizer`, with `_target_` and its arguments."""

    @model_validator(mode="before")
    @classmethod
    def _move_optimizer_lr(cls, values: Any) -> Any:
        """Move an `lr` that is set inside `optim.optimizer` to `optim.lr`.

        That is needed because learning rate schedules, hyperparameter searches and fine-tuning all
        read `optim.lr`.
        """
        optimizer = values.get("optimizer") if isinstance(values, dict) else None
        if not isinstance(optimizer, dict) or "lr" not in optimizer:
            return values
        others = {key: value for key, value in optimizer.items() if key != "lr"}
        return values | {"lr": optimizer["lr"], "optimizer": others}

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        """Refuse `optim` keys that contradict each other, such as a `min_lr` above `lr`."""
        if self.min_lr > self.lr:
            raise ValueError(
                "optim.min_lr must not be above optim.lr. Lower optim.min_lr, or increase optim.lr."
            )
        if self.snapshots and self.schedule != "warm_restarts":
            raise ValueError(
                "optim.snapshots needs optim.schedule=warm_restarts, because a snapshot (a copy "
                "of the weights) is taken just before each restart of the learning rate. Set that "
                "schedule, or set optim.snapshots=false."
            )
        if self.patience and self.select == "last":
            raise ValueError(
                "optim.patience stops training when a validation score stops improving, but "
                "optim.select=last uses no score. Set optim.select=loss or optim.select=accuracy."
            )
        if sum(map(bool, (self.patience, self.snapshots, self.average))) > 1:
            raise ValueError(
                "set only one of optim.patience, optim.snapshots and optim.average, because each "
                "of them decides which weights are kept. To turn one off, use "
                "optim.patience=null, optim.snapshots=false or optim.average=0."
            )
        return self


def _devices_per_fit(devices: object) -> object:
    """Return the value of `trainer.devices`, with `auto` replaced by 1.

    Lightning also accepts a list of devices, or -1 for all devices. Both are refused here, because
    `launcher.gpus` chooses the devices.
    """
    if isinstance(devices, list) or devices == -1:
        raise ValueError(
            "trainer.devices must be the number of devices that train one model together, such as "
            "1. To choose which GPUs are used, set launcher.gpus, as in 'launcher.gpus=[0,2]'."
        )
    # If each model trains on one device, different folds can use all the devices at once.
    return 1 if devices == "auto" else devices


def _normalise_precision(precision: object) -> str:
    """Return a precision as text, with the short forms `16` and `bf16` written out."""
    return _PRECISION_ALIASES.get(str(precision), str(precision))


class Trainer(Section):
    """The arguments of Lightning's Trainer. Any other argument that it takes is passed on too."""

    model_config = ConfigDict(extra="allow")

    max_epochs: Count
    """The number of epochs to train, unless the fit stops early. With `pretrain`, it is the number
    of epochs of fine-tuning."""
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    """The kind of device to train on. `auto` takes a GPU if there is one."""
    devices: Annotated[Count, Field(le=1024), BeforeValidator(_devices_per_fit)]
    """The number of devices that train one fit together, through DDP. With 1, several fits run
    side by side, and `launcher.gpus` says on which GPUs."""
    precision: Annotated[
        Literal["32", "32-true", "16-mixed", "bf16-mixed", "bf16-true", "16-true", "64", "64-true"],
        BeforeValidator(_normalise_precision),
    ]
    """The floating-point precision of training. `16` and `bf16` stand for the mixed forms."""
    gradient_clip_val: Positive | None
    """The limit on the norm of the gradient. Null does not clip it."""
    limit_train_batches: Annotated[int | float, Field(gt=0)] | None
    """The limit on each epoch: an integer is a number of batches, and a float is a share of them.
    Null trains on all batches."""
    sync_batchnorm: bool
    """Whether batch norm pools its statistics over all the devices of a fit."""

    @model_validator(mode="after")
    def _check_strategy(self) -> Self:
        """Refuse a Lightning strategy that would not work with the processes that we start."""
        strategy = (self.model_extra or {}).get("strategy", "auto")
        name = strategy.get("_target_", "") if isinstance(strategy, dict) else strategy
        if not _ALLOWED_STRATEGIES.fullmatch(str(name)):
            raise ValueError(
                "trainer.strategy must be ddp, ddp_find_unused_parameters_true or a DDPStrategy. "
                "Other strategies do not work, because mi-lightning itself starts the process for "
                "each device."
            )
        return self


class FineTuning(Section):
    """The settings of fine-tuning, which are the same for every kind of pre-training."""

    calibration_trials: Count | None
    """Fine-tune on only this many of the tested person's first training trials. It is the same
    limit as `protocol.calibration_trials`, but applies only to networks."""
    lr_scale: Positive
    """The learning rate of fine-tuning, as a multiple of `optim.lr`."""


class FromSubjects(FineTuning):
    """Settings to pre-train on subjects of the same data set, and then fine-tune for each fold."""

    name: Literal["others", "pooled"]
    """`others` pre-trains for each subject, on the other subjects. `pooled` pre-trains once, on
    the training trials of all subjects."""
    epochs: Count
    """The number of epochs of pre-training. `trainer.max_epochs` is for fine-tuning."""

    @model_validator(mode="after")
    def _check_calibration(self) -> Self:
        """Refuse `pretrain.calibration_trials` with `pretrain=pooled`, which uses all trials."""
        if self.name == "pooled" and self.calibration_trials:
            raise ValueError(
                "pretrain.calibration_trials lets the model see only a few trials of the tested "
                "subject. pretrain=pooled would break that limit, because it pre-trains on every "
                "subject, including the tested one. Set pretrain=others to leave that subject out, "
                "or remove pretrain.calibration_trials."
            )
        return self


class FromDecoder(FineTuning):
    """Settings to fine-tune a saved decoder, whose model must be the one that the config names."""

    name: Literal["decoder"]
    """The kind of pre-training. `pretrain=decoder` sets it."""
    path: AbsolutePath
    """The saved decoder: a `decoder.pt` file, or a folder that holds one."""

    @property
    def title(self) -> str:
        """What messages call this decoder."""
        return "the decoder at pretrain.path"


class FromStarter(FineTuning):
    """Settings to start training from the left/right hand decoder that comes with mi-lightning."""

    name: Literal["starter"]
    """The kind of pre-training. `pretrain=starter` sets it."""

    @property
    def path(self) -> str:
        """The file of the starter, which is the trained decoder that comes with the package."""
        return str(STARTER)

    @property
    def title(self) -> str:
        """The name that messages use for the trained decoder that comes with the package."""
        return "the starter decoder"


def _resolve_data_choices(entries: Any) -> Any:
    """Return the complete `data` settings for each entry of `pretrain.data`.

    An entry has one of these forms:

    - The name of a data set, such as `bci2a`.
    - A data set with some changed settings, such as `{extends: bci2a, subjects: [1]}`.
    - The settings for the user's own files, such as `{path: recordings}`.
    - Settings that are already complete, as in a saved config. The key `source` marks these.
    """
    if not isinstance(entries, list):
        entries = [entries]
    resolved = []
    for entry in entries:
        keys = dict(entry) if isinstance(entry, dict) else {"extends": entry}
        if "source" not in keys:
            keys = preset("data", str(keys.pop("extends", "files"))) | keys
        # A data set's `defaults` suggest a protocol and so on, which pre-training does not use.
        resolved.append({key: value for key, value in keys.items() if key != "defaults"})
    return resolved


class FromDatasets(FineTuning):
    """Settings to pre-train on other data sets, and then fine-tune on the data set to be tested.

    The channels and sampling rates of the other data sets are converted to match.
    """

    name: Literal["datasets"]
    """The kind of pre-training. `pretrain=datasets` sets it."""
    epochs: Count
    """The number of epochs of pre-training. `trainer.max_epochs` is for fine-tuning."""
    data: Annotated[
        list[Data], Field(min_length=1, max_length=100), BeforeValidator(_resolve_data_choices)
    ]
    """The data sets to pre-train on. Each is a choice of `data`, or a mapping of data keys that
    `extends` a choice, by default `files`."""


# The kinds of pre-training that start from a saved decoder.
FromSavedDecoder = FromDecoder | FromStarter
Pretrain = Annotated[
    FromSubjects | FromDecoder | FromStarter | FromDatasets, Field(discriminator="name")
]
