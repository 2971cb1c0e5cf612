"""The CPU time of `compare` as the runs grow in number, and of `audit` as the trials do.

python benchmarks/reports.py FOLDER [compare | audit]

The runs that it trains stay in FOLDER, and are used again.
"""

import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml

from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import across_subjects, subject_scores
from mi_lightning.runs.tables import write_csv
from mi_lightning.runs.tested_settings import read_settings

STUDIES = [(100, 6), (100, 1), (100, 33), (9, 3)]  # the numbers of runs and of data sets
CHANNELS = ["Fp1", "Fp2", "T7", "C3", "Cz", "C4", "T8", "Pz"]


def cpu_seconds(*arguments: object) -> float:
    def so_far() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = so_far()
    command = [sys.executable, "-c", "from mi_lightning.cli import main; main()"]
    subprocess.run([*command, *map(str, arguments)], check=True, capture_output=True)
    return so_far() - before


def train(run_dir: Path, *overrides: str) -> None:
    if not run_dir.exists():
        store = f"tracking.uri={run_dir.parent}"
        cpu_seconds("train", "model=csp_lda", f"run_dir={run_dir}", store, *overrides)


def time_compare(folder: Path, n_runs: int, n_sets: int) -> float:
    """Copies of one run of 12 subjects, with answers drawn anew. Their scores often tie."""
    train(folder / "first", "data.n_subjects=12", "data.n_trials=12", "data.n_channels=3")
    runs = folder / f"{n_runs}-runs-{n_sets}-sets"
    for number in range(n_runs) if not runs.exists() else ():
        run = Run(shutil.copytree(folder / "first", runs / f"run-{number}"))
        rows, summary, rng = run.predictions, run.summary, np.random.default_rng(number)
        is_right = rng.random(len(rows)) < rng.uniform(0.55, 0.9)
        other = rows["label"].map({"left_hand": "right_hand", "right_hand": "left_hand"})
        rows["predicted"] = rows["label"].where(is_right, other)
        scores = subject_scores(rows)
        write_csv(rows, run.run_dir / "predictions.csv")
        write_csv(scores.reset_index(), run.run_dir / "subjects.csv")
        summary["metrics"] = across_subjects(scores)
        (run.run_dir / "summary.json").write_text(json.dumps(summary))
        method, data_set = divmod(number, n_sets)
        run.about["name"], run.about["data"]["digest"] = f"method {method}", str(data_set)
        run.save()
        settings = read_settings(run.run_dir / "config.yaml")
        settings["data"]["seed"] = data_set
        (run.run_dir / "config.yaml").write_text(yaml.safe_dump(settings))
    return cpu_seconds("compare", runs, "--out", folder / f"report-{n_runs}-{n_sets}")


def time_audit(folder: Path, n_trials: int) -> float:
    """One session of cut trials, which is the hardest case: any two may be shifted copies."""
    data, run_dir = folder / f"{n_trials}.npz", folder / f"{n_trials}-trials"
    if not data.exists():
        rng = np.random.default_rng(0)
        x = 10 * rng.standard_normal((n_trials, len(CHANNELS), 256), np.float32)
        y, run = rng.integers(2, size=n_trials), np.arange(n_trials) // 100
        np.savez(data, X=x, y=y, run=run, sfreq=128, unit="uV", ch_names=CHANNELS)
    train(run_dir, "data=files", f"data.path={data}", "protocol=within_session")
    return cpu_seconds("audit", run_dir)


def main(folder: Path, commands: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for n_runs, n_sets in STUDIES if "compare" in commands else ():
        seconds = time_compare(folder, n_runs, n_sets)
        print(f"compare, {n_runs} runs on {n_sets} set(s): {seconds:.1f} s", flush=True)
    for n_trials in (2000, 4000, 10_000) if "audit" in commands else ():
        print(f"audit, {n_trials} trials: {time_audit(folder, n_trials):.1f} s", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] or ["compare", "audit"])
