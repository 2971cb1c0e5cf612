"""Dot-product attention in chunks whose step-by-step weights fit in a CPU core's cache."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mi_lightning.models.fast.dropout import draw_mask
from mi_lightning.models.fast.switch import full_precision

_WEIGHTS_FOR_A_THREAD = 2**17


class ChunkedAttention(torch.autograd.Function):
    """`dropout(softmax(q'k)) v'`, transposed. All of q, k, v and the result are (n, size, step)."""

    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, rate: float) -> Tensor:
        n, _, steps = q.shape
        size = max(1, _WEIGHTS_FOR_A_THREAD // steps**2) * torch.get_num_threads()
        ctx.chunks = [slice(start, start + size) for start in range(0, n, size)]
        mask, ctx.scale = draw_mask((n, steps, steps), rate)
        result, weights = torch.empty_like(q), []
        with full_precision(q):
            for at in ctx.chunks:
                weights.append((q[at].mT @ k[at]).softmax(2))
                kept = mask[at].to(q.dtype).mul_(weights[-1])
                torch.bmm(v[at], kept.mT, out=result[at])
        ctx.save_for_backward(q, k, v, mask, *weights)
        return result.mul_(ctx.scale)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        q, k, v, mask, *all_weights = ctx.saved_tensors
        gradient = gradient.contiguous() * ctx.scale
        to_q, to_k, to_v = (torch.empty_like(q) for _ in range(3))
        with full_precision(q):
            for at, weights in zip(ctx.chunks, all_weights, strict=True):
                kept = mask[at].to(q.dtype).mul_(weights)
                torch.bmm(gradient[at], kept, out=to_v[at])
                to_scores = (gradient[at].mT @ v[at]).mul_(kept)
                to_scores.addcmul_(weights, to_scores.sum(2, keepdim=True), value=-1)
                torch.bmm(k[at], to_scores.mT, out=to_q[at])
                torch.bmm(q[at], to_scores, out=to_k[at])
        return to_q, to_k, to_v, None
