"""EEGNet (Lawhern et al. 2018)."""

from torch import Tensor, nn

from mi_lightning.config.networks import EEGNetArgs
from mi_lightning.models.layers.front import Front
from mi_lightning.models.network import Network, limit_norm, require_length


class EEGNet(Network):
    """The convolutional front, with a separable second convolution, and a linear head."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: EEGNetArgs
    ) -> None:
        super().__init__()
        self.args = args
        self.front = Front(n_chans, args, separable=True, symmetric=True)
        require_length(n_times, self.front.shortest())
        self.n_features = self.front.width * self.front.steps(n_times)
        self.head: nn.Linear = nn.Linear(self.n_features, n_outputs)
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Linear):
                nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(self.head.bias)

    def features(self, x: Tensor) -> Tensor:
        return self.front(x).flatten(1)

    def constrain(self) -> None:
        limit_norm(self.front.stem.spatial.weight, self.args.spatial_max_norm)
        limit_norm(self.head.weight, self.args.head_max_norm)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
