"""What training five EEGNets as one step gains over five steps: python benchmarks/batched.py

Milliseconds for forward, backward and Adam, with 72 trials for each network, on one thread.
"""

import statistics
from collections.abc import Callable

import torch
import torch.nn.functional as F
from limits import seconds
from torch import Tensor, nn
from torch.func import functional_call, stack_module_state, vmap

from mi_lightning.models import create
from mi_lightning.models.fast.switch import literal_layers
from mi_lightning.startup import keep_freed_memory

MEMBERS, BATCH, TURNS = 5, 72, 9
Step = Callable[[], None]


def as_step(logits: Callable[[], Tensor], parameters: list[Tensor]) -> Step:
    optimiser = torch.optim.Adam(parameters, fused=True)

    def step() -> None:
        optimiser.zero_grad()
        out = logits().flatten(0, -2)
        F.cross_entropy(out, torch.arange(len(out)) % 2).backward()
        optimiser.step()

    return step


def ways(n_chans: int) -> dict[str, list[Step]]:
    def eegnet(filters: int = 8) -> nn.Module:
        sizes = {"n_chans": n_chans, "n_times": 1000, "n_outputs": 2, "sfreq": 250}
        return create("eegnet", **sizes, filters=filters)

    x, networks = torch.randn(MEMBERS, BATCH, n_chans, 1000), [eegnet() for _ in range(MEMBERS)]
    weights, buffers = stack_module_state(networks)
    together = vmap(lambda *a: functional_call(networks[0], a[:2], a[2]), randomness="different")
    wide = eegnet(8 * MEMBERS)

    def mapped() -> Tensor:
        with literal_layers():  # vmap cannot see through the fast paths' own backward passes
            return together(weights, buffers, x)

    return {
        "Apart": [as_step(lambda n=n: n(x[0]), [*n.parameters()]) for n in networks],
        "With vmap": [as_step(mapped, [*weights.values()])],
        # The best case for the fast paths: the members even share their batch.
        "As one wide network": [as_step(lambda: wide(x[0]), [*wide.parameters()])],
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    keep_freed_memory()
    for n_chans in (3, 22):
        steps = ways(n_chans)
        turns = [
            {way: sum(seconds(step, "cpu") for step in each) for way, each in steps.items()}
            for _ in range(TURNS)
        ]
        for way in steps:
            median = statistics.median(turn[way] for turn in turns)
            print(f"| {n_chans} x 1000 | {way} | {1000 * median:.0f} |", flush=True)
