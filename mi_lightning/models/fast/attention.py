"""This module computes dot-product attention in chunks that fit in a CPU core's cache.

Each head of each trial has a (step, step) matrix of attention weights. For a whole batch, these
matrices are larger than the cache, so every operation on them waits for main memory. Here, a few
matrices at a time go through all the operations while they are still in the cache.

For one head, the queries Q, keys K and values V are (size, step) matrices. With `@` for the matrix
product and `*` for the element-wise product:

    scores  = Q.T @ K                       (query step, key step)
    weights = softmax of each row of scores
    kept    = weights * mask                the mask is dropout's ones and zeros
    output  = V @ kept.T * scale            (size, step); the scale is dropout's

The backward pass applies the chain rule to these lines in reverse. With G = grad_output * scale:

    grad_V      = G @ kept
    P           = (G.T @ V) * kept          this equals grad_weights * weights
    grad_scores = P - weights * (the sum of each row of P), which is the derivative of softmax
    grad_Q      = K @ grad_scores.T
    grad_K      = Q @ grad_scores
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mi_lightning.models.fast.dropout import draw_mask
from mi_lightning.models.fast.switch import without_autocast

_WEIGHTS_PER_THREAD = 2**17  # in one chunk; they take 512 KiB in float32


class ChunkedAttention(torch.autograd.Function):
    """Computes attention with dropout on its weights, a few heads at a time."""

    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, rate: float) -> Tensor:
        """Return, for each time step, the sum of the values weighted by attention.

        Args:
            ctx: The object in which autograd keeps what `backward` needs.
            q: The queries, (batch x head, size, time step), where size is the length of one query.
                They are already divided by sqrt(size).
            k: The keys, in the same shape.
            v: The values, in the same shape.
            rate: The dropout rate of the attention weights.

        Returns:
            A tensor (batch x head, size, time step).
        """
        n_heads, _, steps = q.shape
        chunk_size = max(1, _WEIGHTS_PER_THREAD // steps**2) * torch.get_num_threads()
        ctx.chunks = [slice(start, start + chunk_size) for start in range(0, n_heads, chunk_size)]
        mask, ctx.scale = draw_mask((n_heads, steps, steps), rate)
        output = torch.empty_like(q)
        chunk_weights = []
        with without_autocast(q):
            for chunk in ctx.chunks:
                weights = (q[chunk].mT @ k[chunk]).softmax(2)  # (head, query step, key step)
                kept = mask[chunk].to(q.dtype).mul_(weights)
                torch.bmm(v[chunk], kept.mT, out=output[chunk])
                chunk_weights.append(weights)
        ctx.save_for_backward(q, k, v, mask, *chunk_weights)
        return output.mul_(ctx.scale)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients of `q`, `k` and `v`.

        These and `grad_output` are (head, feature, time step): time is the last axis, so the
        products are transposed compared with the usual notation. For each head, `forward` computed:

            weights = softmax(q.T @ k)    (query step, key step)
            kept    = weights * mask      the weights after dropout
            output  = v @ kept.T * scale
        """
        q, k, v, mask, *chunk_weights = ctx.saved_tensors
        grad_output = grad_output.contiguous() * ctx.scale
        grad_q, grad_k, grad_v = torch.empty_like(q), torch.empty_like(q), torch.empty_like(q)
        with without_autocast(q):
            for chunk, weights in zip(ctx.chunks, chunk_weights, strict=True):
                kept = mask[chunk].to(q.dtype).mul_(weights)
                torch.bmm(grad_output[chunk], kept, out=grad_v[chunk])
                # Go back through the product with `v` and the dropout, and multiply by `weights`.
                # Call the result P. Multiplying by `kept` applies both the mask and the weights.
                grad_scores = (grad_output[chunk].mT @ v[chunk]).mul_(kept)
                # The gradient of softmax's input is then P - weights * (the sum of each row of P).
                grad_scores.addcmul_(weights, grad_scores.sum(2, keepdim=True), value=-1)
                torch.bmm(k[chunk], grad_scores.mT, out=grad_q[chunk])
                torch.bmm(q[chunk], grad_scores, out=grad_k[chunk])
        return grad_q, grad_k, grad_v, None
