"""Batch norm, an activation and mean pooling, which together pass over the largest tensors."""

import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.pooling import Activation, norm_pool, suits


class NormPool(nn.Module):
    def __init__(
        self, width: int, size: int, stride: int | None = None, activation: Activation = "elu"
    ) -> None:
        super().__init__()
        self.norm = nn.BatchNorm1d(width)
        self.size, self.stride, self.activation = size, stride or size, activation

    def steps(self, n_times: int) -> int:
        return (n_times - self.size) // self.stride + 1

    def forward(self, x: Tensor) -> Tensor:
        if suits(x, self.norm):
            return norm_pool(x, self.norm, self.activation, self.size, self.stride)
        x = self.norm(F.elu(x) if self.activation == "elu_before_norm" else x)
        if self.activation != "elu_before_norm":
            x = F.elu(x) if self.activation == "elu" else x * x
        return F.avg_pool1d(x, self.size, self.stride)
