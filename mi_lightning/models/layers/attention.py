"""Attention over a sequence (batch, step, width), and a way to read its weights."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from mi_lightning.models.fast.attention import ChunkedAttention
from mi_lightning.models.fast.switch import tuned_for
from mi_lightning.models.layers.dropout import Dropout


class Attention(nn.Module):
    """Marks a layer's parameters as attention's, and lets it report its weights."""

    maps: dict[str, list[Tensor]] | None = None

    def record(self, axis: str, weights: Tensor) -> None:
        """Report `weights` (batch, ..., n) over the named axis, if anyone is listening."""
        if self.maps is not None:
            mean = weights.detach().float().reshape(len(weights), -1, weights.shape[-1]).mean(1)
            self.maps[axis].append(mean / mean.sum(1, keepdim=True))


@contextmanager
def recording(network: nn.Module) -> Iterator[dict[str, list[Tensor]]]:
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
    """Multi-head scaled dot-product attention (Vaswani et al. 2017)."""

    def __init__(
        self, width: int, heads: int, size: int, dropout: float = 0, head_dropout: float = 0
    ) -> None:
        super().__init__()
        self.heads, self.scale = heads, size**-0.5
        self.qkv = nn.Linear(width, 3 * heads * size)
        self.dropout, self.head_dropout = Dropout(dropout), Dropout(head_dropout)
        self.out = nn.Linear(heads * size, width)

    def forward(self, x: Tensor) -> Tensor:
        qkv = self.qkv(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        in_chunks = tuned_for(qkv) and self.training and self.maps is None and x.shape[1] >= 24
        heads = self._in_chunks(qkv) if in_chunks else self._at_once(qkv)
        return self.out(self.head_dropout(heads.transpose(1, 2).flatten(2)))

    def _at_once(self, qkv: Tensor) -> Tensor:
        q, k, v = qkv.unbind()
        q = q * self.scale
        if tuned_for(q) and q.shape[2] < 16:
            # Softmax along so short a last axis is not vectorised, so the keys go first.
            weights = (k @ q.mT).movedim(2, 0).softmax(0)
            weights, kept = weights.movedim(0, 3), self.dropout(weights).movedim(0, 3)
        else:
            weights = (q @ k.transpose(2, 3)).softmax(3)
            kept = self.dropout(weights)
        self.record("time", weights)
        return kept @ v

    def _in_chunks(self, qkv: Tensor) -> Tensor:
        q, k, v = qkv.mT.contiguous().flatten(1, 2).unbind()
        heads = ChunkedAttention.apply(q * self.scale, k, v, self.dropout.p)
        return heads.unflatten(0, (-1, self.heads)).mT


class AdditiveAttention(Attention):
    """Sums (..., item, width) over its items, weighted by softmax(v . tanh(W item + context)).

    With `query`, the context is a projection of a learned vector (Bahdanau et al. 2015).
    """

    UNITS = 64

    def __init__(self, width: int, query: bool = False, axis: str = "time") -> None:
        super().__init__()
        self.axis = axis
        self.project = nn.Linear(width, self.UNITS, bias=not query)
        self.score = nn.Linear(self.UNITS, 1, bias=False)
        self.query = nn.Parameter(torch.randn(width)) if query else None
        if query:
            self.project_query = nn.Linear(width, self.UNITS, bias=False)

    def forward(self, items: Tensor, context: Tensor | None = None) -> Tensor:
        return (self.weigh(items, context)[..., None] * items).sum(-2)

    def weigh(self, items: Tensor, context: Tensor | None = None) -> Tensor:
        energy = self.project(items)
        if self.query is not None:
            context = self.project_query(self.query)
        if context is not None:
            energy = energy + context
        weights = self.score(energy.tanh())[..., 0].softmax(-1)
        self.record(self.axis, weights)
        return weights
