"""This module defines ATCNet, which classifies several overlapping windows of a trial."""

import logging
from typing import Annotated

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.attention import SelfAttention, record_attention
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.layers.tcn import TCN, TCN_DEPTH_LIMIT
from mi_lightning.models.layers.transformer import Residual
from mi_lightning.models.network import Network, limit_norm, require_length

log = logging.getLogger(__name__)


class ATCNet(Network):
    """ATCNet (Altaheri et al. 2022): a CNN, then attention and a TCN on sliding windows.

    Two convolutional blocks turn the trial into a short sequence, which is cut into overlapping
    windows. Each window has its own self-attention, its own temporal convolutional network (TCN)
    and its own linear head. The logits are the mean over the windows.

    Shapes:
        input      (batch, n_chans, n_times)
        front      (batch, width, steps)
        attention  (batch, length, width) for each window
        tcn        (batch, windows x width, length)
        last step  (batch, windows x width)
        head       (batch, n_outputs)

        Here, `width` is filters x multiplier, and `steps` is about n_times / (pool x second_pool).
        `front` is the two convolutional blocks, and a step is a time step of their output.
        A window's `length` is steps - windows + 1.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the temporal filters, in samples.
        pool: The first block's pooling size, in samples.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        windows: The number of windows. Each window starts one step after the previous window. If
            the trials are too short, fewer windows are used, and a warning is logged.
        heads: The number of heads in each window's self-attention.
        head_size: The size of each attention head.
        attention_dropout: The dropout rate of the attention weights.
        tcn_depth: The number of residual blocks in the TCN.
        tcn_kernel: The TCN's kernel length, in steps.
        tcn_dropout: The dropout rate inside the TCN.
        spatial_max_norm: The largest L2 norm of each spatial filter. None means no limit.
        head_max_norm: The largest L2 norm of each output's weights in the head. None means no
            limit.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 16,
        multiplier: Count = 2,
        kernel: Count = 64,
        pool: Count = 8,
        second_kernel: Count = 16,
        second_pool: Count = 7,
        dropout: Rate = 0.3,
        windows: Count = 5,
        heads: Count = 2,
        head_size: Count = 8,
        attention_dropout: Rate = 0.5,
        tcn_depth: Annotated[Count, TCN_DEPTH_LIMIT] = 2,
        tcn_kernel: Count = 4,
        tcn_dropout: Rate = 0.3,
        spatial_max_norm: Positive | None = 1.0,
        head_max_norm: Positive | None = 0.25,
    ) -> None:
        super().__init__()
        self.max_norms = spatial_max_norm, head_max_norm
        self.front = ConvFrontEnd(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.min_samples(steps=2))
        width, steps = self.front.width, self.front.steps(n_times)
        max_windows = steps - 1  # A window needs at least two time steps.
        if windows > max_windows:
            log.warning(
                "Trials of %d samples are long enough for only %d of ATCNet's %d windows, so the "
                "network uses fewer windows. To use all the windows, raise data.tmax or lower "
                "model.second_pool.",
                n_times,
                max_windows,
                windows,
            )
            windows = max_windows
        self.length = steps - windows + 1
        self.attention = nn.ModuleList()
        for _ in range(windows):
            attention = SelfAttention(width, heads, head_size, attention_dropout)
            self.attention.append(Residual(attention, width, dropout=0.3, norm_first=True))
        self.tcn = TCN(width, width, tcn_depth, tcn_kernel, tcn_dropout, copies=windows)
        self.n_features = windows * width
        self.head: _MeanOfHeads = _MeanOfHeads(width, n_outputs, windows)

    def features(self, x: Tensor) -> Tensor:
        """Return the features of all time windows, joined as (batch, windows x width).

        A window's `width` features are the output of its temporal convolutional network (TCN) at
        the last time step.
        """
        tokens = self.front(x).transpose(1, 2)  # (batch, time steps, width)
        # Each window has its own attention layer, and window i starts at time step i.
        windows = [
            attend(tokens[:, start : start + self.length])
            for start, attend in enumerate(self.attention)
        ]
        maps = torch.cat(windows, 2).transpose(1, 2)  # (batch, windows x width, length)
        # `self.tcn` runs a separate TCN for each window, on that window's `width` maps.
        return self.tcn(maps)[:, :, -1]

    def constrain(self) -> None:
        """Scale down any spatial filter or row of output weights whose L2 norm is too large."""
        spatial_limit, head_limit = self.max_norms
        limit_norm(self.front.stem.spatial.weight, spatial_limit)
        limit_norm(self.head.weight, head_limit)

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        """Return the attention weights (batch, time steps), averaged over the time windows."""
        with record_attention(self) as maps:
            self(x)
        weights_by_window = maps["time"]
        n_windows = len(self.attention)  # Each window has its own attention layer.
        # Window i starts at time step i. Zeros on both sides put its weights at that place.
        aligned = [
            F.pad(weights, (index, n_windows - 1 - index))
            for index, weights in enumerate(weights_by_window)
        ]
        return {"time": torch.stack(aligned).mean(0)}

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front


class _MeanOfHeads(nn.Linear):
    """Classifies each time window with its own linear layer, and averages the windows' logits."""

    def __init__(self, width: int, n_outputs: int, windows: int) -> None:
        # One `nn.Linear` stores the weights of all the windows' layers, with `n_outputs` rows each.
        super().__init__(in_features=width, out_features=windows * n_outputs)
        self.windows = windows

    def forward(self, z: Tensor) -> Tensor:
        """Return the logits (batch, class), averaged over the classifiers of the time windows.

        `z` is (batch, windows x width), with `width` features for each window.
        """
        # A mean of linear layers is one linear layer, made by joining their weights.
        per_window = self.weight.unflatten(0, (self.windows, -1))  # (window, class, width)
        weight = per_window.transpose(0, 1).flatten(1) / self.windows
        bias = self.bias.view(self.windows, -1).mean(0)
        return F.linear(z, weight, bias)
