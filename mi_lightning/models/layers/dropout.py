"""This module provides a dropout layer that is faster than torch's on a CPU."""

from torch import Tensor, nn

from mi_lightning.models.fast.dropout import draw_mask
from mi_lightning.models.fast.switch import standard_ops_only


class Dropout(nn.Dropout):
    """A dropout layer like `nn.Dropout`, but faster on a CPU because it needs fewer random bits."""

    def forward(self, x: Tensor) -> Tensor:
        """In training, set random elements of `x` to zero and scale the others up to compensate."""
        if not self.training or self.p == 0:
            return x
        # The faster mask below is only for the CPU. It is not used while torch compiles or exports
        # the network, or if the user asked for torch's own layers.
        if standard_ops_only() or not x.is_cpu:
            return super().forward(x)
        mask, scale = draw_mask(x.shape, self.p)
        return x * mask.to(x.dtype).mul_(scale)
