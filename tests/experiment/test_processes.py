"""Workers and ranks, as real processes."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.errors import RunError
from mi_lightning.experiment.resume import resume
from mi_lightning.runs.folder import Run
from tests.probes import assert_all_reused, mlflow_runs, probe

TRAIN = Path(__file__).parents[2] / "train.py"
EVERYTHING = [
    "objective=[center,mixup,adversarial,domain,penalty]", "augment=[sr,shift]",
    "data.n_sessions=3", "data.n_trials=5", "protocol.val_fraction=0.3", "optim.patience=2",
    "trainer.max_epochs=4",
]  # fmt: skip


@pytest.mark.slow
def test_a_crash_costs_one_fit_and_workers_change_no_result(tiny, tmp_path, with_store):
    overrides = [*tiny, "data.n_subjects=3", *probe(tmp_path, after=1)]
    reference = mi.run(overrides)
    shutil.rmtree(with_store)
    (tmp_path / "crash").touch()
    with pytest.raises(RunError, match=r"1 of 3 fits failed: subject-[12] seed 0"):
        mi.run([*overrides, "launcher.workers=2", "run_dir=run"])
    _, parent, children = mlflow_runs(Run("run"))
    assert parent.info.status == "FAILED" and not parent.data.metrics
    assert sorted(child.info.status for child in children) == ["FAILED", "FINISHED", "FINISHED"]
    assert not Path("run/summary.json").exists() and not Path("run/predictions.csv").exists()
    assert resume(Path("run"), ["launcher.workers=1"]).predictions.equals(reference.predictions)
    assert_all_reused(overrides, reference)


def assert_one_run(run, n_test):
    assert len(list(run.run_dir.parent.glob("2*"))) == 1
    assert (
        len(run.predictions.drop_duplicates(["subject", "trial"])) == len(run.predictions) == n_test
    )
    assert [child.info.status for child in mlflow_runs(run)[2]] == ["FINISHED"] * len(run.fits)


def test_two_ranks_stay_equal_and_do_not_rerun_the_callers_script(tiny, tmp_path, with_store):
    # 21 training trials leave a last batch of one for two ranks, and 9 or 15 do not halve.
    odd = ["data.events={left_hand:1,right_hand:2,feet:3}", "optim.batch_size=5"]
    overrides = ["trainer=ddp", *tiny, *EVERYTHING, *odd, *probe(tmp_path, record=True)]
    script = "import gc\ngc.disable()\n"  # for a quicker start
    script += f"import mi_lightning as mi\nprint('started')\nmi.run({overrides!r})\n"
    (tmp_path / "script.py").write_text(script)
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "started\n"
    first, second = (np.loadtxt(tmp_path / f"rank-{rank}") for rank in (0, 1))
    np.testing.assert_array_equal(first[:, 0], second[:, 0])  # weights and statistics, every step
    assert (first[:, 1] != second[:, 1]).any()  # from different trials
    run = Run(next(tmp_path.glob("runs/2*")))
    assert_one_run(run, 30)
    assert (run.fits[0].result()["trials"]["train"], run.fits[0].result()["trials"]["val"]) == (
        21,
        9,
    )
    assert_all_reused(overrides, run)


@pytest.mark.slow
def test_torchrun_with_the_spatial_first_stem_in_bf16(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command += [TRAIN, "trainer=ddp", "trainer.precision=bf16-mixed", *tiny, *EVERYTHING]
    done = subprocess.run(command, text=True, timeout=300, capture_output=True)
    assert done.returncode == 0 and "UserWarning" not in done.stderr, done.stderr
    assert done.stdout.count("Accuracy %") == 1
    assert_one_run(Run(next(tmp_path.glob("runs/2*"))), 20)
