"""The callback that steers one of `train`'s fits: its seeds, its end, and the weights it keeps."""

import json
import time
from math import ceil, isfinite
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, WeightAveraging
from torch import Tensor

from mi_lightning.atomic import write_atomically
from mi_lightning.config.training import Optim
from mi_lightning.runs.fold_folder import CHECKPOINT, HISTORY, OnEpoch
from mi_lightning.training import ranks
from mi_lightning.training.early_stopping import best_epoch, is_stale
from mi_lightning.training.module import EEGModule
from mi_lightning.training.seeds import derive_seed

CHECKPOINT_SHARE = 0.01  # of the training time, at most


class Steering(Checkpoint):
    """Lightning calls a Checkpoint last, so what it saves has every other callback's state."""

    def __init__(
        self,
        module: EEGModule,
        optim: Optim,
        max_epochs: int,
        seed: int,
        folder: Path | None,
        state: dict[str, Any] | None,
        on_epoch: OnEpoch | None,
    ) -> None:
        """`state` is the checkpoint to go on from."""
        self.module, self.optim, self.max_epochs, self.seed = module, optim, max_epochs, seed
        self.folder, self.on_epoch = folder, on_epoch
        state = state or {"history": [], "kept": [], "n_averaged": 0}
        module.history = state["history"]
        self.kept: list[dict[str, Tensor]] = state["kept"]  # the best, the mean, or snapshots
        # A fit that was given more epochs has a later stretch to average.
        self.n_averaged = min(max(len(module.history) - self._unaveraged, 0), state["n_averaged"])
        self.stopped_early = state.get("stopped_early", is_stale(optim, module.history))
        self._next_save = self._started = 0.0
        if folder and ranks.rank() == 0:
            write_atomically(
                folder / HISTORY, "".join(f"{json.dumps(r)}\n" for r in module.history)
            )

    @property
    def is_over(self) -> bool:
        return self.stopped_early or len(self.module.history) >= self.max_epochs

    @property
    def _unaveraged(self) -> int:
        return self.max_epochs - ceil(self.optim.average * self.max_epochs)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning steps a plateau scheduler after the checkpoint, so a resume owes a step."""
        history = self.module.history
        for due in trainer.lr_scheduler_configs if history else ():
            is_due = due.interval == "epoch" and not len(history) % due.frequency
            if due.reduce_on_plateau and is_due and due.monitor in history[-1]:
                due.scheduler.step(history[-1][due.monitor])  # type: ignore[arg-type]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Seeding every epoch leaves no random state to save.
        torch.manual_seed(derive_seed(self.seed, len(self.module.history), ranks.rank()))
        self._started = time.perf_counter()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        history = self.module.history
        row = history[-1]
        if not all(map(isfinite, row.values())):
            raise FloatingPointError(f"The loss diverged in epoch {row['epoch']}. Lower optim.lr.")
        logged = {k: v.item() for k, v in trainer.callback_metrics.items() if v.numel() == 1}
        # In an epoch with no validation, Lightning still holds the last one's values.
        stale = () if "val/loss" in row else ("val/", "train/plain_")
        row |= {
            k: v
            for k, v in logged.items()
            if k not in row and not k.startswith(stale) and isfinite(v)
        }
        row["seconds"] = time.perf_counter() - self._started
        trainer.should_stop |= is_stale(self.optim, history)
        self.stopped_early = trainer.fit_loop.done and (
            trainer.should_stop or len(history) < self.max_epochs
        )
        self._keep()
        if self.folder:
            self._record(trainer, self.folder)
        if self.on_epoch:
            self.on_epoch(row)

    def _keep(self) -> None:
        history = self.module.history
        epoch = len(history)
        if self.optim.snapshots:
            if epoch % self.optim.period == 0:
                self.kept.append(self._weights())
        elif self.optim.average:
            if epoch > self._unaveraged:
                self.n_averaged += 1
                weights = self._weights()
                for key, mean in self.kept[0].items() if self.n_averaged > 1 else ():
                    if mean.is_floating_point():
                        weights[key] = mean.lerp(weights[key], 1 / self.n_averaged)
                self.kept = [weights]
        elif best_epoch(self.optim, history) == epoch and (
            "val/loss" in history[-1] or self.is_over
        ):
            self.kept = [self._weights()]
        if self.is_over and not self.kept:  # a callback has stopped it before any was due
            self.kept = [self._weights()]

    def _weights(self) -> dict[str, Tensor]:
        """Those that validation sees: an averaging callback swaps its own in only for that."""
        trainer = self.module.trainer
        averagers = [c for c in trainer.callbacks if isinstance(c, WeightAveraging)]  # type: ignore[attr-defined]
        for averager in averagers:
            averager.on_validation_epoch_start(trainer, self.module)
        state = {k: v.to("cpu", copy=True) for k, v in self.module.network.state_dict().items()}
        for averager in reversed(averagers):
            averager.on_validation_epoch_end(trainer, self.module)
        return state

    def _record(self, trainer: Trainer, folder: Path) -> None:
        now = time.perf_counter()
        if ranks.from_first(self.is_over or now >= self._next_save):
            trainer.save_checkpoint(folder / CHECKPOINT, weights_only=False)
            self._next_save = now + (time.perf_counter() - now) / CHECKPOINT_SHARE
        if ranks.rank() == 0:
            with (folder / HISTORY).open("a", encoding="utf-8") as file:
                print(json.dumps(self.module.history[-1]), file=file)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint |= {key: getattr(self, key) for key in ("kept", "n_averaged", "stopped_early")}
