"""This module computes the cross-entropy loss that every network trains on."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def cross_entropy(logits: Tensor, target: Tensor, class_weights: Tensor) -> Tensor:
    """Return the weighted mean cross-entropy of a batch, computed in float32.

    Args:
        logits: The network's output, as (trial, class).
        target: The class probabilities, as (trial, class).
        class_weights: One weight for each class.
    """
    return F.cross_entropy(logits.float(), target.float(), class_weights.float())


def inverse_frequencies(class_counts: np.ndarray) -> Tensor:
    """Return the class weights for `optim.class_weights`.

    Args:
        class_counts: How often each class occurs in training.

    Returns:
        The mean count divided by each class's count, or 0 for a class that never occurs.
    """
    counts = torch.tensor(class_counts, dtype=torch.float32)
    return torch.where(counts > 0, counts.mean() / counts, 0)
