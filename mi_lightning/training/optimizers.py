"""Builds the optimiser, and a scheduler if one of torch's takes the place of `optim.schedule`."""

from typing import Any

import torch

from mi_lightning.config.objects import instantiate
from mi_lightning.config.training import Optim


def make_optimizers(optim: Optim, parameters: list[Any], precision: str, clips: bool) -> Any:
    """Build the optimiser and any scheduler, in the form that `configure_optimizers` returns.

    Args:
        optim: The settings.
        parameters: The parameters to train, or torch's groups of them.
        precision: The Trainer's precision, such as "16-mixed".
        clips: Whether the Trainer clips gradients.
    """
    if optim.optimizer:
        decay = {"weight_decay": optim.weight_decay} if optim.weight_decay else {}
        spec = decay | optim.optimizer | {"lr": optim.lr}
        optimizer = instantiate(spec, "optim.optimizer", parameters)
    else:
        kind = torch.optim.AdamW if optim.name == "adamw" else torch.optim.Adam
        first, second = optim.betas
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        # None leaves torch its own choice, where False would also turn `foreach` off.
        fused = precision == "32-true" or (precision.endswith("-mixed") and not clips) or None
        optimizer = kind(
            parameters, optim.lr, (first, second), weight_decay=optim.weight_decay, fused=fused
        )
    if not optim.scheduler:
        return optimizer
    stepping = {"interval": "epoch", "frequency": 1, "monitor": "val/loss"}
    spec = {key: value for key, value in optim.scheduler.items() if key not in stepping}
    stepping = {key: optim.scheduler.get(key, usual) for key, usual in stepping.items()}
    scheduler = instantiate(spec, "optim.scheduler", optimizer)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **stepping}}
