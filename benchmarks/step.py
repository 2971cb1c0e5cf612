"""Times a training step (forward, backward, Adam) against braindecode's, as Markdown tables.

A network that braindecode lacks is timed against its own literal layers. The allocator's settings
hold for a whole process, so one worker has ours and one has the defaults, and they take turns.
"""

import argparse
import platform
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import lru_cache
from multiprocessing import get_context
from pathlib import Path

import torch
import torch.nn.functional as F
from limits import machine_limits, seconds, work
from peer import PEERS, create_peer

from mi_lightning.errors import UserError
from mi_lightning.models import create
from mi_lightning.models.fast.switch import literal_layers
from mi_lightning.startup import keep_freed_memory

WITHOUT_PEER = [
    "cltnet",
    "ciacnet",
    "cnn_lstm_attention",
    "tcnet_fusion",
    "svm_attention",
    "attention_bilstm",
]
SHAPES = [(22, 1000), (64, 640), (3, 1000)]
WARM_UP = 1
BURST_MS = 350
Shape = tuple[int, int]


@lru_cache(maxsize=2)
def make_step(name: str, ours: bool, shape: Shape, batch: int, device: str) -> Callable[[], None]:
    foreign = not ours and name in PEERS
    signal = {"n_chans": shape[0], "n_times": shape[1], "n_outputs": 4, "sfreq": 250}
    network = (create_peer if foreign else create)(name, **signal).to(device)
    optimiser = torch.optim.Adam(network.parameters())
    x, y = torch.randn(batch, *shape, device=device), torch.randint(4, (batch,), device=device)

    def step() -> None:
        optimiser.zero_grad()
        with nullcontext() if ours or foreign else literal_layers():
            F.cross_entropy(network(x), y).backward()
        optimiser.step()
        if not foreign:  # braindecode applies its max-norm in the forward pass
            network.constrain()

    return step


def start_worker(threads: int, tuned: bool) -> None:
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    if tuned:
        keep_freed_memory()


def time_step(name: str, ours: bool, shape: Shape, options: argparse.Namespace) -> float:
    """Steps run back to back, as in training. The first after a change of sides meets cold caches
    and the other side's threads still spinning, which would swamp a short step."""
    step, times = make_step(name, ours, shape, options.batch, options.device), []
    while sum(times) < BURST_MS:
        times.append(1000 * seconds(step, options.device))
    return statistics.median(times)


def count_work(shape: Shape, options: argparse.Namespace) -> tuple[float, float]:
    return work(make_step("eegnet", True, shape, options.batch, options.device))


def spread(times: list[float]) -> str:
    low, middle, high = statistics.quantiles(times, n=4, method="inclusive")
    return f"{middle:.1f} ({low:.0f}–{high:.0f})"


def hardware(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def shape(text: str) -> Shape:
    channels, samples = text.split("x")
    return int(channels), int(samples)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=[*PEERS, *WITHOUT_PEER])
    parser.add_argument("--shapes", nargs="+", type=shape, metavar="CHANNELSxSAMPLES")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()
    if options.repeats < 2 or options.batch < 1 or options.threads < 1:
        parser.error("--repeats must be at least 2, and --batch and --threads at least 1")
    options.cases = [
        (name, size)
        for name in options.networks
        for size in options.shapes or (SHAPES if name in PEERS else SHAPES[:1])
    ]
    try:
        for name, (n_chans, n_times) in options.cases:
            create(name, n_chans=n_chans, n_times=n_times, n_outputs=4, sfreq=250)
    except UserError as error:
        parser.error(str(error))
    return options


def report_steps(
    tuned: ProcessPoolExecutor, stock: ProcessPoolExecutor, options: argparse.Namespace
) -> dict[Shape, float]:
    """Prints the table, and returns EEGNet's medians."""
    print(
        "| Network | Input | Against | Ours | Theirs | Ratio | Theirs, default allocator | Ratio |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|")
    eegnet = {}
    for name, size in options.cases:
        sides = (tuned, True), (tuned, False), (stock, False)
        rounds = []
        for _ in range(WARM_UP + options.repeats):
            jobs = (worker.submit(time_step, name, ours, size, options) for worker, ours in sides)
            rounds.append([job.result() for job in jobs])  # one at a time
        own, *others = zip(*rounds[WARM_UP:], strict=True)
        median = statistics.median(own)
        cells = [
            name,
            f"{size[0]} x {size[1]}",
            "braindecode" if name in PEERS else "literal",
            spread(own),
        ]
        for times in others:
            cells += [spread(times), f"{statistics.median(times) / median:.1f}x"]
        print(f"| {' | '.join(cells)} |", flush=True)
        if name == "eegnet":
            eegnet[size] = median
    return eegnet


def report_limits(
    worker: ProcessPoolExecutor, medians: dict[Shape, float], options: argparse.Namespace
) -> None:
    speed, bandwidth = worker.submit(machine_limits, options.device).result()
    print(f"\nMatrix products: {speed / 1e9:.0f} GFLOP/s. Copying: {bandwidth / 1e9:.0f} GB/s.\n")
    print("| EEGNet's input | Step, ms | GFLOP | ms at that rate | MB moved | ms at that rate |")
    print("|---|--:|--:|--:|--:|--:|")
    for size, median in medians.items():
        operations, moved = worker.submit(count_work, size, options).result()
        print(
            f"| {size[0]} x {size[1]} | {median:.1f} | {operations / 1e9:.2f} "
            f"| {1000 * operations / speed:.1f} | {moved / 1e6:.0f} "
            f"| {1000 * moved / bandwidth:.1f} |"
        )


def main() -> None:
    options = parse()
    print(
        f"{hardware(options.device)}, {options.threads} thread(s), torch {torch.__version__}, "
        f"batch {options.batch}. Milliseconds: median (quartiles) of {options.repeats} turns.\n"
    )
    tuned, stock = (
        ProcessPoolExecutor(1, get_context("spawn"), start_worker, (options.threads, keep))
        for keep in (True, False)
    )
    with tuned, stock:
        if medians := report_steps(tuned, stock, options):
            report_limits(tuned, medians, options)


if __name__ == "__main__":
    main()
