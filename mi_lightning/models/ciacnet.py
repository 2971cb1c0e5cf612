"""CIACNet (Liao et al. 2025)."""

import torch
from torch import Tensor, nn

from mi_lightning.config.networks import CIACNetArgs
from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.cbam import CBAM, MapGate
from mi_lightning.models.layers.front import Front
from mi_lightning.models.layers.tcn import TCN
from mi_lightning.models.layers.transformer import Residual
from mi_lightning.models.network import Network, require_length


class CIACNet(Network):
    """Two convolutional branches, the first followed by attention and a TCN.

    The head sees the attention's output, the TCN's last step, and the second branch.
    """

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: CIACNetArgs
    ) -> None:
        super().__init__()
        self.front = Front(n_chans, args)
        require_length(n_times, self.front.shortest(2 if args.tcn_depth else 1))
        width, steps = self.front.width, self.front.steps(n_times)
        self.attention = _attention(width, args)
        self.n_features = width * steps
        self.tcn = self.wide = None
        if args.tcn_depth:
            self.tcn = TCN(
                width, args.tcn_filters, args.tcn_depth, args.tcn_kernel, args.tcn_dropout
            )
            self.n_features += args.tcn_filters
        if args.wide_filters:
            sizes = {"filters": args.wide_filters, "kernel": args.wide_kernel}
            self.wide = Front(n_chans, args.model_copy(update=sizes))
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
            SelfAttention(width, heads, width // heads), width, dropout, norm_first=True
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.block(x.transpose(1, 2)).transpose(1, 2)


def _attention(width: int, args: CIACNetArgs) -> nn.Module:
    match args.attention:
        case "improved_cbam":
            return CBAM(width, args.reduction, ["mean", "max", "stochastic"])
        case "cbam":
            return CBAM(width, args.reduction, ["mean", "max"])
        case "se":
            return MapGate(width, args.reduction, ["mean"])
        case "multihead":
            return _MultiHead(width, args.heads, args.dropout)
        case "none":
            return nn.Identity()
