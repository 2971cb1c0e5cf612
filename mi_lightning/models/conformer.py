"""EEG Conformer (Song et al. 2022)."""

from torch import Tensor, nn

from mi_lightning.config.networks import ConformerArgs
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.merged import MergedConv
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.transformer import encoder
from mi_lightning.models.network import Network, require_length


class Conformer(Network):
    """ShallowConvNet's filters with ELU, a Transformer encoder, and two dense layers."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: ConformerArgs
    ) -> None:
        super().__init__()
        require_length(n_times, args.kernel + max(args.pool, 2) - 1)
        width = args.filters
        self.conv = MergedConv(n_chans, width, args.kernel, spatial_bias=True)
        self.reduce = NormPool(width, args.pool, args.stride)
        self.embed = nn.Sequential(Dropout(args.dropout), nn.Linear(width, width))
        self.encoder = encoder(width, args.depth, args.heads, args.encoder_dropout, norm_first=True)
        steps = self.reduce.steps(n_times - args.kernel + 1)
        self.n_features = 32
        self.dense = nn.Sequential(
            nn.Linear(width * steps, 256), nn.ELU(), Dropout(0.5), nn.Linear(256, 32), nn.ELU()
        )
        self.head = nn.Sequential(Dropout(0.3), nn.Linear(32, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        tokens = self.embed(self.reduce(self.conv(x)).transpose(1, 2))
        return self.dense(self.encoder(tokens).flatten(1))

    @property
    def cam_layer(self) -> nn.Module:
        return self.reduce
