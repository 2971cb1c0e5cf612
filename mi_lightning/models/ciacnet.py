from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.cbam import CBAM, MapGate
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.layers.tcn import MOST_BLOCKS, TCN
from mi_lightning.models.layers.transformer import Residual, head_width
from mi_lightning.models.network import Network, require_length


class CIACNet(Network):
    """CIACNet (Liao et al. 2025): two CNN branches, improved CBAM attention and a TCN.

    The head sees the attention's output, the TCN's last step and the second branch.

    Shapes:
        (batch, n_chans, n_times) -> (batch, filters x multiplier, steps), (batch, tcn_filters) and
        (batch, wide_filters x multiplier, steps), joined -> linear head; steps = n_times / (pool x
        second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        dropout: After each block.
        wide_filters, wide_kernel: The second branch (CV2); 0 filters remove it.
        attention: After the first branch.
        reduction, heads: For the CBAMs and se, and for multihead.
        tcn_depth, tcn_filters, tcn_kernel, tcn_dropout: The TCN's residual blocks, maps, kernel and
            dropout. A depth of 0 removes it.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 16,
        multiplier: Count = 2,
        kernel: Count = 32,
        pool: Count = 8,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.3,
        wide_filters: NonNegativeInt = 32,
        wide_kernel: Count = 64,
        attention: Literal["improved_cbam", "cbam", "se", "multihead", "none"] = "improved_cbam",
        reduction: Count = 8,
        heads: Count = 2,
        tcn_depth: Annotated[NonNegativeInt, MOST_BLOCKS] = 2,
        tcn_filters: Count = 32,
        tcn_kernel: Count = 4,
        tcn_dropout: Rate = 0.3,
    ) -> None:
        super().__init__()
        self.front = Front(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.shortest(2 if tcn_depth else 1))
        width, steps = self.front.width, self.front.steps(n_times)
        self.attention = _attention(attention, width, reduction, heads, dropout)
        self.n_features = width * steps
        self.tcn = self.wide = None
        if tcn_depth:
            self.tcn = TCN(width, tcn_filters, tcn_depth, tcn_kernel, tcn_dropout)
            self.n_features += tcn_filters
        if wide_filters:
            kernels, pools = (wide_kernel, second_kernel), (pool, second_pool)
            self.wide = Front(n_chans, wide_filters, multiplier, kernels, pools, dropout)
            self.n_features += self.wide.width * steps
        self.head = nn.Linear(self.n_features, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        attended = self.attention(self.front(x))
        parts = [attended.flatten(1)]
        if self.tcn is not None:
            parts.append(self.tcn(attended)[:, :, -1])
        if self.wide is not None:
            parts.append(self.wide(x).flatten(1))
        return torch.cat(parts, 1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front


class _MultiHead(nn.Module):
    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.block = Residual(
            SelfAttention(width, heads, head_width(width, heads)), width, dropout, norm_first=True
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.block(x.transpose(1, 2)).transpose(1, 2)


def _attention(kind: str, width: int, reduction: int, heads: int, dropout: float) -> nn.Module:
    if kind not in ("multihead", "none") and reduction > width:
        raise UserError(f"model.reduction must be at most filters * multiplier ({width}).")
    match kind:
        case "improved_cbam":
            return CBAM(width, reduction, ["mean", "max", "stochastic"])
        case "cbam":
            return CBAM(width, reduction, ["mean", "max"])
        case "se":
            return MapGate(width, reduction, ["mean"])
        case "multihead":
            return _MultiHead(width, heads, dropout)
    return nn.Identity()
