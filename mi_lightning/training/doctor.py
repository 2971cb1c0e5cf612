"""Checks that a GPU or CPU computes correctly, and measures its speed, for the `doctor` command."""

import copy
import statistics
import time

import numpy as np
import torch
import torch.nn.functional as F

from mi_lightning import models
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.models.fast.switch import using_layers
from mi_lightning.models.network import Network
from mi_lightning.training.compiling import CompiledPass, uncompiled_pass
from mi_lightning.training.fold import fit_decoder

TOLERANCE = 0.01  # of the largest value; a GPU's convolutions keep only ten bits
LEAST_ACCURACY = 0.7
_FIT = "data.n_subjects=1 data.n_trials=48 data.n_channels=3 data.erd=1 optim.lr=0.01"


def turn_off_random_layers(network: Network) -> None:
    """Turn off dropout and stochastic pooling, so that two training passes can be compared.

    Args:
        network: The network to change in place. Its batch norm stays in training mode.
    """
    for layer in network.modules():
        if isinstance(layer, torch.nn.Dropout):
            layer.p = 0
        elif hasattr(layer, "pools"):  # stochastic pooling
            layer.training = False


def error_of_fast_layers(model_name: str, device: str) -> float:
    """Measure the numerical error of a network's speed-optimised layers on a device.

    The reference is the same network with plain, unoptimised layers (called "literal"), in float64
    on the CPU.

    Args:
        model_name: The name of a built-in network, such as "eegnet".
        device: Where the fast layers run.

    Returns:
        The largest error in the logits or the gradients, divided by the largest reference value.
    """
    torch.manual_seed(0)
    reference = _build_network(model_name, n_chans=3, n_times=384)
    x = torch.randn(4, 3, 384)
    # Devices draw different random numbers, so dropout and stochastic pooling are turned off.
    turn_off_random_layers(reference)

    def logits_and_gradients(network: Network, x: torch.Tensor, layers: str) -> list[torch.Tensor]:
        """Return the logits, and the gradients of all parameters as one vector, on the CPU."""
        with using_layers(layers):
            logits = network(x)
            # Any loss works. The sine gives each logit a different gradient, and needs no labels.
            loss = logits.sin().sum()
            gradients = torch.autograd.grad(loss, list(network.parameters()))
        return [logits.detach().cpu(), torch.cat([g.flatten() for g in gradients]).cpu()]

    found = logits_and_gradients(copy.deepcopy(reference).to(device), x.to(device), "fast")
    expected = logits_and_gradients(reference.double(), x.double(), "literal")
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    return float(torch.stack(errors).max())


def measure_step_seconds(
    model_name: str, n_chans: int, device: str, implementation: str, batch: int = 32
) -> float:
    """Return the median seconds that a training step takes.

    Args:
        model_name: The name of a built-in network, such as "eegnet".
        n_chans: The number of channels. Each trial has 1,000 samples.
        device: Where the step runs.
        implementation: "fast" for this package's optimised layers, "literal" for torch's own
            layers, or "compiled" for `torch.compile`. The time for compiling is left out.
        batch: The number of trials in the batch.
    """
    network = _build_network(model_name, n_chans, n_times=1000).to(device)
    optimizer = torch.optim.Adam(network.parameters())
    x, y = torch.randn(batch, n_chans, 1000, device=device), torch.arange(batch, device=device) % 2
    is_compiled = implementation == "compiled"
    training_pass = CompiledPass() if is_compiled else uncompiled_pass

    def step() -> float:
        """Run one training step, and return its duration in seconds."""
        started = time.perf_counter()
        optimizer.zero_grad()
        _, logits = training_pass(network, x)
        loss = F.cross_entropy(logits, y)
        loss.backward()
        optimizer.step()
        loss.item()  # waits for the device
        return time.perf_counter() - started

    with using_layers("auto" if is_compiled else implementation):
        # torch.compile needs two slow steps: one to compile, and on a GPU one to record its calls.
        n_warm_up_steps = 3 if is_compiled else 1
        for _ in range(n_warm_up_steps):
            warm_up_seconds = step()
        n_timed_steps = 3 if warm_up_seconds > 0.1 else 9  # Slow steps are repeated less often.
        return statistics.median(step() for _ in range(n_timed_steps))


def short_fit(device: str) -> float:
    """Train EEGNet on a simulated subject who is easy to decode, and return its test accuracy.

    Args:
        device: The device to train on.
    """
    config = compose([*_FIT.split(), "trainer.max_epochs=20", f"trainer.accelerator={device}"])
    trials = load(config.data, config.preprocess.steps_before_cutting)
    (fold,) = make_folds(config, trials.table)
    decoder = fit_decoder(config, trials, fold.without_test(), seed=0)
    return float(
        np.mean(decoder.decode_cut_trials(trials.x[fold.test]).argmax(1) == trials.y[fold.test])
    )


def _build_network(name: str, n_chans: int, n_times: int) -> Network:
    """Build a network for two classes at 250 Hz."""
    return models.create(name, n_chans=n_chans, n_times=n_times, n_outputs=2, sfreq=250)
