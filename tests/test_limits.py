"""Past each limit the refusal is clear and cheap: one process tries all, under caps.

Run as a script, this file is that process. Were a limit missing, a cap would end it.
"""

import io
import json
import os
import resource
import subprocess
import sys
import zipfile
from contextlib import redirect_stderr
from pathlib import Path

import pytest

SPARE_BYTES = 1_500_000_000  # beyond what the libraries take
CPU_SECONDS = 120  # ten times what it needs
SMALL = "data.n_subjects=1 data.n_trials=6"
REFUSALS = {
    "train large.yaml": "1,000,000-byte limit",
    "train deep.yaml": "32 levels",
    "train aliases.yaml": "20,000 values",
    "train long.yaml": "20,000 values",
    "train references.yaml": "25 ${...} references",
    "train name=" + "a" * 20_000: "20,000 characters",
    "train seeds=" + "[" * 2000: "Cannot read",
    "train -m seeds=range(0,1000000000)": "10,000 runs",
    "train -m seeds=range(0,101) optim.period=range(1,101)": "10,000 runs",
    "train seeds.yaml": "at most 1000 items",
    "train protocol=within_session_40_20_40 protocol.n_splits=1000000000": "at most 20000",
    "train trainer.devices=100000": "at most 1024",
    "train launcher.threads=100000": "at most 1024",
    "train launcher.workers=100000": "at most 1024",
    "sweep cltnet sweep.n_trials=1000000000": "at most 100000",
    f"sweep grid.yaml {SMALL}": "10,000 points",
    f"train model.filters=1000000000 {SMALL}": "200,000,000 weights",
    f"train model.filters={10**30} {SMALL}": "200,000,000 weights",
    f"train model=cltnet model.hidden=100000 {SMALL}": "200,000,000 weights",
    f"train model=cltnet model.depth=1000000 {SMALL}": "5,000 tensors",
    f"train model=cltnet model.lstm_layers=1000000 {SMALL}": "5,000 tensors",
    "train model=ciacnet model.tcn_depth=40": "at most 12",
    "train model=ensemble model.repeats=1000000000": "at most 100",
    "train model=random_forest model.trees=1000000000": "at most 10000",
    "train data.n_subjects=1000000": "at most 1000",
    "train data.n_subjects=1000 data.n_sessions=100": "The trials would take about",
    "train data.n_trials=10000 data.n_channels=64": "Lower data.n_trials",
    "train data.resample=1e9": "at most 1000000",
    "train data.resample=1e-9": "more than 1,000",
    "train data.resample=100000": "Lower data.resample",
    "train data.tmax=1e308": "at most 1000000",
    "train data.window=2 data.stride=1e-9": "less than one sample",
    "train data.window=2 data.stride=0.008 data.n_subjects=20": "a longer data.stride",
    "inspect huge.csv": "Split the file",
    "inspect huge.xdf": "Split the file",
    "inspect huge.mat": "Split the file",
    "inspect huge.edf": "Split the file",
    "inspect packed.npz": "Split the file",
    "train data=bci2b_mat data.path=B01T.mat": "Split the file",
    "predict packed.pt huge.csv --out out.csv": "Use a smaller decoder",
}


def write_inputs():
    aliases = [f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 10}]" for n in range(9)]
    references = [f"  a{n + 1}: '{f'${{paper.a{n}}}' * 10}'" for n in range(12)]
    for name, text in {
        "large.yaml": "#" * 1_000_001,
        "long.yaml": f"seeds: {[1] * 300_000}",
        "deep.yaml": "a: " + "[" * 40 + "]" * 40,
        "aliases.yaml": "\n".join(["a0: &a0 x", *aliases]),
        "references.yaml": "\n".join(["paper:", "  a0: x", *references]),
        "seeds.yaml": f"seeds: {list(range(1001))}",
        "grid.yaml": "sweep: {sampler: grid, space: {optim.period: {low: 1, high: 1000000000}}}",
    }.items():
        Path(name).write_text(text)
    # One channel, and a million records of a thousand samples.
    fields = [(0, 168), ("01.01.20", 8), ("00.00.00", 8), (512, 52), (10**6, 8), (1, 8), (1, 4)]
    fields += [("C3", 96), ("uV", 8), (-99, 8), (99, 8), (-99, 8), (99, 88), (1000, 40)]
    Path("huge.edf").write_text("".join(str(value).ljust(width) for value, width in fields))
    for name in ("huge.csv", "huge.xdf", "huge.mat", "huge.edf", "B01T.mat"):
        Path(name).touch()
        os.truncate(name, 2 * 10**9 + 512)  # sparse, so they take no room
    for name in ("packed.npz", "packed.pt"):
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("data.npy", b"")
            archive.getinfo("data.npy").file_size = 10**11


def try_all():
    import psutil

    import mi_lightning.experiment.grid  # noqa: F401
    from mi_lightning.cli import main

    write_inputs()
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    cap = psutil.Process().memory_info().vms + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    for command in REFUSALS:
        with redirect_stderr(io.StringIO()) as errors, pytest.raises(SystemExit) as stop:
            main(command.split())
        print(json.dumps([stop.value.code, errors.getvalue()]), flush=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_input_past_a_limit_is_refused_under_caps_on_memory_and_time(tmp_path):
    done = subprocess.run([sys.executable, __file__], cwd=tmp_path, capture_output=True, text=True)
    answers = [json.loads(line) for line in done.stdout.splitlines()]
    assert done.returncode == 0, f"{[*REFUSALS, 'At exit'][len(answers)][:200]}\n{done.stderr}"
    wrong = {
        command[:200]: (status, said)
        for (command, cause), (status, said) in zip(REFUSALS.items(), answers, strict=True)
        if status != 2 or cause not in said or len(said) > 600
    }
    assert not wrong
    assert not (tmp_path / "runs").exists()


if __name__ == "__main__":
    from mi_lightning.startup import tune_process

    tune_process()
    try_all()
