"""This module defines CIACNet: two CNN branches, attention and a temporal convolutional network."""

from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.cbam import CBAM, MapGate
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.layers.tcn import TCN, TCN_DEPTH_LIMIT
from mi_lightning.models.layers.transformer import Residual, width_per_head
from mi_lightning.models.network import Network, require_length


class CIACNet(Network):
    """CIACNet (Liao et al. 2025): two CNN branches, improved CBAM attention and a TCN.

    The first branch is followed by attention, and then by a temporal convolutional network (TCN).
    By default, the second branch has more and longer filters. The head reads the attention's
    output, the TCN's last step and the second branch's output. CBAM is the convolutional block
    attention module, which weighs each feature map (one filter's output) and each time step.

    Shapes:
        input                       (batch, n_chans, n_times)
        first branch (`front`)      (batch, width, steps)
        attention                   (batch, width, steps)
        tcn, last step              (batch, tcn_filters)
        second branch (`wide`)      (batch, wide_filters x multiplier, steps)
        the last three, joined      (batch, n_features)
        head                        (batch, n_outputs)

        Each branch has two convolutional blocks. `steps` is the number of time steps in its output,
        about n_times / (pool x second_pool). `width` is filters x multiplier.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters in the first branch.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the first branch's temporal filters, in samples.
        pool: The first block's pooling size, in samples.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        wide_filters: The number of temporal filters in the second branch, which the paper calls
            CV2. 0 removes that branch.
        wide_kernel: The length of the second branch's temporal filters, in samples.
        attention: The attention after the first branch. "cbam" pools by mean and maximum, and
            "improved_cbam" adds stochastic pooling. "se" is squeeze-and-excitation, "multihead" is
            self-attention, and "none" removes the attention.
        reduction: In "se" and both kinds of CBAM, the hidden layer has width // reduction units.
        heads: The number of heads of "multihead" attention. It must divide `width`.
        tcn_depth: The number of residual blocks in the TCN. 0 removes the TCN.
        tcn_filters: The number of maps in the TCN.
        tcn_kernel: The TCN's kernel length, in steps.
        tcn_dropout: The dropout rate inside the TCN.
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
        tcn_depth: Annotated[NonNegativeInt, TCN_DEPTH_LIMIT] = 2,
        tcn_filters: Count = 32,
        tcn_kernel: Count = 4,
        tcn_dropout: Rate = 0.3,
    ) -> None:
        super().__init__()
        self.front = ConvFrontEnd(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.min_samples(steps=2 if tcn_depth else 1))
        width, steps = self.front.width, self.front.steps(n_times)
        self.attention = _build_attention(attention, width, reduction, heads, dropout)
        self.n_features = width * steps
        self.tcn = self.wide = None
        if tcn_depth:
            self.tcn = TCN(width, tcn_filters, tcn_depth, tcn_kernel, tcn_dropout)
            self.n_features += tcn_filters
        if wide_filters:  # "Wide" names the second branch. `width` above belongs to the first.
            kernels = (wide_kernel, second_kernel)
            pools = (pool, second_pool)
            self.wide = ConvFrontEnd(n_chans, wide_filters, multiplier, kernels, pools, dropout)
            self.n_features += self.wide.width * steps
        self.head = nn.Linear(self.n_features, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        """Join the outputs of the network's three parts, as (batch, n_features).

        The parts are the attention, the temporal convolutional network (TCN) that follows it, and a
        second, wider branch of convolutions.
        """
        attended = self.attention(self.front(x))  # (batch, feature map, time step)
        parts = [attended.flatten(1)]
        if self.tcn is not None:
            parts.append(self.tcn(attended)[:, :, -1])
        if self.wide is not None:
            parts.append(self.wide(x).flatten(1))
        return torch.cat(parts, 1)

    @property
    def cam_layer(self) -> nn.Module:
        """The first branch's convolutional blocks, whose output Grad-CAM reads."""
        return self.front


class _SelfAttentionOnMaps(nn.Module):
    """Applies self-attention along time to a convolution's output, with a skip connection."""

    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        attention = SelfAttention(width, heads, width_per_head(width, heads))
        self.block = Residual(attention, width, dropout, norm_first=True)

    def forward(self, x: Tensor) -> Tensor:
        """Attend over time in `x` (batch, feature map, time step), and keep the shape."""
        return self.block(x.transpose(1, 2)).transpose(1, 2)


def _build_attention(
    kind: str, width: int, reduction: int, heads: int, dropout: float
) -> nn.Module:
    """Build the attention layer that `kind` selects.

    Its input and output are (batch, feature map, time step).

    `kind` is the `attention` argument of `CIACNet`, which also describes `reduction` and `heads`.
    `width` is the number of feature maps.
    """
    if kind not in ("multihead", "none") and reduction > width:
        raise UserError(
            f"model.reduction is {reduction}, so the attention's hidden layer would have {width} "
            f"// {reduction} = 0 units. Set model.reduction to at most {width}, which is "
            "model.filters times model.multiplier."
        )
    match kind:
        case "improved_cbam":
            return CBAM(width, reduction, ["mean", "max", "stochastic"])
        case "cbam":
            return CBAM(width, reduction, ["mean", "max"])
        case "se":
            return MapGate(width, reduction, ["mean"])
        case "multihead":
            return _SelfAttentionOnMaps(width, heads, dropout)
    return nn.Identity()
