"""This module defines a small CNN that first lowers the sampling rate of the EEG."""

from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.decimation import Decimate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.network import Network, require_length


class Compact(Network):
    """The two convolutional blocks of CLTNet (Gu et al. 2025), on a downsampled signal.

    The network first lowers the sampling rate. Two convolutional blocks and a linear head follow.
    The first block's sizes are in seconds, so they mean the same at every sampling rate.

    Shapes:
        input     (batch, n_chans, n_times)
        decimate  (batch, n_chans, fewer samples)
        front     (batch, width, steps)
        head      (batch, n_outputs)

        Here, `width` is filters x multiplier, and one step lasts about pool x second_pool seconds.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        sfreq: The sampling rate of the trials, in Hz.
        rate: The lowest sampling rate to work at, in Hz. The network first averages groups of
            neighbouring samples. With 80, a trial at 250 Hz is averaged in groups of 3, to 83 Hz.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the temporal filters, in seconds.
        pool: The first block's pooling size, in seconds.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        head_dropout: The dropout rate before the linear head.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        *,
        rate: Positive = 80.0,
        filters: Count = 8,
        multiplier: Count = 2,
        kernel: Positive = 0.256,
        pool: Positive = 0.032,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.3,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.decimate = Decimate(sfreq, rate)
        factor = self.decimate.factor
        kernels = (self.decimate.to_samples(kernel), second_kernel)
        pools = (self.decimate.to_samples(pool), second_pool)
        self.front = ConvFrontEnd(n_chans, filters, multiplier, kernels, pools, dropout)
        require_length(n_times, self.front.min_samples() * factor)
        self.n_features = self.front.width * self.front.steps(n_times // factor)
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        """Return the convolutions' output, flattened to (batch, feature maps x time steps)."""
        return self.front(self.decimate(x)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front
