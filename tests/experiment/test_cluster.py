"""Against a real Slurm and a real PostgreSQL, which `.ci/services` starts."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from uuid import uuid4

import pandas as pd
import pytest
import sqlalchemy

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.launchers import make_launcher
from mi_lightning.experiment.run import start_run
from mi_lightning.runs import store
from tests.probes import assert_all_reused, mlflow_runs, probe, wait_for
from tests.users_classes import ALL, write_my_py

needs_slurm = pytest.mark.skipif(
    not os.environ.get("MI_TEST_SLURM"), reason="set MI_TEST_SLURM=1 to submit jobs to Slurm"
)


@pytest.fixture
def new_database():
    url = os.environ.get("MI_TEST_POSTGRES") or pytest.skip(
        "set MI_TEST_POSTGRES to a server's URL"
    )

    def create():
        name = f"test_{uuid4().hex}"
        engine = sqlalchemy.create_engine(store.database_url(url), isolation_level="AUTOCOMMIT")
        with engine.connect() as connection:
            connection.execute(sqlalchemy.text(f"CREATE DATABASE {name}"))
        return f"{url.rpartition('/')[0]}/{name}"

    return create


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
@pytest.mark.slow
def test_four_processes_start_on_new_stores_at_once(request, tmp_path, kind):
    uris = [f"sqlite:///{tmp_path}/{name}.db" for name in ("mlflow", "optuna")]
    if kind == "postgresql":
        uris = [request.getfixturevalue("new_database")() for _ in uris]
    script = f"""
import gc, sys
gc.disable()
from mi_lightning.runs import store
from mi_lightning.experiment.search.study import open_storage, storage_uri
store.quiet_mlflow()
import mlflow.store.tracking.sqlalchemy_store
print(flush=True)
sys.stdin.read()
open_storage(storage_uri({uris[1]!r}, None))
print(store.experiment_id(store.connect(store.tracking_uri({uris[0]!r})), "shared"))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(4)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    assert [(process.stdout.read().strip(), process.wait()) for process in processes] == [
        (b"1", 0)
    ] * 4


@contextmanager
def pre_empting(folder):
    """Once two jobs of the run in `folder`/run have paused, Slurm requeues one."""

    def pre_empt():
        try:
            wait_for(lambda: len(list(folder.glob("paused-*"))) == 2)
            name = (folder / "run/slurm/job-name").read_text()
            queue = ["squeue", "--noheader", f"--name={name}", "--format=%i"]
            job = subprocess.check_output(queue, text=True).split()[0]
            subprocess.run(["scancel", "--signal=USR2", job], check=True)  # Slurm's warning
            wait_for(lambda: subprocess.check_output([*queue, "--states=PENDING"]))
            # A requeued job is held back for two minutes, unless told otherwise. In the very
            # second that its credential was revoked, it would be killed.
            time.sleep(1.5)
            subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now"], check=True)
        finally:
            (folder / "pause").unlink()

    (folder / "pause").touch()
    with ThreadPoolExecutor() as pool:
        pre_emption = pool.submit(pre_empt)
        yield
    pre_emption.result()
    assert any("Requeued job" in log.read_text() for log in folder.glob("run/slurm/*.out"))


@needs_slurm
def test_a_pre_empted_job_of_own_classes_is_requeued_and_changes_no_result(
    tiny, tmp_path, monkeypatch, with_store
):
    write_my_py()
    monkeypatch.setattr(sys, "path", [*sys.path])
    overrides = [*tiny, *ALL.split(), "trainer.max_epochs=4", *probe(tmp_path, after=3)]
    overrides = [text for text in overrides if text != "model=my.Net"]
    reference = mi.run(overrides)
    shutil.rmtree(with_store)
    with pre_empting(tmp_path):
        run = mi.run([*overrides, "launcher=slurm", "run_dir=run"])
    again = assert_all_reused([*overrides, "launcher=slurm"], reference)
    assert not (again.run_dir / "slurm").exists()  # nothing was submitted
    del sys.modules["my"]
    assert run.predictions.equals(reference.predictions) and len(mlflow_runs(run)[2]) == 2


@needs_slurm
def test_a_pre_empted_search_with_both_stores_on_postgresql(tiny, tmp_path, new_database):
    search = ["sweep.space={optim.lr:[0.1,0.01,0.001]}", "sweep.sampler=grid", "data.subjects=1"]
    search += ["optim.batch_size=64", *probe(tmp_path, after=1, record=True)]  # a step an epoch
    stores = [f"tracking.uri={new_database()}", f"sweep.storage={new_database()}"]
    slurm = ["launcher=slurm", "launcher.max_array_size=2", "run_dir=run"]
    with pre_empting(tmp_path):
        run = start_run(compose([*tiny, *stores, *search, *slurm]))
    table = pd.read_csv(run.run_dir / "trials.csv")
    assert table["state"].tolist() == ["COMPLETE"] * 3
    assert table["params_optim.lr"].tolist() == [0.1, 0.01, 0.001]
    # Two steps for each trial and for the winner, and again the one that was cut short.
    assert len((tmp_path / "rank-0").read_text().splitlines()) == 9
    assert (
        sorted(child.data.tags["kind"] for child in mlflow_runs(run)[2]) == ["fit"] + ["trial"] * 3
    )


@needs_slurm
def test_srun_may_not_start_copies_but_a_job_of_several_tasks_may_run_it_once(tiny, tmp_path):
    train = [sys.executable, Path(__file__).parents[2] / "train.py", *tiny]
    done = subprocess.run(["srun", "--ntasks=2", *train], capture_output=True, text=True)
    assert done.returncode == 2 and "srun started this command 2 times" in done.stderr
    assert not (tmp_path / "runs").exists()

    script = (
        "from mi_lightning.experiment.launchers.torchrun import run_in_main_process\n"
        "run_in_main_process(lambda: print(1))"
    )
    once = shlex.join([sys.executable, "-c", script])
    job = ["sbatch", "--ntasks=2", "--output=out", f"--wrap={once}; srun -n1 {once}; touch ended"]
    subprocess.run(job, check=True)
    wait_for((tmp_path / "ended").exists)
    assert (tmp_path / "out").read_text() == "1\n1\n"


@needs_slurm
def test_a_job_that_slurm_refuses_is_the_users_mistake(tiny):
    with pytest.raises(mi.UserError, match=r"(?is)Slurm refused.*partition"):
        mi.run([*tiny, "launcher=slurm", "launcher.partition=nowhere"])


@needs_slurm
def test_a_job_inherits_nothing_from_the_job_that_submits_it(tmp_path, monkeypatch):
    outer = {"JOB_ID": 900, "ARRAY_JOB_ID": 899, "ARRAY_TASK_ID": 1, "NTASKS": 4}
    for name, value in (outer | {"MEM_PER_CPU": 1, "MEM_PER_NODE": 1}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    task = partial(subprocess.check_call, ["sh", "-c", 'test "$SRUN_CPUS_PER_TASK" = 2'])
    config = compose(["launcher=slurm", "launcher.threads=2"])
    with closing(make_launcher(config, tmp_path / "my runs é", 1, 0)) as launcher:
        assert list(launcher.run([task])) == [(task, None)]
