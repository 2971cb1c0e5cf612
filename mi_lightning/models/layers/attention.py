"""This module provides attention over a sequence, and a way to read the attention's weights."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from mi_lightning.models.fast.attention import ChunkedAttention
from mi_lightning.models.fast.switch import use_cpu_fast_paths
from mi_lightning.models.layers.dropout import Dropout

_MIN_STEPS_FOR_CHUNKS = 24
_MIN_STEPS_FOR_FAST_SOFTMAX = 16  # On a CPU, torch does not vectorise a shorter last axis.


class Attention(nn.Module):
    """The base class of attention layers, which lets a network find them and read their weights.

    Attributes:
        maps: The weights that were recorded, by the name of their axis. It is None except inside
            `record_attention`.
    """

    maps: dict[str, list[Tensor]] | None = None

    def record(self, axis: str, weights: Tensor) -> None:
        """Store the attention weights if `record_attention` is active, and otherwise do nothing.

        Args:
            axis: What each weight belongs to: "time", "feature" or "electrode".
            weights: The weights, (batch, ..., n). They are averaged over the middle axes, and then
                scaled so that each trial's weights sum to one.
        """
        if self.maps is not None:
            mean = weights.detach().float().reshape(len(weights), -1, weights.shape[-1]).mean(1)
            self.maps[axis].append(mean / mean.sum(1, keepdim=True))


@contextmanager
def record_attention(network: nn.Module) -> Iterator[dict[str, list[Tensor]]]:
    """Collect the weights of every `Attention` layer of `network` inside a `with` block.

    Yields:
        A dict that is filled while the network runs. Its keys are "time", "feature" or "electrode".
        Each value is a list of weights (batch, n), one for each call of a layer. n is the number of
        time steps, features or electrodes.
    """
    maps: dict[str, list[Tensor]] = defaultdict(list)
    layers = [layer for layer in network.modules() if isinstance(layer, Attention)]
    for layer in layers:
        layer.maps = maps
    try:
        yield maps
    finally:
        for layer in layers:
            layer.maps = None


class SelfAttention(Attention):
    """Applies multi-head scaled dot-product attention (Vaswani et al. 2017).

    Args:
        width: The number of features at each time step.
        heads: The number of attention heads.
        size: The length of each head's queries, keys and values.
        dropout: The dropout rate of the attention weights.
        head_dropout: The dropout rate of the heads' outputs, before the last linear layer.
    """

    def __init__(
        self, width: int, heads: int, size: int, dropout: float = 0, head_dropout: float = 0
    ) -> None:
        super().__init__()
        self.heads = heads
        self.scale = size**-0.5
        self.qkv = nn.Linear(width, 3 * heads * size)
        self.dropout = Dropout(dropout)
        self.head_dropout = Dropout(head_dropout)
        self.out = nn.Linear(heads * size, width)

    def forward(self, x: Tensor) -> Tensor:
        """Apply self-attention over time to `x` (batch, time step, feature), and keep the shape."""
        # The queries, keys and values are stacked as (3, batch, head, step, size).
        qkv = self.qkv(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        use_chunks = (
            use_cpu_fast_paths(qkv)
            and self.training
            and self.maps is None  # The chunked path cannot record its weights.
            and x.shape[1] >= _MIN_STEPS_FOR_CHUNKS
        )
        heads = self._attend_in_chunks(qkv) if use_chunks else self._attend(qkv)
        return self.out(self.head_dropout(heads.transpose(1, 2).flatten(2)))

    def _attend(self, qkv: Tensor) -> Tensor:
        """Compute attention, and return each head's output (batch, head, time step, size).

        `qkv` contains the queries, keys and values, as (3, batch, head, time step, size). `size` is
        the length of one query, key or value.
        """
        q, k, v = qkv.unbind()
        q = q * self.scale
        # In both branches, the weights end up as (batch, head, query step, key step).
        if use_cpu_fast_paths(q) and q.shape[2] < _MIN_STEPS_FOR_FAST_SOFTMAX:
            # Softmax is slow along so short a last axis, so the keys are moved to the first axis.
            keys_first = (k @ q.mT).movedim(2, 0).softmax(0)
            weights = keys_first.movedim(0, 3)
            after_dropout = self.dropout(keys_first).movedim(0, 3)
        else:
            weights = (q @ k.transpose(2, 3)).softmax(3)
            after_dropout = self.dropout(weights)
        self.record("time", weights)
        return after_dropout @ v

    def _attend_in_chunks(self, qkv: Tensor) -> Tensor:
        """Compute each attention head's output, like `_attend`, but a few heads at a time.

        This is faster for long sequences on a CPU, because the data fits in the CPU's cache. `qkv`
        contains the queries, keys and values, as (3, batch, head, time step, size). `size` is the
        length of one query, key or value.
        """
        # `ChunkedAttention` needs time as the last axis, and one axis for the heads of all trials.
        time_last = qkv.mT.contiguous()
        q, k, v = time_last.flatten(1, 2).unbind()  # each (batch x head, size, time step)
        heads = ChunkedAttention.apply(q * self.scale, k, v, self.dropout.p)
        return heads.unflatten(0, (-1, self.heads)).mT  # (batch, head, time step, size)


class AdditiveAttention(Attention):
    """Averages several vectors (items), such as time steps, with learned weights.

    An item's score is `v @ tanh(W @ item + context)`, where `v` and `W` are learned. The weights
    are the softmax of the scores (Bahdanau et al. 2015).

    Args:
        width: The number of features of each item.
        query: Whether to learn a query vector, whose projection is then the context.
        axis: What the items are: "time", "feature" or "electrode". The attention weights are
            recorded under this name.
    """

    UNITS = 64  # the size of the hidden layer that scores an item

    def __init__(self, width: int, query: bool = False, axis: str = "time") -> None:
        super().__init__()
        self.axis = axis
        self.project = nn.Linear(width, self.UNITS, bias=not query)
        self.score = nn.Linear(self.UNITS, 1, bias=False)
        self.query = nn.Parameter(torch.randn(width)) if query else None
        if query:
            self.project_query = nn.Linear(width, self.UNITS, bias=False)

    def forward(self, items: Tensor, context: Tensor | None = None) -> Tensor:
        """Return the weighted mean (..., feature) of `items` (..., item, feature).

        The items are, for example, time steps. A small network with `UNITS` hidden units scores
        each item. The optional `context` (..., item, UNITS) is added to the input of those units.
        """
        return (self.attention_weights(items, context)[..., None] * items).sum(-2)

    def attention_weights(self, items: Tensor, context: Tensor | None = None) -> Tensor:
        """Compute an attention weight for each item, such as each time step.

        A small network with `UNITS` hidden tanh units scores each item, and a softmax turns the
        scores into weights.

        Args:
            items: The items, such as time steps, as (..., item, feature).
            context: Optional extra input (..., item, UNITS) to the hidden units, through which
                other information can change the scores. A layer built with `query=True` ignores
                it, and makes its own context from a learned vector, `self.query`.

        Returns:
            The weights (..., item), which sum to one over the items.
        """
        hidden = self.project(items)
        if self.query is not None:
            context = self.project_query(self.query)
        if context is not None:
            hidden = hidden + context
        scores = self.score(hidden.tanh())[..., 0]
        weights = scores.softmax(-1)
        self.record(self.axis, weights)  # This lets the user inspect the attention later.
        return weights
