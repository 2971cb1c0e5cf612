"""Trains every network for a few steps with and without torch's real compiler, and compares.

Dropout is off, since compiled code draws other random numbers. The result is a Markdown table.
"""

import copy
import sys

import torch
import torch.nn.functional as F
from torch._dynamo.utils import counters

from mi_lightning.config.catalog import builtin_classes
from mi_lightning.models import create
from mi_lightning.models.network import Network
from mi_lightning.training.compiling import CompiledPass, TrainingPass, uncompiled_pass
from mi_lightning.training.doctor import turn_off_random_layers

BATCH_SIZES = [16, 16, 9, 16, 16, 9]  # two epochs, each with a shorter last batch


def losses(network: Network, training_pass: TrainingPass) -> torch.Tensor:
    """Train on the same random batches in every call, and return each step's loss."""
    generator = torch.Generator().manual_seed(0)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.01)
    found = []
    for size in BATCH_SIZES:
        x = torch.randn(size, 3, 500, generator=generator)
        optimizer.zero_grad()
        loss = F.cross_entropy(training_pass(network, x)[1], torch.arange(size) % 2)
        loss.backward()
        optimizer.step()
        found.append(loss.detach())
    return torch.stack(found)


def main() -> None:
    print("| Network | Graphs | Largest relative difference in loss |\n|---|--:|--:|")
    for name in sys.argv[1:] or builtin_classes("network"):
        torch.compiler.reset()
        counters.clear()
        torch.manual_seed(0)
        network = create(name, n_chans=3, n_times=500, n_outputs=2, sfreq=250)
        turn_off_random_layers(network)
        plain = losses(copy.deepcopy(network), uncompiled_pass)
        difference = (losses(network, CompiledPass()) / plain - 1).abs().max()
        print(f"| {name} | {counters['stats']['unique_graphs']} | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    main()
