"""A seed for each member, epoch and rank, from the run's."""

import numpy as np


def derive_seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0])
