"""Whole jobs side by side with MOABB or an earlier release, with tracking on and all outputs.

python benchmarks/race.py classical MNE_DATA_FOLDER
python benchmarks/race.py grid MNE_DATA_FOLDER
python benchmarks/race.py start EARLIER_CHECKOUT DIR_OF_2B_MAT_FILES
python benchmarks/race.py seeds EARLIER_CHECKOUT DIR_OF_2B_MAT_FILES [EPOCHS]
python benchmarks/race.py steps EARLIER_CHECKOUT

Run on a quiet machine. Each side starts in an empty folder, with no cache and no MLflow store.
"""

import compileall
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
ROOT = HERE.parent
PHYSIONET = ["data=physionet", "data.subjects=[1,5,6,7,9,10,12,14,15,17]"]
PAPERS = ["cltnet", "ciacnet", "cnn_lstm_attention", "attention_bilstm", "svm_attention"]
FIRST_STEP = """
import time
from pathlib import Path
from torch import nn
import mi_lightning as mi

class Net(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs, sfreq):
        super().__init__()
        sizes = dict(n_chans=n_chans, n_times=n_times, n_outputs=n_outputs, sfreq=sfreq)
        self.net = mi.models.create("eegnet", **sizes)

    def forward(self, x):
        if self.training and len(x) == 72:
            Path(f"stepped-{time.time()}").touch()
        return self.net(x)
"""
STEP = """
import statistics, sys, time, torch
from mi_lightning.models import create
try:
    from mi_lightning.startup import keep_freed_memory
except ImportError:  # an earlier release
    from mi_lightning.training.allocator import keep_freed_memory
keep_freed_memory()
for line in sys.stdin:
    name, n_chans = line.split()
    net = create(name, n_chans=int(n_chans), n_times=1000, n_outputs=4, sfreq=250)
    optimizer, times = torch.optim.Adam(net.parameters(), fused=True), []
    x, y = torch.randn(64, int(n_chans), 1000), torch.arange(64) % 4
    while len(times) < 4 or sum(times[2:]) < 0.4:
        began = time.perf_counter()
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(net(x), y).backward()
        optimizer.step()
        net.constrain()
        times.append(time.perf_counter() - began)
    print(1000 * statistics.median(times[2:]), flush=True)
"""


class Cost(NamedTuple):
    cpu: float
    wall: float
    accuracy: str


def classical(data: str) -> None:
    _row("Model", "MOABB's pipeline", "Its CPU s", "Ours", "Ratio", "Its accuracy", "Ours")
    for model, peers in {
        "tangent_space": ["tangent_space"],
        "csp_lda": ["csp_lda_against_rest", "csp_lda"],
    }.items():
        ours = _train(ROOT, _folder(), f"model={model}", f"data.path={data}", *PHYSIONET)
        for peer in peers:
            _against(model, peer, _moabb(_folder(), data, peer), ours)


def grid(data: str) -> None:
    """Both sides have run before, so each has its trials cached. We have a store, but no fit."""
    own, theirs = _folder(), _folder()
    (own / "conf/model").mkdir(parents=True)
    (own / "conf/model/csp_svm.yaml").write_text("{name: svm, bands: [8, 30], pairs: 3}")
    job = [f"data.path={data}", *PHYSIONET]
    _train(ROOT, own, "model=csp_lda", "protocol=final", *job)
    shutil.rmtree(own / "trials/fits", ignore_errors=True)
    _moabb(theirs, data)
    ours = _train(ROOT, own, "-m", "model=tangent_space,csp_lda,csp_svm", *job)
    _row("Models", "MOABB's CSP", "Its CPU s", "Ours", "Ratio", "Its accuracy", "Ours")
    for suffix in ("_against_rest", ""):
        peer = _moabb(theirs, data, "tangent_space", f"csp_lda{suffix}", f"csp_svm{suffix}")
        _against("three", f"csp{suffix}", peer, ours)


def start(earlier: str, data: str) -> None:
    """Seconds from the command to EEGNet's first training step: medians of three."""

    def wait(checkout: Path, *overrides: str) -> float:
        folder, began = _folder(), time.time()
        (folder / "first.py").write_text(FIRST_STEP)
        job = [*_on_2b(data), "model=first.Net", *overrides]
        command = [sys.executable, checkout / "train.py", *job]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, **_place(checkout, folder), **quiet) as process:
            while not (marks := list(folder.glob("stepped-*"))):
                assert process.poll() is None, f"{command} failed"
                time.sleep(0.1)
            process.terminate()
        return min(float(mark.name.partition("-")[2]) for mark in marks) - began

    _row("Workers", "Earlier", "Now", "Ratio")
    for name, overrides in {"Default": [], "One": ["launcher.workers=1"]}.items():
        turns = [[wait(side, *overrides) for side in (Path(earlier), ROOT)] for _ in range(3)]
        then, now = map(statistics.median, zip(*turns, strict=True))
        _row(name, f"{then:.1f}", f"{now:.1f}", f"{then / now:.2f}x")


def seeds(earlier: str, data: str, epochs: str = "100") -> None:
    job = [*_on_2b(data), "seeds=[0,1,2,3,4]", f"trainer.max_epochs={epochs}"]
    _row("Side", "Seconds", "CPU s", "Accuracy")
    for name, checkout in {"Now": ROOT, "Earlier": Path(earlier)}.items():
        cost = _train(checkout, _folder(), *job)
        _row(name, f"{cost.wall:.0f}", f"{cost.cpu:.0f}", cost.accuracy)


def steps(earlier: str) -> None:
    """Milliseconds for a step of 64 trials on one thread, as in a worker: medians of five turns."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides = [
        subprocess.Popen([sys.executable, "-c", STEP], **_place(checkout, _folder()), **pipes)
        for checkout in (Path(earlier), ROOT)
    ]

    def ask(side: subprocess.Popen, question: str) -> float:
        print(question, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    _row("Network", "Channels", "Earlier", "Now", "Ratio")
    for n_chans in (22, 3):
        ratios = []
        for name in [*PAPERS, "eegnet"]:
            turns = [[ask(side, f"{name} {n_chans}") for side in sides] for _ in range(5)]
            then, now = map(statistics.median, zip(*turns, strict=True))
            ratios.append(then / now)
            _row(name, n_chans, f"{then:.1f}", f"{now:.1f}", f"{then / now:.2f}x")
        _row("The five", n_chans, "", "", f"{statistics.geometric_mean(ratios[:5]):.2f}x")
    for side in sides:
        side.communicate()


def _on_2b(data: str) -> list[str]:
    return ["data=bci2b_mat", f"data.path={data}"]


def _folder() -> Path:
    return Path(tempfile.mkdtemp(dir=SCRATCH.name))


def _place(checkout: Path, folder: Path) -> dict:
    environment = {
        "PYTHONPATH": os.pathsep.join(map(str, [checkout, folder])),
        "MI_LIGHTNING_CACHE": str(folder / "trials"),
        "MOABB_DOWNLOAD_PROVIDER": "upstream",
        "OMP_NUM_THREADS": "1",  # idle threads spin, which would count against MOABB
    }
    return {"cwd": folder, "env": os.environ | environment}


def _train(checkout: Path, folder: Path, *overrides: str) -> Cost:
    run = Path(tempfile.mkdtemp(dir=folder))
    cost = _run([checkout / "train.py", *overrides, f"run_dir={run}"], checkout, folder)
    metrics = [json.loads(p.read_text())["metrics"] for p in sorted(run.rglob("summary.json"))]
    scores = [f"{100 * found['accuracy']['mean']:.1f}" for found in metrics if found]
    return cost._replace(accuracy=", ".join(scores))


def _moabb(folder: Path, data: str, *models: str) -> Cost:
    return _run([HERE / "peer_moabb.py", data, *models], ROOT, folder)


def _run(command: list, checkout: Path, folder: Path) -> Cost:
    def spent() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    cpu, wall = spent(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, *command], **_place(checkout, folder), capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    return Cost(spent() - cpu, time.perf_counter() - wall, done.stdout.strip().split("\n")[-1])


def _against(name: str, peer: str, theirs: Cost, ours: Cost) -> None:
    times = f"{theirs.cpu:.1f}", f"{ours.cpu:.1f}", f"{theirs.cpu / ours.cpu:.2f}x"
    _row(name, peer, *times, theirs.accuracy, ours.accuracy)


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or [sys.exit(__doc__)]
    arguments = [str(Path(a).absolute()) if Path(a).is_dir() else a for a in arguments]
    # Installed packages, such as MOABB, have their bytecode. A checkout may not.
    for checkout in [ROOT, *(Path(argument) for argument in arguments)]:
        if (checkout / "mi_lightning").is_dir():
            compileall.compile_dir(checkout / "mi_lightning", quiet=1)
    SCRATCH = tempfile.TemporaryDirectory()
    {job.__name__: job for job in (classical, grid, start, seeds, steps)}[name](*arguments)
