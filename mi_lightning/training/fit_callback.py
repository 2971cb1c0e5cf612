"""This module holds the Lightning callback that seeds, stops and saves a network's training."""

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
from mi_lightning.runs.fit_folder import CHECKPOINT, HISTORY, OnEpoch
from mi_lightning.training import ranks
from mi_lightning.training.early_stopping import best_epoch, patience_has_run_out
from mi_lightning.training.module import EEGModule
from mi_lightning.training.seeds import derive_seed

# Checkpoints are spaced so that writing them takes at most this share of the training time.
CHECKPOINT_SHARE = 0.01


class FitCallback(Checkpoint):
    """Seed each epoch, stop training early, keep the weights for the decoder, and save progress.

    It subclasses `Checkpoint` because Lightning calls those callbacks last. The checkpoint that it
    saves therefore has the current state of every other callback.

    Args:
        module: The module to train.
        optim: The settings for stopping and for choosing the weights.
        max_epochs: The largest number of epochs.
        seed: The fit's seed.
        folder: Where to save the checkpoint and the history, or None to save nothing.
        state: The checkpoint to resume from, or None for a new fit.
        on_epoch: A function to call with each epoch's row of the history.

    Attributes:
        kept: The weights for the decoder, as a list of state dicts. With `optim.snapshots` the list
            has a copy of the weights from every `optim.period` epochs. Otherwise it has only the
            best epoch's or the averaged weights.
    """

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
        self.module, self.optim, self.max_epochs, self.seed = module, optim, max_epochs, seed
        self.folder, self.on_epoch = folder, on_epoch
        # `state` is the checkpoint to resume from, or None for a new fit.
        state = state or {"history": [], "kept": [], "n_averaged": 0}
        module.history = state["history"]
        self.kept: list[dict[str, Tensor]] = state["kept"]  # the final decoder's weights so far
        # `optim.average` averages the weights of the last epochs. `n_averaged` counts the epochs in
        # that average so far. If the user resumes with a higher `max_epochs`, the "last epochs"
        # start later, and epochs before that start must no longer count.
        n_epochs_since_start = max(len(module.history) - self._epochs_before_averaging, 0)
        self.n_averaged = min(n_epochs_since_start, state["n_averaged"])
        self.stopped_early = state.get("stopped_early", patience_has_run_out(optim, module.history))
        self._next_save_time = self._epoch_start_time = 0.0
        if folder and ranks.rank() == 0:
            # The file may list epochs that ran after the last checkpoint. They will run again.
            lines = [f"{json.dumps(row)}\n" for row in module.history]
            write_atomically(folder / HISTORY, "".join(lines))

    @property
    def is_finished(self) -> bool:
        """Whether the fit has stopped early or has run all its epochs."""
        return self.stopped_early or len(self.module.history) >= self.max_epochs

    @property
    def _epochs_before_averaging(self) -> int:
        """The number of epochs that run before `optim.average` starts to average the weights."""
        return self.max_epochs - ceil(self.optim.average * self.max_epochs)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """After a resume, give any `ReduceLROnPlateau` scheduler the last finished epoch's metric.

        Lightning updates this scheduler only after the checkpoint has been written, so the
        scheduler's saved state lacks one update.
        """
        history = self.module.history
        if not history:
            return
        for config in trainer.lr_scheduler_configs:
            is_due = config.interval == "epoch" and len(history) % config.frequency == 0
            if config.reduce_on_plateau and is_due and config.monitor in history[-1]:
                config.scheduler.step(history[-1][config.monitor])  # type: ignore[arg-type]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Seed the epoch, so that a checkpoint needs no random state, and start its timer."""
        torch.manual_seed(derive_seed(self.seed, len(self.module.history), ranks.rank()))
        self._epoch_start_time = time.perf_counter()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Complete the epoch's row of the history, decide whether to stop, and save progress.

        Raises:
            FloatingPointError: A loss is NaN or infinite.
        """
        history = self.module.history
        row = history[-1]
        if not all(map(isfinite, row.values())):
            raise FloatingPointError(
                f"The loss diverged in epoch {row['epoch']}: it became NaN or infinite. Try a "
                "lower optim.lr."
            )
        _add_callback_metrics(row, trainer)
        row["seconds"] = time.perf_counter() - self._epoch_start_time
        trainer.should_stop |= patience_has_run_out(self.optim, history)
        # Only Lightning knows whether training really ends: `min_epochs` overrules `should_stop`,
        # and a limit such as `max_steps` ends training before `max_epochs` without `should_stop`.
        training_ends = trainer.fit_loop.done
        has_epochs_left = len(history) < self.max_epochs
        self.stopped_early = training_ends and (trainer.should_stop or has_epochs_left)
        self._update_kept_weights()
        if self.folder:
            self._save_progress(trainer, self.folder)
        if self.on_epoch:
            self.on_epoch(row)

    def _update_kept_weights(self) -> None:
        """Keep this epoch's weights if the final decoder may need them.

        `optim.snapshots` keeps a copy every `optim.period` epochs. `optim.average` keeps a running
        mean over the last epochs. Otherwise only the best epoch so far is kept.
        """
        history = self.module.history
        epoch = len(history)
        if self.optim.snapshots:
            if epoch % self.optim.period == 0:
                self.kept.append(self._copy_weights())
        elif self.optim.average:
            if epoch > self._epochs_before_averaging:
                self._add_to_average()
        elif best_epoch(self.optim, history) == epoch:
            was_validated = "val/loss" in history[-1]
            # While no epoch has a validation score, the latest one counts as the best. The next
            # epoch would replace it, so its weights are copied only if the fit ends here.
            if was_validated or self.is_finished:
                self.kept = [self._copy_weights()]
        # A user's callback may stop the fit before any weights were due to be kept.
        if self.is_finished and not self.kept:
            self.kept = [self._copy_weights()]

    def _add_to_average(self) -> None:
        """Add this epoch's weights to their running mean. Integer buffers are only copied."""
        self.n_averaged += 1
        weights = self._copy_weights()
        if self.n_averaged > 1:
            for key, mean in self.kept[0].items():
                if mean.is_floating_point():
                    weights[key] = mean.lerp(weights[key], 1 / self.n_averaged)
        self.kept = [weights]

    def _copy_weights(self) -> dict[str, Tensor]:
        """Return a copy, on the CPU, of the weights that validation uses.

        Lightning's `WeightAveraging` callback puts its averaged weights into the network only
        during validation. Its validation hooks are therefore called before and after the copy.
        """
        trainer = self.module.trainer
        averagers = [c for c in trainer.callbacks if isinstance(c, WeightAveraging)]  # type: ignore[attr-defined]
        for averager in averagers:
            averager.on_validation_epoch_start(trainer, self.module)
        state = {k: v.to("cpu", copy=True) for k, v in self.module.network.state_dict().items()}
        for averager in reversed(averagers):
            averager.on_validation_epoch_end(trainer, self.module)
        return state

    def _save_progress(self, trainer: Trainer, folder: Path) -> None:
        """Append this epoch's metrics to the history file, and write a checkpoint if one is due."""
        now = time.perf_counter()
        is_due = self.is_finished or now >= self._next_save_time
        if ranks.broadcast_from_rank_zero(is_due):  # All processes must make the same decision.
            trainer.save_checkpoint(folder / CHECKPOINT, weights_only=False)
            # Wait long enough that saving takes only a small, fixed share of the training time.
            saving_seconds = time.perf_counter() - now
            self._next_save_time = now + saving_seconds / CHECKPOINT_SHARE
        if ranks.rank() == 0:
            with (folder / HISTORY).open("a", encoding="utf-8") as file:
                print(json.dumps(self.module.history[-1]), file=file)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Add this callback's state to the checkpoint."""
        checkpoint["kept"] = self.kept
        checkpoint["n_averaged"] = self.n_averaged
        checkpoint["stopped_early"] = self.stopped_early


def _add_callback_metrics(row: dict[str, float], trainer: Trainer) -> None:
    """Add the numbers that other callbacks have logged to an epoch's row of the history."""
    # In an epoch with no validation, Lightning still holds the last validation's values. These
    # include `train/plain_*`, the scores on training trials without augmentation.
    outdated_prefixes = () if "val/loss" in row else ("val/", "train/plain_")
    for name, value in trainer.callback_metrics.items():
        if name in row or name.startswith(outdated_prefixes):
            continue
        if value.numel() == 1 and isfinite(value.item()):
            row[name] = value.item()
