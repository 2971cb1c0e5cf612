from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.filter_bank import FilterBank
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.transformer import encoder
from mi_lightning.models.network import Network, require_length


class Conformer(Network):
    """EEG Conformer (Song et al. 2022): ShallowConvNet's filters and a Transformer.

    Shapes:
        (batch, n_chans, n_times) -> (batch, steps, filters) -> (batch, 256) -> (batch, 32) ->
        linear head; steps = (n_times - kernel + 1 - pool) / stride + 1.

    Args:
        filters, kernel: Temporal filters, each with a spatial one, and their samples.
        pool, stride, dropout: The mean pooling in samples, and the dropout after it.
        depth, heads, encoder_dropout: The Transformer.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 40,
        kernel: Count = 25,
        pool: Count = 75,
        stride: Count = 15,
        dropout: Rate = 0.5,
        depth: NonNegativeInt = 6,
        heads: Count = 10,
        encoder_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        require_length(n_times, kernel + max(pool, 2) - 1)
        width = filters
        self.conv = FilterBank(n_chans, width, kernel, spatial_bias=True)
        self.reduce = NormPool(width, pool, stride)
        self.embed = nn.Sequential(Dropout(dropout), nn.Linear(width, width))
        self.encoder = encoder(width, depth, heads, encoder_dropout, norm_first=True)
        steps = self.reduce.steps(n_times - kernel + 1)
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
