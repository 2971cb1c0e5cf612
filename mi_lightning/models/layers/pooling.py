"""Mean pooling, alone and after batch norm and ELU."""

import torch.nn.functional as F
from torch import Tensor, nn


class MeanPool(nn.Module):
    def __init__(self, size: int, stride: int | None = None) -> None:
        super().__init__()
        self.size, self.stride = size, stride or size

    def steps(self, n_times: int) -> int:
        return (n_times - self.size) // self.stride + 1

    def forward(self, x: Tensor) -> Tensor:
        return F.avg_pool1d(x, self.size, self.stride)


class NormEluPool(nn.Module):
    def __init__(
        self, width: int, size: int, stride: int | None = None, elu_first: bool = False
    ) -> None:
        super().__init__()
        self.norm, self.pool, self.elu_first = (
            nn.BatchNorm1d(width),
            MeanPool(size, stride),
            elu_first,
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.pool(self.norm(F.elu(x)) if self.elu_first else F.elu(self.norm(x)))
