"""Refuses a command that srun or mpirun has started several times. Lightning would make ranks of
the copies; here each would do the whole job."""

import os

from mi_lightning.errors import UserError

_CONSENT = "MI_LIGHTNING_RUN_PER_TASK"
# How many copies there are, and which this is. MPI comes first, since its daemons may be a step
# of Slurm's. SLURM_NTASKS would not do: a batch script has it too, and runs once.
_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def refuse_copies() -> None:
    size = next((name for name in _VARIABLES if os.environ.get(name)), None)
    if size is None or os.environ.get(_CONSENT) == "1":
        return
    count = int(os.environ[size])
    # A torchrun in each task joins the tasks into one run, as its nodes.
    if count <= int(os.environ.get("GROUP_WORLD_SIZE", 1)):
        return
    # Under `srun --pty bash` only the first task has the terminal, so what is typed runs once.
    if "SLURM_PTY_PORT" in os.environ and os.environ.get(_VARIABLES[size]) == "0":
        return
    by_srun = os.environ.get("SLURM_STEP_NUM_TASKS") == str(count)
    once = f"srun --nodes=1 --ntasks=1 --cpus-per-task={count} " if by_srun else ""
    raise UserError(
        f"{'srun' if by_srun else 'mpirun'} started this command {count} times, and each would do "
        "the whole job. Start it once. For folds side by side:\n"
        f"  {once}python train.py launcher.workers={count} ...\n"
        "For one fit on several devices:\n"
        f"  {once}python train.py trainer=ddp trainer.devices={count} ...\n"
        "For several nodes, use launcher=slurm or torchrun (see docs/scaling.md). If each task has "
        f"settings of its own, set {_CONSENT}=1."
    )
