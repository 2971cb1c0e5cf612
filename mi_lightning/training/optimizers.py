"""This module builds the optimiser, and the torch scheduler that `optim.scheduler` may name."""

from typing import Any

import torch

from mi_lightning.config.objects import instantiate
from mi_lightning.config.training import Optim


def make_optimizers(optim: Optim, parameters: list[Any], precision: str, clips: bool) -> Any:
    """Build the optimiser and any scheduler, in the form that `configure_optimizers` returns.

    Args:
        optim: The settings. `optim.name` chooses Adam or AdamW, unless `optim.optimizer` is set.
            That is a dict with the class and the arguments of any other optimiser.
        parameters: The parameters to train, or torch's groups of them.
        precision: The Trainer's precision, such as "16-mixed".
        clips: Whether the Trainer clips gradients.
    """
    if optim.optimizer:
        defaults = {"weight_decay": optim.weight_decay} if optim.weight_decay else {}
        optimizer_settings = defaults | optim.optimizer
        optimizer_settings["lr"] = optim.lr
        optimizer = instantiate(optimizer_settings, "optim.optimizer", parameters)
    else:
        adam_class = torch.optim.AdamW if optim.name == "adamw" else torch.optim.Adam
        beta1, beta2 = optim.betas
        # A fused optimiser updates all weights in one fast operation, but Lightning cannot clip its
        # gradients under mixed precision. `fused=None` lets torch choose the implementation.
        # `fused=False` would also turn off torch's other fast implementation, `foreach`.
        can_fuse = precision == "32-true" or (precision.endswith("-mixed") and not clips)
        fused = True if can_fuse else None
        optimizer = adam_class(
            parameters, optim.lr, (beta1, beta2), weight_decay=optim.weight_decay, fused=fused
        )
    if not optim.scheduler:
        return optimizer
    scheduler_settings = dict(optim.scheduler)
    # These three keys are for Lightning, which calls the scheduler, and not for its constructor.
    lightning_settings = {
        "interval": scheduler_settings.pop("interval", "epoch"),
        "frequency": scheduler_settings.pop("frequency", 1),
        "monitor": scheduler_settings.pop("monitor", "val/loss"),
    }
    scheduler = instantiate(scheduler_settings, "optim.scheduler", optimizer)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **lightning_settings}}
