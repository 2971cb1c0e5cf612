"""Refuses to run if a cluster tool (srun or mpirun) has started several copies of the command.

A plain Lightning script would turn the copies into DDP ranks. Here each copy would do the whole run
by itself.
"""

import os
from typing import NamedTuple

from mi_lightning.errors import UserError

_ALLOW_COPIES = "MI_LIGHTNING_RUN_PER_TASK"


class _CopyVariables(NamedTuple):
    """The names of the environment variables in which a cluster tool describes the copies."""

    n_copies: str
    index_of_this_copy: str


# MPI comes first, because its daemons may run as a Slurm step. SLURM_NTASKS is not used, because a
# batch script has it too and runs only once.
_VARIABLES_OF_EACH_TOOL = (
    _CopyVariables("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    _CopyVariables("PMI_SIZE", "PMI_RANK"),
    _CopyVariables("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def refuse_copies() -> None:
    """Raise a UserError if srun or mpirun has started several copies of this command."""
    # These tools put the number of copies, and each copy's index, into environment variables.
    found = [names for names in _VARIABLES_OF_EACH_TOOL if os.environ.get(names.n_copies)]
    if not found or os.environ.get(_ALLOW_COPIES) == "1":
        return
    variables = found[0]
    n_copies = int(os.environ[variables.n_copies])
    # With torchrun, one copy on each machine is correct, because the machines train together.
    n_torchrun_machines = int(os.environ.get("GROUP_WORLD_SIZE", 1))
    if n_copies <= n_torchrun_machines:
        return
    # In an interactive Slurm shell, a typed command runs only once, as the first copy.
    is_interactive_shell = "SLURM_PTY_PORT" in os.environ
    is_first_copy = os.environ.get(variables.index_of_this_copy) == "0"
    if is_interactive_shell and is_first_copy:
        return
    by_srun = os.environ.get("SLURM_STEP_NUM_TASKS") == str(n_copies)
    srun_prefix = f"srun --nodes=1 --ntasks=1 --cpus-per-task={n_copies} " if by_srun else ""
    raise UserError(
        f"{'srun' if by_srun else 'mpirun'} started this command {n_copies} times, and each would "
        "do all the work. Start it once. To train folds in parallel:\n"
        f"  {srun_prefix}python train.py launcher.workers={n_copies} ...\n"
        "To train one network on several devices:\n"
        f"  {srun_prefix}python train.py trainer=ddp trainer.devices={n_copies} ...\n"
        "For several nodes, use launcher=slurm or torchrun (see docs/scaling.md). If you gave each "
        f"copy of the command its own settings, set {_ALLOW_COPIES}=1."
    )
