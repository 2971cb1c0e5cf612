"""torch's dropout, with a quicker mask on a CPU."""

from torch import Tensor, nn

from mi_lightning.models.fast.dropout import draw_mask
from mi_lightning.models.fast.switch import plain_ops


class Dropout(nn.Dropout):
    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        if plain_ops() or not x.is_cpu:
            return super().forward(x)
        mask, scale = draw_mask(x.shape, self.p)
        return x * mask.to(x.dtype).mul_(scale)
