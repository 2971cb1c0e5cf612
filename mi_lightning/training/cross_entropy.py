"""The loss of every network, to which the objectives add."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def cross_entropy(logits: Tensor, target: Tensor, class_weights: Tensor) -> Tensor:
    """`target` has a row of class probabilities for each trial."""
    return F.cross_entropy(logits.float(), target.float(), class_weights.float())


def inverse_frequencies(class_counts: np.ndarray) -> Tensor:
    """The weights for `optim.class_weights`. A class that never occurs gets none."""
    counts = torch.tensor(class_counts, dtype=torch.float32)
    return torch.where(counts > 0, counts.mean() / counts, 0)
