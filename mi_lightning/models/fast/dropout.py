"""A dropout mask from fewer random numbers."""

import math
from functools import cache

import torch
from torch import Tensor


def draw_mask(shape: tuple[int, ...], rate: float) -> tuple[Tensor, float]:
    """Integer ones and zeros on the CPU, and the scale that makes their expectation one.

    torch draws a whole number for each element; this spends 1 to 16 bits. The rate is exact for
    multiples of 1/256, and within 1/65536 otherwise.
    """
    if rate == 0:
        return torch.ones(shape, dtype=torch.int8), 1.0
    count = math.prod(shape)
    bits = next((bits for bits in (1, 2, 8) if (rate * 2**bits).is_integer()), 16)
    words = torch.empty(count * bits // 64 + 1, dtype=torch.int64).random_(-(2**63), None)
    draws = words.view(torch.int16 if bits == 16 else torch.int8)
    if bits < 8:  # only a byte's top bits decide, so shifting it makes more draws
        draws = (draws * _shifts(bits)).view(-1)
    levels = 256**draws.itemsize
    dropped = min(round(rate * levels), levels - 1)
    return draws[:count].ge_(dropped - levels // 2).view(shape), levels / (levels - dropped)


@cache
def _shifts(bits: int) -> Tensor:
    return 2 ** torch.arange(0, 8, bits, dtype=torch.int8)[:, None]
