"""This module draws a dropout mask from fewer random bits than torch uses.

Drawing random numbers is the slow part of dropout on a CPU, and torch draws a whole number for each
element. But a rate of 1/2 needs only one random bit for an element, and a rate of 1/4 needs two. So
this module draws 64-bit numbers and cuts each of them into many small ones.
"""

import math
from functools import cache

import torch
from torch import Tensor


def draw_mask(shape: tuple[int, ...], rate: float) -> tuple[Tensor, float]:
    """Draw a dropout mask on the CPU.

    Args:
        shape: The shape of the mask.
        rate: The probability that an element is dropped. A multiple of 1/256 is used exactly. Any
            other rate is rounded to a multiple of 1/65536.

    Returns:
        The mask and a scale. The mask contains integers: 0 to drop an element and 1 to keep it. The
        scale is 1 / (1 - rate), so that the expected value of `mask * scale` is one.
    """
    if rate == 0:
        return torch.ones(shape, dtype=torch.int8), 1.0
    count = math.prod(shape)
    draws = _draw_small_integers(count, bits=_bits_per_element(rate))

    # Each element has a random integer, and is dropped if that lies in the lowest part of the
    # integers' range. For example, int8 runs from -128 to 127, so a rate of 1/4 drops -128 to -65.
    n_values = 256**draws.itemsize
    n_dropped = min(round(rate * n_values), n_values - 1)
    lowest_value = -n_values // 2
    lowest_kept = lowest_value + n_dropped
    mask = draws[:count].ge_(lowest_kept).view(shape)
    return mask, n_values / (n_values - n_dropped)


def _draw_small_integers(count: int, bits: int) -> Tensor:
    """Return at least `count` random signed integers, and use only `bits` random bits for each.

    The type is int16 if `bits` is 16, and int8 otherwise. The highest `bits` bits of each integer
    are independent of those of the other integers. So 2 bits are enough to choose, at random, in
    which quarter of its range an integer lies.
    """
    # Random numbers are slow to make. So a few 64-bit numbers are drawn, and cut into small ones.
    random_int64 = torch.empty(count * bits // 64 + 1, dtype=torch.int64).random_(-(2**63), None)
    integers = random_int64.view(torch.int16 if bits == 16 else torch.int8)
    if bits >= 8:
        return integers
    # Each byte is used several times, shifted left. With 2 bits, the byte AABBCCDD gives the four
    # integers AABBCCDD, BBCCDD00, CCDD0000 and DD000000, whose highest bits are AA, BB, CC and DD.
    return (integers * _left_shift_factors(bits)).view(-1)


def _bits_per_element(rate: float) -> int:
    """Return how many random bits are needed to drop one element with the probability `rate`.

    A rate of 1/2 needs 1 bit, multiples of 1/4 need 2, and multiples of 1/256 need 8. Any other
    rate is approximated with 16 bits.
    """
    for bits in (1, 2, 8):
        if (rate * 2**bits).is_integer():
            return bits
    return 16


@cache
def _left_shift_factors(bits: int) -> Tensor:
    """Return the powers of two that move each group of `bits` bits to the top of a byte.

    This lets one random byte serve several elements of a dropout mask. For `bits=2`, the factors
    are [[1], [4], [16], [64]]. Multiplying by them shifts a byte left by 0, 2, 4 and 6 bits.
    """
    return 2 ** torch.arange(0, 8, bits, dtype=torch.int8)[:, None]
