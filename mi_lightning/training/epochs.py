"""The callback that steers a fit from epoch to epoch, and lets it be resumed."""

import json
import logging
import time
from collections.abc import Callable
from math import ceil, isfinite
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from mi_lightning.atomic import write_atomically
from mi_lightning.decoding import storage
from mi_lightning.runs.fits import CHECKPOINT, HISTORY
from mi_lightning.training import ranks
from mi_lightning.training.module import Learner
from mi_lightning.training.schedule import best_epoch, is_over, learning_rate

log = logging.getLogger(__name__)
Weights = dict[str, Tensor]
OnEpoch = Callable[[dict[str, float]], None]
CHECKPOINT_SHARE = 0.01  # of the training time, at most


def derive_seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0])


def _checkpoint(folder: Path, learner: Learner) -> dict[str, Any] | None:
    if not (folder / CHECKPOINT).exists():
        return None
    state, own = storage.load("checkpoint", folder / CHECKPOINT), learner.objectives.state_dict()
    stored = {key: state["learner"].get(f"objectives.{key}", value) for key, value in own.items()}
    if any(stored[key].shape != value.shape for key, value in own.items()):
        # Format 1 took a Network subclass's features from its last layer, not from `features`.
        log.warning(f"{folder} starts afresh: its objectives were given other features.")
        return None
    return state


class Epochs(Callback):
    def __init__(
        self,
        learner: Learner,
        max_epochs: int,
        seed: int,
        folder: Path | None,
        on_epoch: OnEpoch | None,
    ) -> None:
        self.learner, self.optim, self.max_epochs, self.seed = (
            learner,
            learner.optim,
            max_epochs,
            seed,
        )
        self.folder, self.on_epoch = folder, on_epoch
        self.history: list[dict[str, float]] = []
        self.kept: list[Weights] = []  # the decoder's: the best, the running mean, or snapshots
        self.n_averaged = 0
        self._optimizer_state: dict[str, Any] | None = None
        self._next_save = self._started = 0.0
        if folder and (state := _checkpoint(folder, learner)):
            learner.load_state_dict(state["learner"])
            self.history, self.kept = state["history"], state["kept"]
            self._optimizer_state = state["optimizer"]
            # A fit that was given more epochs has a later stretch to average.
            self.n_averaged = max(len(self.history) - self._unaveraged_epochs, 0)
            self.n_averaged = min(self.n_averaged, state["n_averaged"])
        if folder and ranks.rank() == 0:
            write_atomically(folder / HISTORY, "".join(f"{json.dumps(r)}\n" for r in self.history))

    @property
    def is_over(self) -> bool:
        return is_over(self.optim, self.history, self.max_epochs)

    @property
    def _unaveraged_epochs(self) -> int:
        return self.max_epochs - ceil(self.optim.average * self.max_epochs)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._optimizer_state:
            trainer.optimizers[0].load_state_dict(self._optimizer_state)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Seeding every epoch leaves no random state to save.
        torch.manual_seed(derive_seed(self.seed, len(self.history), ranks.rank()))
        self.learner.progress = len(self.history) / self.max_epochs
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = learning_rate(self.optim, self.history, self.max_epochs)
        self._started = time.perf_counter()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        row = self.learner.epoch_metrics() | {"lr": trainer.optimizers[0].param_groups[0]["lr"]}
        row |= {"epoch": len(self.history) + 1, "seconds": time.perf_counter() - self._started}
        row = ranks.from_first(row)
        if not all(map(isfinite, row.values())):
            raise FloatingPointError(f"The loss diverged in epoch {row['epoch']}. Lower optim.lr.")
        self.history.append(row)
        self._keep()
        trainer.should_stop = self.is_over
        if self.folder and ranks.rank() == 0:
            self._record(self.folder, trainer.optimizers[0])
        if self.on_epoch:
            self.on_epoch(row)

    def _keep(self) -> None:
        epoch = len(self.history)
        if self.optim.snapshots:
            if epoch % self.optim.period == 0:
                self.kept.append(self._weights())
        elif self.optim.average:
            if epoch > self._unaveraged_epochs:
                self.n_averaged += 1
                weights = self._weights()
                for key, mean in self.kept[0].items() if self.n_averaged > 1 else ():
                    if mean.is_floating_point():
                        weights[key] = mean.lerp(weights[key], 1 / self.n_averaged)
                self.kept = [weights]
        elif best_epoch(self.optim, self.history) == epoch and (
            "val/loss" in self.history[0] or self.is_over
        ):
            self.kept = [self._weights()]

    def _weights(self) -> Weights:
        return {k: v.to("cpu", copy=True) for k, v in self.learner.network.state_dict().items()}

    def _record(self, folder: Path, optimizer: torch.optim.Optimizer) -> None:
        now = time.perf_counter()
        if self.is_over or now >= self._next_save:
            state = {
                "learner": self.learner.state_dict(),
                "optimizer": optimizer.state_dict(),
                "history": self.history,
                "kept": self.kept,
                "n_averaged": self.n_averaged,
            }
            storage.save("checkpoint", state, folder / CHECKPOINT)
            self._next_save = now + (time.perf_counter() - now) / CHECKPOINT_SHARE
        with (folder / HISTORY).open("a") as file:
            print(json.dumps(self.history[-1]), file=file)
