"""This module reads and writes the `checkpoint.pt` from which an interrupted training resumes.

The file has Lightning's own layout. It is written atomically, and loading it runs no code.
"""

import logging
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from mi_lightning.decoding import storage
from mi_lightning.errors import UserError
from mi_lightning.runs.fit_folder import CHECKPOINT
from mi_lightning.training.module import EEGModule

log = logging.getLogger(__name__)


def read_checkpoint(folder: Path | None, module: EEGModule) -> dict[str, Any] | None:
    """Read the checkpoint from which an interrupted fit (one training of a model) can resume.

    Args:
        folder: The fit's folder, or None if the fit saves nothing.
        module: The module that will be restored.

    Returns:
        The checkpoint, or None if there is none that this module can resume from.
    """
    if not folder or not (folder / CHECKPOINT).exists():
        return None
    state = storage.load("checkpoint", folder / CHECKPOINT)
    if state["format_version"] > 1:
        return state
    # In file format 1, the objectives (extra losses) got their features from the network's last
    # layer, and not from its `features` method. So their saved weights may have another shape.
    for key, tensor in module.objectives.state_dict().items():
        if state["learner"][f"objectives.{key}"].shape != tensor.shape:
            log.warning(
                f"The training in {folder} starts again from its first epoch, because its "
                "checkpoint cannot be used. An earlier release of mi-lightning wrote the "
                "checkpoint, and some of its saved weights have the wrong shape for this release. "
                "You do not need to do anything."
            )
            return None
    return state


class CheckpointFile(TorchCheckpointIO):
    """A Lightning plugin that saves and loads the `checkpoint.pt` from which a training resumes.

    Checkpoints at other paths, such as those of a user's `ModelCheckpoint`, are left to Lightning.

    Args:
        folder: The folder of this training, or None if the training saves nothing.
        state: The checkpoint to resume from, as `read_checkpoint` returns it.
    """

    def __init__(self, folder: Path | None, state: dict[str, Any] | None) -> None:
        super().__init__()
        self.path = folder / CHECKPOINT if folder else None
        self.state = state
        self._has_checked_loading = False  # Saving checks once that the file can be loaded.

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        """Write a checkpoint. If `path` is `self.path`, check once that it can be loaded again.

        `self.path` is the file from which an interrupted training resumes. The state of a callback
        or a scheduler may contain objects that safe loading refuses. The first checkpoint that
        contains such a state is therefore loaded immediately, as a test.

        Raises:
            UserError: The file cannot be loaded. The user learns this now, and not at a resume.
        """
        if Path(path) != self.path:
            return super().save_checkpoint(checkpoint, path, storage_options)
        checkpoint["hyper_parameters"] = dict(checkpoint["hyper_parameters"])
        storage.save("checkpoint", checkpoint, Path(path))
        may_contain_unsafe_objects = checkpoint["callbacks"] or checkpoint["lr_schedulers"]
        if may_contain_unsafe_objects and not self._has_checked_loading:
            self._has_checked_loading = True
            try:
                storage.load("checkpoint", Path(path))
            except UserError:
                Path(path).unlink()
                raise UserError(
                    "The state_dict of a callback or a scheduler contains an object that cannot "
                    "be loaded safely, so this training could not be resumed after an "
                    "interruption. Change the state_dict method of your callback or scheduler to "
                    "return only tensors, numbers, strings, lists and dicts."
                ) from None

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the checkpoint at `path`, from memory if `self.state` already contains it."""
        if self.state is None or Path(path) != self.path:
            return super().load_checkpoint(path, *args, **kwargs)
        state, self.state = self.state, None
        return state

    def convert_old_format(self, trainer: Trainer) -> None:
        """Convert the loaded checkpoint to Lightning's layout, if it has the old file format 1.

        Format 1 stored only the weights, the optimiser's state and the history. The file on disk is
        not changed.

        Args:
            trainer: A new Trainer. It supplies the layout of the fit loop's state.
        """
        if self.state is None or self.state["format_version"] > 1:
            return
        old, loop = self.state, trainer.fit_loop.state_dict()
        n_epochs = len(old["history"])
        # Lightning counts the epochs that were started, completed and so on. Set every counter.
        for counters in loop["epoch_progress"].values():
            counters.update(dict.fromkeys(counters, n_epochs))
        self.state = {
            "pytorch-lightning_version": lightning.__version__,
            "epoch": n_epochs,
            "global_step": 0,
            "state_dict": old["learner"],
            "optimizer_states": [old["optimizer"]],
            "lr_schedulers": [],
            "loops": {"fit_loop": loop},
            "history": old["history"],
        }
