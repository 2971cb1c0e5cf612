"""The 2b run of `job.py peer`, with braindecode's EEGClassifier. Prints the mean accuracy."""

import sys
from pathlib import Path

import numpy as np
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from scipy.io import loadmat
from skorch.callbacks import LRScheduler

SEGMENTS = 8


def read(files: list[Path]) -> tuple[np.ndarray, np.ndarray]:
    contents = [loadmat(file) for file in files]
    x = np.concatenate([content["data"].T for content in contents]).astype(np.float32)
    return x, np.concatenate([content["label"].ravel() for content in contents]).astype(int) - 1


def with_recombined(x: torch.Tensor, y: torch.Tensor):
    """Adds an S&R trial for each real one. braindecode's own transform replaces trials instead."""

    def collate(batch):
        real, labels = torch.utils.data.default_collate(batch)
        donors = torch.multinomial((labels[:, None] == y).float(), SEGMENTS, replacement=True)
        pieces = [part[rows] for part, rows in zip(x.chunk(SEGMENTS, -1), donors.T, strict=True)]
        return torch.cat([real, torch.cat(pieces, -1)]), labels.repeat(2)

    return collate


def accuracy(folder: Path, subject: int, epochs: int) -> float:
    x, y = read(sorted(folder.glob(f"B0{subject}0[123]T.mat")))
    test_x, test_y = read([folder / f"B0{subject}04E.mat"])
    mean, std = x.mean((0, 2), keepdims=True), x.std((0, 2), keepdims=True)
    x, test_x = (x - mean) / std, (test_x - mean) / std
    torch.manual_seed(0)
    classifier = EEGClassifier(
        EEGNet(n_chans=3, n_times=1000, n_outputs=2),
        optimizer=torch.optim.Adam,
        lr=1e-3,
        batch_size=36,
        max_epochs=epochs,
        train_split=None,
        iterator_train__collate_fn=with_recombined(torch.from_numpy(x), torch.from_numpy(y)),
        callbacks=[LRScheduler("CosineAnnealingLR", T_max=epochs)],
        verbose=0,
    )
    return float((classifier.fit(x, y).predict(test_x) == test_y).mean())


if __name__ == "__main__":
    torch.set_num_threads(2)
    scores = [accuracy(Path(sys.argv[1]), subject, int(sys.argv[2])) for subject in range(1, 10)]
    print(f"{np.mean(scores):.1%}")
