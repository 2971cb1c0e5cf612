"""The whole job, not only the step. Run on a quiet machine; each prints a Markdown table.

python benchmarks/job.py overhead
python benchmarks/job.py growth
python benchmarks/job.py loso
python benchmarks/job.py l2so
python benchmarks/job.py workers DIR_OF_2B_MAT_FILES [EPOCHS]
python benchmarks/job.py peer DIR_OF_2B_MAT_FILES [EPOCHS]
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import psutil

os.environ["MI_LIGHTNING_FITS_GB"] = "0"  # every fit that is timed is really trained
ROOT = Path(__file__).parents[1]
LIKE_2A = [
    "data.n_subjects=1",
    "data.n_channels=22",
    "data.sfreq=250",
    "data.n_trials=72",
    "data.events={left_hand:1,right_hand:2,feet:3,tongue:4}",
]
LIKE_PHYSIONET = ["data.n_sessions=1", "data.n_trials=23", "data.n_channels=64", "data.sfreq=160"]


def overhead(epochs: str = "100", repeats: str = "3") -> None:
    """A whole run of one 2a-sized fold, against a bare loop over as many steps of the same size."""
    import torch

    import mi_lightning as mi
    from mi_lightning.training.fold import using_threads

    def bare() -> None:
        x, y = torch.randn(288, 22, 1000), torch.randint(4, (288,))
        network = mi.models.create("eegnet", n_chans=22, n_times=1000, n_outputs=4, sfreq=250)
        optimizer = torch.optim.Adam(network.parameters(), fused=True)
        with using_threads(1):
            for _ in range(int(epochs)):
                for rows in torch.randperm(288).repeat(2).split(72):
                    optimizer.zero_grad()
                    logits = network(x.index_select(0, rows))
                    torch.nn.functional.cross_entropy(logits, y[rows]).backward()
                    optimizer.step()
                    network.constrain()

    def ours() -> None:
        mi.run([*LIKE_2A, f"trainer.max_epochs={epochs}", "trainer.accelerator=cpu"])

    mi.run([*LIKE_2A, "trainer.max_epochs=1"])  # imports, the cache and the store are paid once
    seconds = [[_timed(side) for side in (bare, ours)] for _ in range(int(repeats))]
    added = [f"{ours / bare - 1:.1%}" for bare, ours in seconds]
    medians = [f"{statistics.median(side):.1f}" for side in zip(*seconds, strict=True)]
    _print(["Bare loop (s)", "`mi.run` (s)", "Added, each repeat"], [[*medians, ", ".join(added)]])


def growth() -> None:
    """Time and memory as trials and folds grow, with one worker and one epoch."""
    one_fold = [*LIKE_PHYSIONET, "protocol=l2so", "protocol.n_splits=1", "protocol.val_fraction=0"]
    pairs = ["data.n_subjects=15", "data.n_sessions=1", "data.n_trials=8", "protocol=l2so"]
    _time_and_memory(
        *([*one_fold, f"data.n_subjects={n}"] for n in (3, 55, 109)),
        *([*pairs, f"protocol.n_splits={n}"] for n in (5, 55, 105)),
    )


def loso() -> None:
    """All 109 folds of a PhysioNet-sized LOSO. Two steps a fold reach the peak of a longer fit."""
    _time_and_memory(
        [*LIKE_PHYSIONET, "data.n_subjects=109", "protocol=loso", "trainer.limit_train_batches=2"]
    )


def l2so() -> None:
    """109 small subjects against 11, and how long such a run takes to list and to compare."""
    from mi_lightning.runs import store

    client, rows = store.connect(store.tracking_uri(None)), []
    job = ["data.n_sessions=1", "data.n_trials=4", "protocol=l2so", "trainer.max_epochs=1"]
    for subjects, folds in [(11, 55), (109, 55), (109, 550)]:
        sizes = f"data.n_subjects={subjects}", f"protocol.n_splits={folds}"
        seconds, peak, folder = _train(*job, *sizes, "launcher.workers=1")
        experiment = store.experiment_id(client, "mi-lightning")
        table = _timed(partial(client.search_runs, [experiment], max_results=100))
        compare = _run([Path(sys.executable).with_name("mi-lightning"), "compare", folder])[0]
        times = [f"{value:.2f}" for value in (seconds / folds, table, compare)]
        rows.append([subjects, folds, f"{peak / 1e6:.0f}", *times])
    _print(["Subjects", "Folds", "Peak (MB)", "A fold (s)", "100 runs (s)", "`compare` (s)"], rows)


def _time_and_memory(*cases: list[str]) -> None:
    from mi_lightning.config.compose import compose
    from mi_lightning.data.load import load
    from mi_lightning.runs import store

    store.connect(store.tracking_uri(None))
    rows = []
    for case in cases:
        config = compose(case)
        load(config.data, config.preprocess.steps_before_cutting)  # fills the cache
        seconds, peak, folder = _train(*case, "trainer.max_epochs=1", "launcher.workers=1")
        about = json.loads((folder / "run.json").read_text())
        data = about["data"]
        size = 4 * data["n_trials"] * len(data["channels"]) * data["n_times"]
        counts = data["n_trials"], len(about["folds"])
        rows.append([*counts, f"{size / 1e6:.0f}", f"{seconds:.0f}", f"{peak / 1e6:.0f}"])
    _print(["Trials", "Folds", "Data (MB)", "Command (s)", "Peak resident (MB)"], rows)


def workers(path: str, epochs: str = "100") -> None:
    """The nine-subject 2b EEGNet run, from command to table, with one worker and with two."""
    _print(["", "Command to table (s)", "Accuracy"], [_on_2b(path, epochs, n) for n in (1, 2)])


def peer(path: str, epochs: str = "100") -> None:
    """The same run on two cores, against braindecode's."""
    ours = _on_2b(path, epochs, 2)
    seconds, _, output = _run(
        [ROOT / ".venv-bench/bin/python", ROOT / "benchmarks/peer_job.py", path, epochs]
    )
    theirs = ["braindecode, two threads", f"{seconds:.0f}", output.strip()]
    _print(["", "Command to table (s)", "Accuracy"], [ours, theirs])


def _on_2b(path: str, epochs: str, n_workers: int) -> list[str]:
    job = ["data=bci2b_mat", f"data.path={path}", f"trainer.max_epochs={epochs}", "optim.lr=1e-3"]
    job += ["protocol.train_sessions=[1,2,3]", "protocol.test_sessions=[4]"]
    with tempfile.TemporaryDirectory() as cold:  # no cache and no store yet
        os.environ["MI_LIGHTNING_CACHE"] = cold
        seconds, _, folder = _train(*job, f"launcher.workers={n_workers}", f"tracking.uri={cold}")
    accuracy = json.loads((folder / "summary.json").read_text())["metrics"]["accuracy"]["mean"]
    return [f"{n_workers} worker(s) of one thread", f"{seconds:.0f}", f"{accuracy:.1%}"]


def _train(*overrides: str) -> tuple[float, int, Path]:
    folder = Path(tempfile.mkdtemp(dir="."))
    command = [sys.executable, ROOT / "train.py", *overrides, f"run_dir={folder}"]
    return *_run(command)[:2], folder


def _run(command: list[str | Path]) -> tuple[float, int, str]:
    """Its seconds, its own peak resident memory (mapped files included), and its output."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, peak, process.stdout.read()


def _timed(call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _print(header: list[str], rows: list[list]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or [sys.exit(__doc__)]
    arguments = [str(Path(a).absolute()) if Path(a).is_dir() else a for a in arguments]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ["MI_LIGHTNING_CACHE"] = scratch
        jobs = overhead, growth, loso, l2so, workers, peer
        {job.__name__: job for job in jobs}[name](*arguments)
