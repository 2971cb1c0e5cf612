"""Live decoding on one core: the time from the newest sample to the decision, and memory.

    python benchmarks/latency.py [--decisions 2000] [--minutes 60]

The clock runs from handing over a chunk until its decision is a line of JSON: filtering, the
window, scaling, the network and smoothing. The transport is left out. Weights are untrained,
which changes no timing.
"""

import argparse
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import torch
from threadpoolctl import threadpool_limits

from mi_lightning import models
from mi_lightning.config.compose import compose
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.decoding import live
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork

NETWORKS = ("eegnet", "cltnet", "ciacnet", "cnn_lstm_attention")
N_CHANS, N_TIMES, SFREQ, HOP = 22, 1000, 250.0, 25


def make_decoder(name: str) -> Decoder:
    arguments = {"name": name, "n_chans": N_CHANS, "n_times": N_TIMES, "n_outputs": 4}
    arguments["sfreq"] = SFREQ
    return Decoder(
        channels=tuple(f"ch{number}" for number in range(N_CHANS)),
        classes=("left_hand", "right_hand", "feet", "tongue"),
        sfreq=SFREQ,
        tmin=0.0,
        n_times=N_TIMES,
        continuous=compose(["preprocess=live"]).preprocess.steps_before_cutting,
        steps=[SpatialMap(np.eye(N_CHANS) / 10, np.zeros(N_CHANS))],
        model=FittedNetwork(models.create(**arguments).eval(), arguments),
        about={},
    )


def latencies(decoder: Decoder, count: int) -> Iterator[float]:
    rng, arrived = np.random.default_rng(0), 0.0

    def chunks() -> Iterator[live.Chunk]:
        nonlocal arrived
        for first in range(0, N_TIMES + (count - 1) * HOP, HOP):
            samples, times = rng.normal(0, 10, (N_CHANS, HOP)), (first + np.arange(HOP)) / SFREQ
            arrived = time.perf_counter()
            yield live.Chunk(samples, times, SFREQ)

    live.check_and_warm_up(decoder)
    for decision in live.decisions(decoder, chunks(), live.Policy(HOP / SFREQ, 0.5, 0.6)):
        decision.as_json(decoder.classes)
        yield time.perf_counter() - arrived


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--decisions", type=int, default=2000, help="timed for each network")
    parser.add_argument("--minutes", type=int, default=60, help="of signal, for memory")
    parser.add_argument("--memory", nargs="+", default=["cltnet"], help="networks to watch")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")
    print(f"{processor()}, one core, torch {torch.__version__}, {N_CHANS} x {N_TIMES}\n")
    print("| Network | Median (ms) | 99th percentile (ms) | Longest (ms) |\n|---|--:|--:|--:|")
    for name in NETWORKS:
        ms = 1e3 * np.fromiter(latencies(make_decoder(name), options.decisions), float)
        print(f"| {name} | {np.median(ms):.2f} | {np.percentile(ms, 99):.2f} | {ms.max():.2f} |")
    per_minute, last = round(60 * SFREQ / HOP), options.minutes
    marks = sorted({1, max(last // 2, 1), last})
    print("\n| Network | " + " | ".join(f"Memory after {m} min (MB)" for m in marks) + " |")
    print("|---|" + "--:|" * len(marks))
    for name in options.memory:
        used = [
            psutil.Process().memory_info().rss / 1e6
            for count, _ in enumerate(latencies(make_decoder(name), last * per_minute), 1)
            if count / per_minute in marks
        ]
        print(f"| {name} | " + " | ".join(f"{megabytes:.1f}" for megabytes in used) + " |")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


if __name__ == "__main__":
    main()
