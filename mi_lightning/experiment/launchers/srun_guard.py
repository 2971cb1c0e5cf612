"""Refuses to run if a cluster tool (srun or mpirun) has started several copies of the command.

A plain Lightning script would turn the copies into DDP ranks. Here each copy would do the whole run
by itself.
"""

import os

from mi_lightning.errors import UserError

_ALLOW_COPIES = "MI_LIGHTNING_RUN_PER_TASK"
# Each pair of variables gives the number of copies and the index of this copy. MPI comes first,
# because its daemons may run as a Slurm step. SLURM_NTASKS is not used, because a batch script has
# it too and runs only once.
_RANK_VARIABLE_BY_SIZE = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def refuse_copies() -> None:
    """Raise a UserError if srun or mpirun has started several copies of this command."""
    size_variable = next((name for name in _RANK_VARIABLE_BY_SIZE if os.environ.get(name)), None)
    if size_variable is None or os.environ.get(_ALLOW_COPIES) == "1":
        return
    count = int(os.environ[size_variable])
    # If each copy was started through torchrun, the copies are the nodes of one training run.
    if count <= int(os.environ.get("GROUP_WORLD_SIZE", 1)):
        return
    # Under `srun --pty bash` only the first task has the terminal, so what is typed runs once.
    is_first_copy = os.environ.get(_RANK_VARIABLE_BY_SIZE[size_variable]) == "0"
    if "SLURM_PTY_PORT" in os.environ and is_first_copy:
        return
    by_srun = os.environ.get("SLURM_STEP_NUM_TASKS") == str(count)
    once = f"srun --nodes=1 --ntasks=1 --cpus-per-task={count} " if by_srun else ""
    raise UserError(
        f"{'srun' if by_srun else 'mpirun'} started this command {count} times, and each would do "
        "all the work. Start it once. To train folds in parallel:\n"
        f"  {once}python train.py launcher.workers={count} ...\n"
        "To train one network on several devices:\n"
        f"  {once}python train.py trainer=ddp trainer.devices={count} ...\n"
        "For several nodes, use launcher=slurm or torchrun (see docs/scaling.md). If you gave each "
        f"copy of the command its own settings, set {_ALLOW_COPIES}=1."
    )
