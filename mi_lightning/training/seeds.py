"""This module derives a random seed for each ensemble member, epoch and process from one seed."""

import numpy as np


def derive_seed(*parts: int) -> int:
    """Return a 32-bit seed that depends on all the given integers and on their order.

    Args:
        *parts: A seed, followed by indices, such as the epoch or a model's index in an ensemble.
    """
    return int(np.random.SeedSequence(parts).generate_state(1)[0])
