"""How a network is fitted. The values, and what they mean, are in `conf/`."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from mi_lightning.config.data import AbsolutePath, Data
from mi_lightning.config.presets import STARTER, preset
from mi_lightning.config.section import Count, Positive, Rate, Section, Weight


def _has_target(spec: Any) -> Any:
    spec = {"_target_": spec} if isinstance(spec, str) else spec
    if not isinstance(spec, dict) or "_target_" not in spec:
        raise ValueError(
            "give a class and its arguments, as in {_target_:torch.optim.SGD,momentum:0.9}"
        )
    return spec


Target = Annotated[dict[str, Any], BeforeValidator(_has_target)]


class Optim(Section):
    name: Literal["adam", "adamw"]
    lr: Positive
    betas: Annotated[list[Rate], Field(min_length=2, max_length=2)]
    weight_decay: Weight
    batch_size: Count
    schedule: Literal["constant", "cosine", "warm_restarts", "plateau"]
    min_lr: Weight
    period: Count
    snapshots: bool
    average: Rate
    select: Literal["loss", "accuracy", "last"]
    patience: Count | None
    min_delta: Weight
    min_epochs: Count | None = None
    class_weights: bool
    max_norm: Positive | None
    attention_grad_scale: Positive
    body_lr_scale: Weight = 1.0
    optimizer: Target | None = None
    scheduler: Target | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_rate(cls, values: Any) -> Any:
        """Schedules, searches and fine-tuning all go by optim.lr."""
        optimizer = values.get("optimizer") if isinstance(values, dict) else None
        if not isinstance(optimizer, dict) or "lr" not in optimizer:
            return values
        others = {key: value for key, value in optimizer.items() if key != "lr"}
        return values | {"lr": optimizer["lr"], "optimizer": others}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_lr > self.lr:
            raise ValueError("optim.min_lr must not be above optim.lr")
        if self.snapshots and self.schedule != "warm_restarts":
            raise ValueError("optim.snapshots needs optim.schedule=warm_restarts")
        if self.patience and self.select == "last":
            raise ValueError("optim.patience needs optim.select=loss or accuracy")
        if sum(map(bool, (self.patience, self.snapshots, self.average))) > 1:
            raise ValueError("choose one of optim.patience, optim.snapshots and optim.average")
        return self


def _per_fit(devices: object) -> object:
    if isinstance(devices, list) or devices == -1:
        raise ValueError("give the number of devices for each fit; launcher.gpus says which to use")
    return 1 if devices == "auto" else devices  # the folds then spread over all of them


class Trainer(Section):
    """Any other argument of Lightning's Trainer is passed on."""

    model_config = ConfigDict(extra="allow")

    max_epochs: Count
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    devices: Annotated[Count, Field(le=1024), BeforeValidator(_per_fit)]
    precision: Annotated[
        Literal["32", "32-true", "16-mixed", "bf16-mixed", "bf16-true", "16-true", "64", "64-true"],
        BeforeValidator(lambda p: {"16": "16-mixed", "bf16": "bf16-mixed"}.get(str(p), str(p))),
    ]
    gradient_clip_val: Positive | None
    limit_train_batches: Annotated[int | float, Field(gt=0)] | None
    sync_batchnorm: bool

    @model_validator(mode="after")
    def _placed_by_the_launcher(self) -> Self:
        strategy = (self.model_extra or {}).get("strategy", "auto")
        name = strategy.get("_target_", "") if isinstance(strategy, dict) else strategy
        if not re.fullmatch(r"auto|ddp(_find_unused_parameters_\w+)?|.*\.DDPStrategy", str(name)):
            raise ValueError(
                "the launcher starts the ranks, so trainer.strategy is ddp, "
                "ddp_find_unused_parameters_true or a DDPStrategy"
            )
        return self


class FineTuning(Section):
    calibration_trials: Count | None
    lr_scale: Positive


class FromSubjects(FineTuning):
    name: Literal["others", "pooled"]
    epochs: Count

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name == "pooled" and self.calibration_trials:
            raise ValueError(
                "a pool holds all of a subject's trials: limit them with pretrain=others"
            )
        return self


class FromDecoder(FineTuning):
    name: Literal["decoder"]
    path: AbsolutePath

    @property
    def title(self) -> str:
        """What messages call it."""
        return "the decoder at pretrain.path"


class FromStarter(FineTuning):
    name: Literal["starter"]

    @property
    def path(self) -> str:
        return str(STARTER)

    @property
    def title(self) -> str:
        return "the starter decoder"


def _data_choices(entries: Any) -> Any:
    """Each entry is a choice of `data`, or a mapping of keys that may extend one."""
    resolved = []
    for entry in entries if isinstance(entries, list) else [entries]:
        keys = dict(entry) if isinstance(entry, dict) else {"extends": entry}
        if "source" not in keys:
            keys = preset("data", str(keys.pop("extends", "files"))) | keys
        resolved.append({key: value for key, value in keys.items() if key != "defaults"})
    return resolved


class FromDatasets(FineTuning):
    name: Literal["datasets"]
    epochs: Count
    data: Annotated[list[Data], Field(min_length=1, max_length=100), BeforeValidator(_data_choices)]


FromFile = FromDecoder | FromStarter
Pretrain = Annotated[
    FromSubjects | FromDecoder | FromStarter | FromDatasets, Field(discriminator="name")
]
