"""What the launchers assume of CUDA, loky and Slurm. Nothing here trains."""

import os
import pickle
import sys
import time
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import psutil
import pytest
import torch

import mi_lightning as mi
from mi_lightning.config.compose import compose, compose_grid
from mi_lightning.errors import UserError
from mi_lightning.experiment import dispatch, launchers
from mi_lightning.experiment.grid import start_grid
from mi_lightning.experiment.launchers import slurm
from mi_lightning.experiment.launchers.local import InlineFirstLauncher, Worker, WorkerPool
from mi_lightning.experiment.launchers.task import Task
from mi_lightning.experiment.launchers.torchrun import run_in_main_process
from mi_lightning.experiment.plan import make_plan
from tests.probes import command, wait_for


@pytest.fixture
def environments(monkeypatch, tmp_path):
    """Those of the workers for ten fits, on a large machine with three GPUs."""
    for name in [name for name in os.environ if name.startswith(("CUDA_", "SLURM_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr("mi_lightning.experiment.launchers.cpu_count", lambda: 3)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**40))
    monkeypatch.setattr(launchers.memory, "_CONTAINER_LIMITS", ())

    def environments(overrides=""):
        launcher = launchers.make_launcher(compose(overrides.split()), tmp_path, 10, 0)
        pool = launcher.workers if isinstance(launcher, InlineFirstLauncher) else launcher
        return [worker._environment(0) for worker in pool.workers]

    return environments


@pytest.mark.parametrize(
    ("visible", "overrides", "expected"),
    [
        ("4,5,7", "", "4 5 7"),
        ("4,5,7", "launcher.workers=4 launcher.gpus=[0,2]", "4 7 4 7"),
        ("4, 5, 7", "launcher.gpus=2 trainer=ddp", "4,5"),
        ("4,5,7", "launcher.workers=2 trainer=ddp", "4,5 7,4"),
        ("4,5,7", "launcher.workers=2 trainer.accelerator=cpu", "-1 -1"),
        ("4,5,7", "launcher.workers=2 launcher.gpus=0", "-1 -1"),
        ("GPU-8f3a,GPU-01bc,GPU-77de", "launcher.gpus=[2,0]", "GPU-77de GPU-8f3a"),
        ("MIG-GPU-8f/1/0,MIG-GPU-8f/2/0", "launcher.gpus=[1] launcher.workers=1", "MIG-GPU-8f/2/0"),
        (None, "launcher.workers=5", "0 1 2 0 1"),
    ],
)
def test_workers_get_gpus_from_those_the_user_can_see(
    environments, monkeypatch, visible, overrides, expected
):
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    found = environments(overrides)
    assert [worker["CUDA_VISIBLE_DEVICES"] for worker in found] == expected.split()
    # Another order would change what the scheduler's numbers mean.
    assert found[0].get("CUDA_DEVICE_ORDER") == (None if visible else "PCI_BUS_ID")


@pytest.mark.parametrize(
    ("driver", "overrides", "expected"),
    [
        ("Default, 24000", "", ["0"] * 4),
        ("Default, 4500", "", ["0"] * 2),
        ("Exclusive_Process, 24000", "launcher.gpus=1", ["0"]),
        ("Default, 24000", "model=csp_lda", ["-1"] * 8),
    ],
)
def test_one_gpu_is_shared_as_far_as_it_allows(
    environments, monkeypatch, driver, overrides, expected
):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr("mi_lightning.experiment.launchers.cpu_count", lambda: 8)
    monkeypatch.setattr("subprocess.check_output", lambda *_, **__: f"0, GPU-8f3a, {driver}")
    assert [worker["CUDA_VISIBLE_DEVICES"] for worker in environments(overrides)] == expected


@pytest.mark.parametrize("names", [None, "GPU-a,GPU-b,GPU-c"])
def test_a_colleagues_full_gpu_costs_the_others_no_worker(environments, monkeypatch, caplog, names):
    if names:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", names)
    driver = "0, GPU-a1, Default, 90\n1, GPU-b1, Default, 24000\n2, GPU-c1, Default, 4500"
    monkeypatch.setattr("mi_lightning.experiment.launchers.cpu_count", lambda: 32)
    monkeypatch.setattr("subprocess.check_output", lambda *_, **__: driver)
    full, free, tight = (names or "0,1,2").split(",")
    found = [worker["CUDA_VISIBLE_DEVICES"] for worker in environments()]
    assert found == [free, tight, free, tight, free, free] and f"GPU {full} has too" in caplog.text


def test_a_gpu_that_torch_counts_but_cannot_use_is_found_before_any_fit(
    environments, monkeypatch, capsys
):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99")  # the real operation fails on any machine
    for name in ("train", "doctor"):
        status, _, err = command(capsys, name)
        assert status == 2 and "cannot compute on it" in err and "cu126" in err


def fake_gpus(monkeypatch, fails):
    """Workers whose task ends at once, out of memory wherever `fails(gpu, name)` says so."""
    given = []

    def submit(worker, task):
        given.append((worker.gpus[0], task.name))
        future = Future()
        error = RuntimeError("CUDA out of memory.") if fails(*given[-1]) else None
        future.set_exception(error) if error else future.set_result(None)
        return [future]

    monkeypatch.setattr(Worker, "submit", submit)
    with closing(WorkerPool(3, 1, 1, ["0", "1", "2"])) as workers:
        outcomes = workers.run([Task(str(number), "", ()) for number in range(27)])
        return sorted(task.name for task, error in outcomes if error), given


def test_a_failing_gpu_is_retired_and_its_fit_moves(monkeypatch):
    failed, given = fake_gpus(monkeypatch, lambda gpu, name: gpu == "1")
    assert not failed and [gpu for gpu, _ in given].count("1") == 1 and len(given) == 28


def test_a_fit_that_fails_anywhere_retires_no_gpu_for_good(monkeypatch):
    failed, given = fake_gpus(monkeypatch, lambda gpu, name: name == "1")
    assert failed == ["1"] and {gpu for gpu, _ in given[-6:]} == {"0", "1", "2"}
    assert len(fake_gpus(monkeypatch, lambda gpu, name: True)[0]) == 27


def test_a_login_node_with_no_gpu_accepts_a_job_for_one(tiny):
    job = "launcher=slurm launcher.gpus=1 trainer.accelerator=gpu trainer.deterministic=true"
    assert make_plan(compose([*tiny, *job.split()])).config.trainer.accelerator == "gpu"


def test_a_macs_gpu_takes_one_fit_and_no_ddp(environments, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert isinstance(
        launchers.make_launcher(compose([]), tmp_path, 10, 0), launchers.InlineLauncher
    )
    assert len(environments("model=csp_lda")) == len(environments("trainer.accelerator=cpu")) == 3
    with pytest.raises(UserError, match="DDP cannot use it"):
        environments("trainer=ddp")


@pytest.mark.parametrize(
    "job", [{"MEM_PER_NODE": "2048"}, {"MEM_PER_CPU": "512", "CPUS_ON_NODE": "4"}]
)
def test_workers_fit_in_the_memory_of_the_slurm_job_around_them(environments, monkeypatch, job):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert len(environments()) == 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("launcher.gpus=[3]", "the GPUs here are: 0, 1, 2"),
        ("launcher.gpus=0 trainer.accelerator=cuda", "selects none"),
        ("launcher.gpus=[1,1] trainer=ddp", "repeats a GPU"),
        ("launcher.gpus=1 trainer=ddp", "can use only 1"),
        ("launcher=slurm launcher.sbatch={job-name:mine}", "cannot set job-name"),
        ("launcher=slurm launcher.sbatch={ntasks_per_node:2}", "cannot set ntasks-per-node"),
    ],
)
def test_a_placement_that_cannot_work_is_refused(environments, overrides, message):
    with pytest.raises(UserError, match=message):
        launchers.check_launcher(compose(overrides.split()))


def test_no_gpus_on_a_mac_is_refused_since_its_gpu_would_still_be_used(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(UserError, match="mps or cpu"):
        launchers.check_launcher(compose(["launcher.gpus=0"]))
    launchers.check_launcher(compose(["launcher.gpus=0", "trainer.accelerator=cpu"]))


def set_variables(monkeypatch, text):
    for pair in text.split():
        monkeypatch.setenv(*pair.split("="))


@pytest.mark.parametrize(
    ("variables", "starter"),
    [
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0", "srun"),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=3 SLURM_PTY_PORT=1", "srun"),  # typed in srun's shell
        ("SLURM_STEP_NUM_TASKS=4 GROUP_WORLD_SIZE=1", "srun"),  # four separate torchruns
        ("OMPI_COMM_WORLD_SIZE=4 SLURM_STEP_NUM_TASKS=1", "mpirun"),
        ("PMI_SIZE=4", "mpirun"),
    ],
)
def test_copies_of_a_command_are_refused(tiny, monkeypatch, capsys, tmp_path, variables, starter):
    set_variables(monkeypatch, variables)
    with pytest.raises(UserError, match=f"{starter} started this command 4 times"):
        mi.run(tiny)
    for arguments in (["train", *tiny], ["sweep", "cltnet", *tiny], ["train", "--resume", "."]):
        status, _, err = command(capsys, *arguments)
        assert status == 2 and "python train.py launcher.workers=4" in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_NTASKS=4 SLURM_PROCID=0",  # a batch script
        "SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=1",
        "SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0 SLURM_PTY_PORT=1",  # srun --pty bash
        "SLURM_STEP_NUM_TASKS=4 GROUP_WORLD_SIZE=4",  # srun torchrun --nnodes=4
        "SLURM_STEP_NUM_TASKS=4 OMPI_COMM_WORLD_SIZE=1",
        "SLURM_STEP_NUM_TASKS=4 MI_LIGHTNING_RUN_PER_TASK=1",
    ],
)
def test_a_command_that_runs_once_is_let_through(monkeypatch, variables):
    set_variables(monkeypatch, variables)
    assert run_in_main_process(lambda: "ran") == "ran"


def test_a_worker_is_not_forked_and_is_kept_however_much_it_holds():
    def hold(n_bytes, seconds=0):
        sys.held = b"x" * n_bytes
        time.sleep(seconds)
        return os.getpid(), "torch" in sys.modules

    worker = Worker(1, 1, [])
    try:
        # loky looks once a second, and by default replaces a worker that has grown by 300 MB.
        tasks = [lambda: hold(0), lambda: hold(320_000_000, 1.1), lambda: hold(0)]
        ((_, has_torch),) = {worker.submit(task)[0].result(120) for task in tasks}
    finally:
        worker.stop()
    assert not has_torch  # a fork would have this process's


def test_an_error_that_cannot_be_unpickled_still_gets_home(monkeypatch):
    from urllib.error import ContentTooShortError

    def fail():
        raise ContentTooShortError("half a file", b"")

    monkeypatch.setitem(sys.modules, "mi_lightning.experiment.odd", SimpleNamespace(fail=fail))
    (error,) = pickle.loads(pickle.dumps(slurm.ArrayElement([Task("a", "odd:fail", ())])()))
    assert "ContentTooShortError" in str(error) and "half a file" in str(error)
    assert "in fail" in error.__notes__[0]  # its traceback


@pytest.fixture
def fake_slurm(tmp_path, monkeypatch):
    """Commands that record their arguments and environment, and print their `.out` file."""
    pytest.importorskip("submitit")
    for name in ("sbatch", "srun", "squeue", "scancel"):
        script = '#!/bin/sh\necho "$@" > "$0.args"\nenv > "$0.env"\ncat "$0.out"\n'
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
        (tmp_path / f"{name}.out").write_text("Submitted batch job 7\n" * (name == "sbatch"))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def array(*overrides, folder="run"):
        config = compose(["launcher=slurm", *overrides])
        return closing(launchers.make_launcher(config, tmp_path / folder, 1, 0))

    return array


def test_what_sbatch_is_given(fake_slurm, tmp_path, monkeypatch):
    kept = {"SLURM_CONF": "site.conf", "SBATCH_ACCOUNT": "lab"}
    outer = {"SLURM_JOB_ID": "3", "SLURM_MEM_PER_CPU": "9", "CUDA_VISIBLE_DEVICES": "5"}
    for name, value in (kept | outer).items():
        monkeypatch.setenv(name, value)
    resources = ["launcher.gpus=1", "launcher.mem_gb=1.5", "launcher.workers=2"]
    with fake_slurm(*resources, "launcher.sbatch={cpus-per-task:6,qos:long}") as array:
        array._submit([slurm.ArrayElement([])] * 3)
    lines = (tmp_path / "run/slurm/7_submission.sh").read_text().splitlines()
    flags = [line.removeprefix("#SBATCH --") for line in lines]
    assert {"gpus-per-node=1", "mem=1536M", "array=0-2%2", "qos=long", "requeue"} <= set(flags)
    assert [flag for flag in flags if flag.startswith("cpus")] == ["cpus-per-task=6"]
    seen = {line.split("=")[0] for line in (tmp_path / "sbatch.env").read_text().splitlines()}
    assert seen & (kept | outer).keys() == kept.keys()
    assert outer.items() <= os.environ.items()


def test_jobs_are_looked_for_wherever_they_were_sent(fake_slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    with fake_slurm("launcher.sbatch={clusters:far}") as array:
        (tmp_path / "squeue.out").write_text(f"CLUSTER: far\n{array.name}\n")
        assert not array._is_queue_empty()
        (tmp_path / "squeue.out").write_text("CLUSTER: far\n")
        assert array._is_queue_empty()
    assert {"--all", "--clusters=far"} <= set((tmp_path / "squeue.args").read_text().split())
    assert "--clusters=far" in (tmp_path / "scancel.args").read_text()
    assert "SQUEUE_" not in (tmp_path / "squeue.env").read_text()


def test_a_folder_that_slurm_would_read_as_a_pattern_is_refused(fake_slurm):
    with pytest.raises(UserError, match="as a pattern"):
        fake_slurm(folder="80%accuracy")


@pytest.mark.parametrize(("seconds", "n_inline"), [(0.4, 50), (2, 3), (60, 1)])
def test_only_slow_classical_fits_get_workers(monkeypatch, tmp_path, seconds, n_inline):
    monkeypatch.setattr(launchers, "cpu_count", lambda: 2)
    launcher = launchers.make_launcher(compose(["model=csp_lda"]), tmp_path, 50, 0)
    inline = []
    monkeypatch.setattr("time.thread_time", lambda: seconds * len(inline))
    monkeypatch.setattr(launcher.workers, "run", lambda tasks: [(task, None) for task in tasks])
    tasks = [partial(inline.append, number) for number in range(50)]
    assert [task for task, _ in launcher.run(tasks)] == tasks and len(inline) == n_inline


def test_the_first_worker_starts_before_the_data_is_read_and_is_kept(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr(Worker, "submit", lambda self, task: calls.append(task))
    monkeypatch.setattr(Worker, "stop", lambda self: calls.append("stop"))
    config = compose(["launcher.workers=2", "data.seed=271828"])  # these trials are not cached
    with launchers.start_worker_early(config) as first:
        assert launchers.make_launcher(config, tmp_path, 4, 0, first).workers[0] is first
        (imports,) = calls
    imports()
    assert calls[1:] == ["stop"] and "mi_lightning.training.trainer" in sys.modules
    for overrides in ("model=csp_lda", "launcher.workers=1", "trainer=ddp"):
        with launchers.start_worker_early(compose([overrides])) as first:
            assert first is None


def test_workers_get_their_next_tasks_while_the_caller_is_busy(monkeypatch):
    submitted = []

    def submit(worker, task):
        submitted.append(task)
        future = Future()
        future.set_result(None)
        return [future]

    monkeypatch.setattr(Worker, "submit", submit)
    with closing(WorkerPool(1, 1, 1, [])) as workers:
        outcomes = workers.run(range(5))
        next(outcomes)
        wait_for(lambda: len(submitted) == 5, seconds=20)  # nobody asks for the second outcome
        assert [task for task, _ in outcomes] == [1, 2, 3, 4]


def test_a_grid_s_runs_share_one_launcher_and_one_progress_display(tiny, unreported, monkeypatch):
    made, displays, watching = [], [], dispatch.show_progress
    monkeypatch.setattr(
        launchers, "make_launcher", lambda *_: made.append(1) or launchers.InlineLauncher()
    )
    monkeypatch.setattr(dispatch, "show_progress", lambda *a: displays.append(a[0]) or watching(*a))
    start_grid(compose_grid([*tiny, "model=eegnet,csp_lda", "seeds=0,1"]), "grid")
    (measure,) = displays
    assert made == [1] and measure() == (1, "8 of 8 fits done, 4 of 4 runs")
