"""How a network is fitted. The values, and what they mean, are in `conf/`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mi_lightning.config.data import AbsolutePath
from mi_lightning.config.section import Count, Positive, Rate, Section, Weight

Share = Annotated[float, Field(gt=0, le=1)]


class Center(Section):
    weight: Weight
    rate: Share


class Mixup(Section):
    alpha: Positive


class Adversarial(Section):
    weight: Annotated[float, Field(ge=0, le=1)]
    epsilon: Positive


class Domain(Section):
    weight: Weight
    by: Literal["auto", "subject", "session"]
    ramp: Weight
    transductive: bool


class Penalty(Section):
    weight: Weight
    l1: Weight
    l2: Weight
    attention: Weight


class Objectives(Section):
    center: Center | None = None
    mixup: Mixup | None = None
    adversarial: Adversarial | None = None
    domain: Domain | None = None
    penalty: Penalty | None = None


class Recombine(Section):
    segments: Annotated[int, Field(ge=2)]
    ratio: Annotated[float, Field(gt=0, le=100)]


class Shift(Section):
    seconds: Positive


class Jitter(Section):
    std: Positive


class Augmentations(Section):
    sr: Recombine | None = None
    shift: Shift | None = None
    scale: Jitter | None = None
    noise: Jitter | None = None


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
    class_weights: bool
    max_norm: Positive | None
    attention_grad_scale: Positive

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
    max_epochs: Count
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    devices: Annotated[Count, Field(le=1024), BeforeValidator(_per_fit)]
    precision: Annotated[
        Literal["32", "32-true", "16-mixed", "bf16-mixed"],
        BeforeValidator(lambda p: {"16": "16-mixed", "bf16": "bf16-mixed"}.get(str(p), str(p))),
    ]
    gradient_clip_val: Positive | None
    limit_train_batches: Annotated[int | float, Field(gt=0)] | None
    sync_batchnorm: bool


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


Pretrain = Annotated[FromSubjects | FromDecoder, Field(discriminator="name")]
