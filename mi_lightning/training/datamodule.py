"""This module serves one fold's trials to Lightning, in batches.

All trials stay on the training device, so a batch is made by indexing a tensor. That is much
faster than a `DataLoader`, which collects the trials one by one.
"""

import inspect
import logging
from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from mi_lightning.config.compose import compose
from mi_lightning.config.registry import AUGMENTATIONS
from mi_lightning.config.user_code import forget_hashes_of_user_code
from mi_lightning.data.load import load, load_unchanged
from mi_lightning.data.preprocessing.pipeline import apply_fitted
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.sources.in_memory import as_overrides
from mi_lightning.errors import UserError, format_list
from mi_lightning.training import ranks
from mi_lightning.training.augment.sr import SR
from mi_lightning.training.batch import Batch
from mi_lightning.training.prepared import PreparedFold, prepare_fold

log = logging.getLogger(__name__)
VALIDATION_BATCH = 128
TRAINING_SAMPLE_SIZE = 64
# Counting at least this many augmented trials gives a class's share to about one percentage point.
COUNTED_TRIALS = 4096
_DATA_KEYS = ("data", "preprocess", "protocol", "augment", "optim.batch_size", "experiment")


class EEGDataModule(LightningDataModule):
    """A Lightning data module for one fold, with preprocessing fitted on its training trials.

    Args:
        overrides: Settings as `key=value` strings, as on the command line of `mi-lightning train`,
            such as `["data.n_subjects=1"]`. Only those for `data`, `preprocess`, `protocol`,
            `augment` and `optim.batch_size` apply. The default data is simulated. mi-lightning's
            own training passes a `PreparedFold` instead, which is already split and preprocessed.
        fold: Which fold to serve, counted from 0.
        data: Trials in memory, as for `mi.run`: MNE Epochs, or a dict with `X`, `y` and `sfreq`.

    Attributes:
        shape: `n_chans`, `n_times`, `n_outputs` and `sfreq`, as keywords for `EEGModule`.
        classes: The class names, in the order of the network's outputs.
        ch_names: The channel names after preprocessing.
        n_folds: The number of folds in the protocol.
        fold_name: The name of the fold that is served.

    Example:
        >>> import mi_lightning as mi
        >>> data = mi.EEGDataModule(["data.n_subjects=1", "data.n_channels=4"], fold=0)
        >>> data.shape["n_chans"]
        4
        >>> batch = next(iter(data.train_dataloader()))
        >>> batch.x.ndim  # (trial, channel, time)
        3
    """

    def __init__(
        self, overrides: Sequence[str] | PreparedFold = (), fold: int = 0, *, data: Any = None
    ) -> None:
        super().__init__()
        self.n_folds = 1
        self._test_rows = np.empty(0, int)
        if isinstance(overrides, PreparedFold):
            self.prepared = overrides
        else:
            self.prepared = self._load(overrides, fold, data)
        config = self.prepared.config
        self.shape = self.prepared.shape
        self.batch_size = config.optim.batch_size
        self.classes = self.prepared.train.classes
        self.ch_names = self.prepared.train.channels
        names = {"ch_names": self.ch_names, "class_names": self.classes}
        self.augmentations = AUGMENTATIONS.build_all(config.augment, **self.shape, **names)
        # A loss may need each training trial's domain (its subject or session), as a matrix (trial,
        # domain).
        self.domain: Tensor | None = None
        self.train: Batch | None = None
        self._is_fitting = False  # While this is true, `test_dataloader` raises an error.

    def _load(self, overrides: Sequence[str], fold: int, data: Any) -> PreparedFold:
        """Load the data that the overrides describe, split it, and preprocess one fold."""
        overrides = overrides.split() if isinstance(overrides, str) else list(overrides)
        forget_hashes_of_user_code()  # The user may have edited their classes since the last call.
        config = compose(overrides if data is None else as_overrides(data, overrides))
        keys = [text.partition("=")[0].lstrip("+") for text in overrides if "=" in text]
        ignored = [key for key in keys if not key.startswith(_DATA_KEYS)]
        if ignored:
            log.warning(
                f"EEGDataModule ignores {format_list(ignored)}, because it uses only the settings "
                "for the data. Pass other settings to EEGModule or to the Trainer."
            )
        trials = load(config.data, config.preprocess.steps_before_cutting)
        for note in trials.notes:
            log.warning(note)
        folds = make_folds(config, trials.table)
        if not isinstance(fold, int | np.integer) or not 0 <= fold < len(folds):
            raise UserError(
                f"fold={fold} does not exist: this protocol has folds 0 to {len(folds) - 1}. Pass "
                "one of these numbers as fold."
            )
        self.n_folds = len(folds)
        self.fold_name = folds[fold].name
        self._test_rows = folds[fold].test
        self._original_data_hash = trials.digest
        # `without_test` removes the test trials, so that the preprocessing cannot learn from them.
        return prepare_fold(config, trials, folds[fold].without_test())

    def unlabelled(self) -> Tensor:
        """Return the signal of the test trials without their labels.

        Some losses train on this signal, to adapt the network to the test data. That is called
        transductive learning, and a decoder that was trained in this way is marked as transductive.

        Returns:
            The preprocessed signal, as (trial, channel, time). It is empty if there are no test
            trials.
        """
        preloaded = self.prepared.unlabelled  # empty unless the config has a transductive loss
        has_test_trials = len(self._test_rows) > 0
        if len(preloaded) or not has_test_trials:
            return torch.from_numpy(preloaded)
        # The loss was given directly to an `EEGModule`, so the config does not know of it. Mark the
        # decoder as transductive now, and load the test trials.
        self.prepared.decoder_fields["about"]["transductive"] = True
        return self._load_test_trials().x

    @cached_property
    def class_counts(self) -> np.ndarray:
        """How often each class occurs in the training batches. Only the proportions matter.

        Some augmentations change labels. For example, `mirror` turns left into right. With such an
        augmentation, the classes are counted in a large sample of augmented batches.
        """
        train = self.prepared.train
        if not any(map(_may_change_classes, self.augmentations.values())):
            return np.bincount(train.y, minlength=len(self.classes))
        # The count uses copies of the augmentations, so that the originals keep their state.
        augmentations = [deepcopy(original).cpu() for original in self.augmentations.values()]
        all_trials = self._as_batch(train.x, train.y, self.domain)  # domain: subjects or sessions
        loader = TrainingLoader(all_trials, augmentations, self.batch_size)
        n_repeats = ceil(COUNTED_TRIALS / len(train.y))
        rows = torch.arange(len(train.y)).repeat(n_repeats)
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(0)
            labels = [loader.gather(part).target for part in rows.split(self.batch_size)]
        # The labels are one-hot or blended rows (trial, class), so a column's sum is a count.
        return torch.cat(labels).sum(0).numpy()

    def setup(self, stage: str) -> None:
        """When training begins, forbid testing, and let the `EEGModule` set up its losses."""
        if stage != "fit":
            return
        # `test_dataloader` raises an error while this flag is set, even if a callback calls
        # `trainer.test`. `teardown` clears the flag when training ends.
        self._is_fitting = True
        # Some losses build layers from the data, such as a small network that tells subjects apart.
        # The model's own `setup` would also build them, but a callback may copy the model before
        # that runs. The copy would then lack these layers.
        model: Any = self.trainer.lightning_module if self.trainer else None
        if hasattr(model, "setup_from_data"):
            model.setup_from_data(self)

    def teardown(self, stage: str) -> None:
        """When training ends, free the tensors of the training trials, and allow testing again."""
        if stage == "fit":
            self.train = None  # These tensors may occupy GPU memory.
            self._is_fitting = False

    def on_exception(self, exception: BaseException) -> None:
        """Clean up after a fit that failed, for which Lightning does not call `teardown`."""
        self.teardown("fit")

    def train_dataloader(self) -> "TrainingLoader":
        """Move the training trials to the device, and return shuffled, augmented batches."""
        self.train = self._on_device(self.prepared.train.x, self.prepared.train.y, self.domain)
        return TrainingLoader(self.train, list(self.augmentations.values()), self.batch_size)

    def val_dataloader(self) -> "EvaluationLoader | list[Any]":
        """Return the validation batches, or an empty list if the fold has no validation trials."""
        x, y = self.prepared.val_x, self.prepared.val_y
        if not len(y) and self.trainer and self.trainer.state.fn == TrainerFn.VALIDATING:
            raise UserError(
                "There are no validation trials, so trainer.validate cannot run. Add "
                "protocol.val_fraction=0.2 to the overrides of the EEGDataModule."
            )
        return EvaluationLoader(self._on_device(x, y)) if len(y) else []

    def test_dataloader(self) -> "EvaluationLoader":
        """Load the test trials, and return their batches in order.

        Raises:
            UserError: A fit is running, the fold has no test trials, or the data has changed.
        """
        if self._is_fitting:
            raise UserError(
                "The test trials are not served during a fit: the data module withholds them, so "
                "that they cannot influence training. Call trainer.test or trainer.predict after "
                "trainer.fit has returned."
            )
        return EvaluationLoader(self._load_test_trials())

    predict_dataloader = test_dataloader

    def _load_test_trials(self) -> Batch:
        """Load the test trials, and apply the preprocessing fitted on the training trials."""
        rows = self._test_rows
        if not len(rows):
            raise UserError(
                "This fold has no test trials. Choose a protocol that reserves trials for "
                "testing, such as protocol=within_session."
            )
        config = self.prepared.config
        error_if_changed = (
            "The data has changed since this EEGDataModule was created, so its test trials may "
            "now include trials that were used for training. Create a new EEGDataModule, and fit "
            "again."
        )
        filter_steps = config.preprocess.steps_before_cutting
        trials = load_unchanged(
            config.data, filter_steps, self._original_data_hash, error_if_changed
        )
        fitted_steps = self.prepared.decoder_fields["steps"]
        x = apply_fitted(np.asarray(trials.x[rows]), fitted_steps, trials.sessions(rows))
        return self._on_device(x, trials.y[rows])

    def _on_device(self, x: np.ndarray, y: np.ndarray, domain: Tensor | None = None) -> Batch:
        """Return the trials as one `Batch` on the Trainer's device, or else on the CPU."""
        device = self.trainer.strategy.root_device if self.trainer else "cpu"
        return Batch(*(tensor.to(device) for tensor in self._as_batch(x, y, domain)))

    def _as_batch(self, x: np.ndarray, y: np.ndarray, domain: Tensor | None = None) -> Batch:
        """Return trials (trial, channel, time) and their class indices as one `Batch`.

        `domain` says which subject or session each trial is from, if a loss needs to know that.
        """
        target = torch.eye(len(self.classes))[torch.from_numpy(np.array(y))]
        domain = torch.empty(len(y), 0) if domain is None else domain
        return Batch(torch.from_numpy(x).float(), target, domain)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch to the device, unless it is a `Batch` that is already there."""
        # A Trainer that has used this data module calls this for other loaders' batches too.
        if isinstance(batch, Batch) and batch.x.device == device:
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def training_sample(self) -> Batch:
        """Return a small random sample of unaugmented training trials, the same in every epoch."""
        assert self.train
        rows = torch.randperm(len(self.train.x), generator=torch.Generator().manual_seed(0))
        return Batch(*(tensor[rows[:TRAINING_SAMPLE_SIZE]] for tensor in self.train))


class TrainingLoader:
    """Yield the training trials in shuffled, augmented batches. One iteration is one epoch.

    In distributed (DDP) training, each process, or rank, gets a part of every batch. If the last
    batch has fewer trials than there are ranks, its trials are repeated so that every rank gets
    one.

    Args:
        train: All training trials, on the training device.
        augmentations: The augmentations, in order. Most of them transform a batch. One with a
            `draw` method instead builds the batch itself, from all training trials.
        batch_size: The number of real trials in a batch, for each rank.
    """

    def __init__(self, train: Batch, augmentations: list[Any], batch_size: int) -> None:
        self.train = train
        self.global_batch_size = batch_size * ranks.world_size()
        self.build_batch = None
        self.transforms: list[tuple[nn.Module, bool]] = []
        for augmentation in augmentations:
            augmentation.to(train.x.device)
            if hasattr(augmentation, "draw"):
                augmentation.setup(train)
                if self.build_batch is None:  # Only one can build the batch, so the first is used.
                    self.build_batch = augmentation.draw
            else:
                self.transforms.append((augmentation, _takes_labels(augmentation)))

    def __len__(self) -> int:
        return ceil(len(self.train.x) / self.global_batch_size)

    def __iter__(self) -> Iterator[Batch]:
        """Yield one epoch's shuffled, augmented batches.

        In distributed training, each process (called a rank) gets its own share of every batch.
        """
        n_ranks, x = ranks.world_size(), self.train.x
        order = ranks.broadcast_from_rank_zero(torch.randperm(len(x))).to(x.device)
        for rows in order.split(self.global_batch_size):
            if len(rows) < n_ranks:
                rows = rows.repeat(n_ranks)[:n_ranks]
            yield self.gather(rows[ranks.rank() :: n_ranks])

    def gather(self, rows: Tensor) -> Batch:
        """Return the augmented batch of the training trials with the indices `rows`."""
        # An augmentation may build the batch itself, because it needs all training trials. For
        # example, `sr` adds new trials that it joins from segments of other trials.
        if self.build_batch:
            batch = self.build_batch(rows)
        else:
            batch = Batch(*(tensor.index_select(0, rows) for tensor in self.train))
        for augmentation, takes_labels in self.transforms:
            batch = _apply_augmentation(batch, augmentation, takes_labels)
        return batch


def _takes_labels(augmentation: nn.Module) -> bool:
    """Return whether the augmentation's `forward` has a `target` argument for the labels."""
    return "target" in inspect.signature(augmentation.forward).parameters


def _may_change_classes(augmentation: nn.Module) -> bool:
    """Return whether the augmentation may change how often each class occurs.

    An augmentation that receives the labels may change them, as `mirror` turns left into right. One
    with a `draw` method builds whole batches, so it may add trials of any class.
    """
    if hasattr(augmentation, "draw"):
        # The built-in `SR` (segmentation and recombination) keeps the classes' proportions.
        return type(augmentation) is not SR
    # An augmentation that cannot work on this data stores the reason, and then does nothing.
    is_inactive = bool(getattr(augmentation, "no_effect_reason", None))
    return _takes_labels(augmentation) and not is_inactive


def _apply_augmentation(batch: Batch, augmentation: nn.Module, takes_labels: bool) -> Batch:
    """Apply one augmentation to a batch, and check that it keeps the batch's shapes."""
    if takes_labels:
        inputs = [batch.x, batch.target]
        outputs = augmentation(batch.x, batch.target)
    else:
        inputs = [batch.x]
        outputs = [augmentation(batch.x)]
    expected = [tuple(part.shape) for part in inputs]
    shapes = [tuple(getattr(part, "shape", ())) for part in outputs]
    if shapes != expected:
        raise UserError(
            f"The augmentation {type(augmentation).__name__} must keep the shape of its input, "
            f"{format_list(expected)}, but it returned {format_list(shapes, 2)}. Change its "
            "forward method to return the same shapes as it receives."
        )
    return batch._replace(x=outputs[0], target=outputs[1] if takes_labels else batch.target)


class EvaluationLoader:
    """Yield validation or test trials in order, without augmentation.

    In distributed (DDP) training, every process gets all trials. No trial is therefore repeated as
    padding or counted twice.

    Args:
        trials: All the trials, on the device.
    """

    def __init__(self, trials: Batch) -> None:
        self.trials = trials

    def __len__(self) -> int:
        return ceil(len(self.trials.x) / VALIDATION_BATCH)

    def __iter__(self) -> Iterator[Batch]:
        """Yield batches of the signal, the labels, and any subject or session labels (`domain`)."""
        x_batches = self.trials.x.split(VALIDATION_BATCH)
        target_batches = self.trials.target.split(VALIDATION_BATCH)
        domain_batches = self.trials.domain.split(VALIDATION_BATCH)
        return map(Batch, x_batches, target_batches, domain_batches)
