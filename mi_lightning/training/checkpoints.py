"""A fit's `checkpoint.pt`: Lightning's own, written whole or not at all, and safe to load."""

import logging
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from mi_lightning.decoding import storage
from mi_lightning.errors import UserError
from mi_lightning.runs.fold_folder import CHECKPOINT
from mi_lightning.training.module import EEGModule

log = logging.getLogger(__name__)


def read_checkpoint(folder: Path | None, module: EEGModule) -> dict[str, Any] | None:
    if not folder or not (folder / CHECKPOINT).exists():
        return None
    state = storage.load("checkpoint", folder / CHECKPOINT)
    if state["format_version"] > 1:
        return state
    own = {f"objectives.{key}": value for key, value in module.objectives.state_dict().items()}
    if any(state["learner"][key].shape != value.shape for key, value in own.items()):
        # Format 1 took a Network subclass's features from its last layer, not from `features`.
        log.warning(f"{folder} starts afresh: its objectives were given other features.")
        return None
    return state


class CheckpointFile(TorchCheckpointIO):
    """Other callbacks' files are Lightning's business."""

    def __init__(self, folder: Path | None, state: dict[str, Any] | None) -> None:
        super().__init__()
        self.path, self.state, self.is_tried = folder and folder / CHECKPOINT, state, False

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if Path(path) != self.path:
            return super().save_checkpoint(checkpoint, path, storage_options)
        checkpoint["hyper_parameters"] = dict(checkpoint["hyper_parameters"])
        storage.save("checkpoint", checkpoint, Path(path))
        if not self.is_tried and (checkpoint["callbacks"] or checkpoint["lr_schedulers"]):
            self.is_tried = True  # now, and not when a resume needs it
            try:
                storage.load("checkpoint", Path(path))
            except UserError:
                Path(path).unlink()
                raise UserError(
                    "A callback's or scheduler's state_dict holds more than tensors and plain "
                    "values, so the fit could not be resumed. Convert its arrays and objects."
                ) from None

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if self.state is None or Path(path) != self.path:
            return super().load_checkpoint(path, *args, **kwargs)
        state, self.state = self.state, None
        return state

    def upgrade(self, trainer: Trainer) -> None:
        """Format 1 had the weights, the optimiser and the history, under names of its own."""
        if self.state is None or self.state["format_version"] > 1:
            return
        old, loop = self.state, trainer.fit_loop.state_dict()
        for progress in loop["epoch_progress"].values():
            progress.update(dict.fromkeys(progress, len(old["history"])))
        self.state = {
            "pytorch-lightning_version": lightning.__version__,
            "epoch": len(old["history"]),
            "global_step": 0,
            "state_dict": old["learner"],
            "optimizer_states": [old["optimizer"]],
            "lr_schedulers": [],
            "loops": {"fit_loop": loop},
            "history": old["history"],
        }
