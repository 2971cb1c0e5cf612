"""The one LightningDataModule. Trials stay on the device, so a batch is a gather, not a loop."""

import inspect
import logging
from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from math import ceil
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from mi_lightning.config.compose import compose
from mi_lightning.config.registry import AUGMENTATIONS
from mi_lightning.config.user_code import forget_code_digests
from mi_lightning.data.load import load, load_unchanged
from mi_lightning.data.preprocessing.pipeline import apply_fitted
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.sources.in_memory import as_overrides
from mi_lightning.errors import UserError, listing
from mi_lightning.training import ranks
from mi_lightning.training.augment.sr import SR
from mi_lightning.training.batch import Batch
from mi_lightning.training.prepared import PreparedFold, prepare_fold

log = logging.getLogger(__name__)
VALIDATION_BATCH = 128
SAMPLE = 64
COUNTED_TRIALS = 4096  # at least, which gives a class's share to within a point
_OWN_KEYS = ("data", "preprocess", "protocol", "augment", "optim.batch_size", "experiment")


class EEGDataModule(LightningDataModule):
    """One fold of a config's data, with its preprocessing fitted on the training part.

    `overrides` are those of `train` for `data`, `preprocess`, `protocol`, `augment` and
    `optim.batch_size`. `fold` counts from 0, below `n_folds`. `shape` is what a network needs.
    `data` is as for `mi.run`.
    """

    def __init__(
        self, overrides: Sequence[str] | PreparedFold = (), fold: int = 0, *, data: Any = None
    ) -> None:
        super().__init__()
        self.n_folds, self._tested = 1, np.empty(0, int)
        self.prepared = (
            overrides if isinstance(overrides, PreparedFold) else self._load(overrides, fold, data)
        )
        config, self.shape = self.prepared.config, self.prepared.shape
        self.batch_size, self.classes = config.optim.batch_size, self.prepared.train.classes
        self.ch_names = self.prepared.train.channels
        names = {"ch_names": self.ch_names, "class_names": self.classes}
        self.augmentations = AUGMENTATIONS.build_all(config.augment, **self.shape, **names)
        self.domain: Tensor | None = None  # a row for each training trial, if an objective has one
        self.train: Batch | None = None
        self._is_fitting = False

    def _load(self, overrides: Sequence[str], fold: int, data: Any) -> PreparedFold:
        overrides = overrides.split() if isinstance(overrides, str) else list(overrides)
        forget_code_digests()
        config = compose(overrides if data is None else as_overrides(data, overrides))
        keys = [text.partition("=")[0].lstrip("+") for text in overrides if "=" in text]
        if idle := [key for key in keys if not key.startswith(_OWN_KEYS)]:
            log.warning(f"{listing(idle)}: no effect on the data. Tell EEGModule or the Trainer.")
        trials = load(config.data, config.preprocess.continuous)
        for note in trials.notes:
            log.warning(note)
        folds = make_folds(config, trials.table)
        if not isinstance(fold, int | np.integer) or not 0 <= fold < len(folds):
            raise UserError(f"fold={fold}, but this protocol has folds 0 to {len(folds) - 1}.")
        self.n_folds, self.fold_name, self._tested = len(folds), folds[fold].name, folds[fold].test
        self._digest = trials.digest
        return prepare_fold(config, trials, folds[fold].blind())

    def unlabelled(self) -> Tensor:
        """The test trials' signal, for an objective that was made transductive."""
        if len(self.prepared.unlabelled) or not len(self._tested):
            return torch.from_numpy(self.prepared.unlabelled)
        self.prepared.signal["about"]["transductive"] = True
        return self._test_part().x

    @cached_property
    def class_counts(self) -> np.ndarray:
        """How often the network meets each class in training, up to a common factor.

        Some augmentations change the classes, as `mirror` does, so their output is counted.
        """
        train = self.prepared.train
        if not any(map(_may_change_classes, self.augmentations.values())):
            return np.bincount(train.y, minlength=len(self.classes))
        # Copies are counted, so that the augmentations of the fit itself keep their state.
        augmentations = [deepcopy(change).cpu() for change in self.augmentations.values()]
        source = self._as_batch(train.x, train.y, self.domain)
        batches = Shuffled(source, augmentations, self.batch_size)
        rows = torch.arange(len(train.y)).repeat(ceil(COUNTED_TRIALS / len(train.y)))
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(0)
            targets = [batches.gather(part).target for part in rows.split(self.batch_size)]
        return torch.cat(targets).sum(0).numpy()

    def setup(self, stage: str) -> None:
        self._is_fitting |= stage == "fit"  # it stays so if a callback calls `trainer.test`
        # A callback may copy the module before that has its own `setup`, and so its domain critic.
        if stage == "fit" and self.trainer and hasattr(self.trainer.lightning_module, "meet"):
            cast(Any, self.trainer.lightning_module).meet(self)

    def teardown(self, stage: str) -> None:
        if stage == "fit":
            self.train, self._is_fitting = None, False

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")

    def train_dataloader(self) -> "Shuffled":
        self.train = self._on_device(self.prepared.train.x, self.prepared.train.y, self.domain)
        return Shuffled(self.train, list(self.augmentations.values()), self.batch_size)

    def val_dataloader(self) -> "InOrder | list[Any]":
        x, y = self.prepared.val_x, self.prepared.val_y
        if not len(y) and self.trainer and self.trainer.state.fn == TrainerFn.VALIDATING:
            raise UserError("There are no validation trials. Set protocol.val_fraction=0.2.")
        return InOrder(self._on_device(x, y)) if len(y) else []

    def test_dataloader(self) -> "InOrder":
        if self._is_fitting:
            raise UserError("The test trials are not served during a fit.")
        return InOrder(self._test_part())

    predict_dataloader = test_dataloader

    def _test_part(self) -> Batch:
        if not len(rows := self._tested):
            raise UserError("This fold has no test trials.")
        config = self.prepared.config
        refusal = (
            "The data has changed since this EEGDataModule was made, so its test trials may now be "
            "training trials. Make a new one, and fit again."
        )
        trials = load_unchanged(config.data, config.preprocess.continuous, self._digest, refusal)
        x = apply_fitted(
            np.asarray(trials.x[rows]), self.prepared.signal["steps"], trials.sessions(rows)
        )
        return self._on_device(x, trials.y[rows])

    def _on_device(self, x: np.ndarray, y: np.ndarray, domain: Tensor | None = None) -> Batch:
        device = self.trainer.strategy.root_device if self.trainer else "cpu"
        return Batch(*(part.to(device) for part in self._as_batch(x, y, domain)))

    def _as_batch(self, x: np.ndarray, y: np.ndarray, domain: Tensor | None = None) -> Batch:
        target = torch.eye(len(self.classes))[torch.from_numpy(np.array(y))]
        domain = torch.empty(len(y), 0) if domain is None else domain
        return Batch(torch.from_numpy(x).float(), target, domain)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # A Trainer that has met this data module asks it about other loaders' batches too.
        if isinstance(batch, Batch) and batch.x.device == device:
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def training_sample(self) -> Batch:
        """The same few trials in every epoch, spread over the training part."""
        assert self.train
        rows = torch.randperm(len(self.train.x), generator=torch.Generator().manual_seed(0))
        return Batch(*(part[rows[:SAMPLE]] for part in self.train))


class Shuffled:
    """One epoch. Ranks share each batch; the last is topped up if some rank would get nothing."""

    def __init__(self, train: Batch, augmentations: list[Any], batch_size: int) -> None:
        self.train, self.size = train, batch_size * ranks.world_size()
        for augmentation in augmentations:
            augmentation.to(train.x.device)
            if hasattr(augmentation, "draw"):
                augmentation.setup(train)
        self.draw = next((a.draw for a in augmentations if hasattr(a, "draw")), None)
        self.changes = [(a, _takes_target(a)) for a in augmentations if not hasattr(a, "draw")]

    def __len__(self) -> int:
        return ceil(len(self.train.x) / self.size)

    def __iter__(self) -> Iterator[Batch]:
        world, x = ranks.world_size(), self.train.x
        order = ranks.from_first(torch.randperm(len(x))).to(x.device)
        for rows in order.split(self.size):
            rows = rows if len(rows) >= world else rows.repeat(world)[:world]
            yield self.gather(rows[ranks.rank() :: world])

    def gather(self, rows: Tensor) -> Batch:
        batch = (
            self.draw(rows) if self.draw else Batch(*(p.index_select(0, rows) for p in self.train))
        )
        for change, takes_target in self.changes:
            batch = _augmented(batch, change, takes_target)
        return batch


def _takes_target(augmentation: nn.Module) -> bool:
    return "target" in inspect.signature(augmentation.forward).parameters


def _may_change_classes(augmentation: nn.Module) -> bool:
    if hasattr(augmentation, "draw"):
        return type(augmentation) is not SR
    return _takes_target(augmentation) and not getattr(augmentation, "idle", None)


def _augmented(batch: Batch, change: nn.Module, takes_target: bool) -> Batch:
    given = (batch.x, batch.target)[: 1 + takes_target]
    result = change(*given) if takes_target else (change(batch.x),)
    expected = [tuple(part.shape) for part in given]
    if (shapes := [tuple(getattr(part, "shape", ())) for part in result]) != expected:
        raise UserError(
            f"The augmentation {type(change).__name__} must keep the shape of what it is given, "
            f"{listing(expected)}, but gave {listing(shapes, 2)}."
        )
    return batch._replace(**dict(zip(("x", "target"), result, strict=False)))


class InOrder:
    """Every rank scores all trials, so none is padded in or counted twice."""

    def __init__(self, trials: Batch) -> None:
        self.trials = trials

    def __len__(self) -> int:
        return ceil(len(self.trials.x) / VALIDATION_BATCH)

    def __iter__(self) -> Iterator[Batch]:
        return map(Batch, *(part.split(VALIDATION_BATCH) for part in self.trials))
