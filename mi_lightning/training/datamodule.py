"""Serves a fold from tensors that stay on the device: a batch is a gather, not a loop."""

from collections.abc import Iterator
from math import ceil

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from mi_lightning.config.training import Augmentations
from mi_lightning.training import ranks
from mi_lightning.training.augment import Recombiner, distort
from mi_lightning.training.batch import Batch

VALIDATION_BATCH = 128
SAMPLE = 64


class FoldData(LightningDataModule):
    def __init__(
        self, train: Batch, val: Batch, augment: Augmentations, batch_size: int, sfreq: float
    ) -> None:
        super().__init__()
        self.train, self.val = train, val
        self.augment, self.batch_size, self.sfreq = augment, batch_size, sfreq
        self.recombiner: Recombiner | None = None

    def setup(self, stage: str | None = None) -> None:
        device = self.trainer.strategy.root_device if self.trainer else "cpu"
        self.train = Batch(*(part.to(device) for part in self.train))
        self.val = Batch(*(part.to(device) for part in self.val))
        if self.augment.sr:
            self.recombiner = Recombiner(self.augment.sr, self.train)

    def teardown(self, stage: str) -> None:
        """The Trainer's reference cycles would keep a fold in memory well into the next one."""
        del self.train, self.val, self.recombiner

    def train_dataloader(self) -> "Shuffled":
        return Shuffled(self)

    def val_dataloader(self) -> "InOrder":
        return InOrder(self.val)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch

    def training_sample(self) -> Batch:
        """The same few trials in every epoch, spread over the training part."""
        n = len(self.train.x)
        rows = torch.randperm(n, generator=torch.Generator().manual_seed(0))[:SAMPLE]
        return Batch(*(part[rows] for part in self.train))

    def gather(self, rows: Tensor) -> Batch:
        if self.recombiner:
            batch = self.recombiner.gather(rows)
        else:
            batch = Batch(*(part.index_select(0, rows) for part in self.train))
        return batch._replace(x=distort(batch.x, self.augment, self.sfreq))


class Shuffled:
    """One epoch. Ranks share each batch; the last is topped up if some rank would get nothing."""

    def __init__(self, data: FoldData) -> None:
        self.data = data
        self.size = data.batch_size * ranks.world_size()

    def __len__(self) -> int:
        return ceil(len(self.data.train.x) / self.size)

    def __iter__(self) -> Iterator[Batch]:
        world, x = ranks.world_size(), self.data.train.x
        order = ranks.from_first(torch.randperm(len(x))).to(x.device)
        for rows in order.split(self.size):
            rows = rows if len(rows) >= world else rows.repeat(world)[:world]
            yield self.data.gather(rows[ranks.rank() :: world])


class InOrder:
    """Every rank validates on all trials, so none is padded in or counted twice."""

    def __init__(self, trials: Batch) -> None:
        self.trials = trials

    def __len__(self) -> int:
        return ceil(len(self.trials.x) / VALIDATION_BATCH)

    def __iter__(self) -> Iterator[Batch]:
        return map(Batch, *(part.split(VALIDATION_BATCH) for part in self.trials))
