import errno
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import mi_lightning as mi
from mi_lightning.errors import RunError
from mi_lightning.experiment.resume import resume
from mi_lightning.runs.folder import Run
from tests.probes import command, mlflow_runs, probe, wait_for

TRAIN = Path(__file__).parents[2] / "train.py"
# State that a resume could lose: optimiser, centres, the critic, the schedule, the best epoch.
STATEFUL = [
    "trainer.max_epochs=6", "data.n_sessions=3", "objective=[center,mixup,domain]",
    "protocol.val_fraction=0.3", "optim.schedule=plateau", "optim.period=1",
]  # fmt: skip


def assert_whole(run, reference):
    assert run.predictions.equals(reference.predictions)
    client, parent, children = mlflow_runs(run)
    assert [r.info.status for r in [parent, *children]] == ["FINISHED"] * (1 + len(run.fits))
    steps = [
        point.step for point in client.get_metric_history(children[0].info.run_id, "train/loss")
    ]
    assert steps == list(range(1, run.config.trainer.max_epochs + 1))


@pytest.mark.slow
def test_killed_workers_resume_to_the_predictions_of_one_unbroken_process(tiny, tmp_path):
    overrides = [*tiny, *STATEFUL, *probe(tmp_path, after=7)]
    reference = mi.run(overrides)
    (tmp_path / "pause").touch()
    process = subprocess.Popen(
        [sys.executable, TRAIN, *overrides, "run_dir=run", "launcher.workers=2"]
    )
    try:
        wait_for(lambda: len(list(tmp_path.glob("paused-*"))) == 2)
        workers = [psutil.Process(int(path.name[7:])) for path in tmp_path.glob("paused-*")]
        with pytest.raises(mi.UserError, match="Another process"):
            resume(Path("run"))
    finally:
        process.kill()
        process.wait()
    wait_for(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    assert len(list(tmp_path.glob("run/folds/*/*/checkpoint.pt"))) == 2
    (tmp_path / "pause").unlink()
    assert_whole(resume(Path("run"), ["launcher.workers=1"]), reference)


@pytest.mark.parametrize("options", [STATEFUL, ["trainer.max_epochs=6", "optim.average=0.9"]])
def test_ctrl_c_marks_the_run_and_it_resumes(tiny, tmp_path, monkeypatch, options):
    monkeypatch.setattr("mi_lightning.training.fit_callback.CHECKPOINT_SHARE", 1e9)
    overrides = [*tiny, *options, *probe(tmp_path, after=7)]
    reference = mi.run(overrides)
    (tmp_path / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        mi.run([*overrides, "run_dir=run"])
    _, parent, children = mlflow_runs(Run("run"))
    assert [r.info.status for r in [parent, *children]] == ["KILLED"] * 2
    before = Run("run").fits[0].histories()[""]
    run = resume(Path("run"))
    assert run.fits[0].histories()[""][:3] == before  # their times too: they were not run again
    assert_whole(run, reference)


def test_a_full_disk_loses_no_finished_fit(tiny, monkeypatch):
    reference, sync = mi.run(tiny), os.fsync

    def full_after_one_fit(descriptor):
        if list(Path().glob("run/folds/*/*/result.json")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_one_fit)
        with pytest.raises(RunError, match="1 of 2 fits failed: subject-2"):
            mi.run([*tiny, "run_dir=run"])
    assert not Path("run/summary.json").exists() and not list(Path("run").rglob("*.draft"))
    finished = Run("run").fits[0].decoder_path.stat().st_mtime_ns
    run = resume(Path("run"))
    assert run.fits[0].decoder_path.stat().st_mtime_ns == finished
    assert_whole(run, reference)


def test_more_epochs_are_the_only_change_allowed(tiny, monkeypatch):
    constant = [*tiny, "optim.schedule=constant"]
    run = mi.run(constant)
    with pytest.raises(mi.UserError, match=r"optim\.batch_size from 8 to 9"):
        resume(run.run_dir, ["optim.batch_size=9"])
    run = resume(run.run_dir, ["trainer.max_epochs=4"])
    assert_whole(run, mi.run([*constant, "trainer.max_epochs=4"]))
    assert mlflow_runs(run)[1].data.tags["resumed.trainer.max_epochs"] == "4"
    config = run.run_dir / "config.yaml"
    config.write_text(config.read_text().replace("kernel: 64", "kernel: 32"))
    with pytest.raises(mi.UserError, match=r"model\.kernel from 64 to 32"):
        resume(run.run_dir)


def test_changed_data_is_refused(tiny, tracking_uri):
    import numpy as np
    from scipy.io import savemat

    def write(name, seed):
        x = 10 * np.random.default_rng(seed).standard_normal((250, 3, 12))
        savemat(name, {"data": x, "label": np.arange(12) % 2 + 1})

    write("B01T.mat", 0)
    write("B01E.mat", 1)
    run = mi.run(["data=bci2b_mat", "data.path=.", "model=csp_lda", f"tracking.uri={tracking_uri}"])
    write("B01E.mat", 2)
    with pytest.raises(mi.UserError, match="data has changed: its samples or labels differ"):
        resume(run.run_dir)


def test_a_fit_whose_saved_progress_is_damaged_starts_again_with_a_note(tiny, unreported):
    run = mi.run([*tiny, "pretrain=pooled", "pretrain.epochs=2"])
    expected = run.predictions
    for name in ("result.json", "fit.json"):
        (run.fits[1].path / name).unlink()
    damaged = [run.fits[1].path / "checkpoint.pt", *run.run_dir.glob("fits/*/decoder.pt")]
    for file in damaged:
        file.write_bytes(file.read_bytes()[:1000])
    resumed = resume(run.run_dir)
    assert resumed.predictions.equals(expected)
    assert sum("was damaged" in note for note in resumed.summary["notes"]) == len(damaged) == 2


def test_a_grid_of_classical_models_resumes_without_a_note_on_the_trainer(tiny, unreported, capsys):
    data = [override for override in tiny if override.startswith("data.")]
    grid = ["-m", "model=csp_lda,tangent_space", *data, "run_dir=grid"]
    assert command(capsys, "train", *grid)[0] == 0
    status, out, err = command(capsys, "train", "--resume", "grid")
    assert status == 0 and "trainer" not in out + err
