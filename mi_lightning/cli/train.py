"""This module is the `train` command, which trains and tests a config or a grid of configs."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.config.schema import Config

log = logging.getLogger(__name__)

ResumeDir = Annotated[
    Path | None,
    typer.Option(metavar="RUN_DIR", help="Finish the interrupted run or grid in this folder."),
]


def train(
    overrides: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="KEY=VALUE | FILE.yaml",
            help="Settings such as model=eegnet, and config files of your own.",
            show_default=False,
        ),
    ] = None,
    multirun: Annotated[
        bool,
        typer.Option(
            "-m",
            "--multirun",
            help="Make one run for each combination of listed values, as in model=eegnet,cltnet.",
        ),
    ] = False,
    resume: ResumeDir = None,
    config: Annotated[
        str | None, typer.Option(metavar="FILE.yaml", help="A config file of your own.")
    ] = None,
    show: Annotated[
        bool, typer.Option("--show", help="Print the complete config, and do not train.")
    ] = False,
) -> None:
    """Train and test a decoder on every fold.

    With no settings, the command trains EEGNet on simulated EEG.

    \b
      train model=cltnet data=bci2a protocol=cross_session 'seeds=[0,1,2]'
      train -m model=eegnet,cltnet,csp_lda
      train data=files data.path=my_recordings 'data.events={left:1,right:2}'

    `mi-lightning list` shows the choices. Add --show to see the keys that your choices have.
    """
    arguments = [config] if config else []
    arguments += overrides or []
    if resume:
        if multirun or show:
            raise UserError(
                "--resume cannot be combined with -m or --show. To finish a run or a whole grid, "
                "remove those options."
            )
        resume_and_show(resume, arguments)
        return
    from mi_lightning.config.compose import compose, compose_grid, refuse_sweep_section

    configs = compose_grid(arguments) if multirun else [compose(arguments)]
    for composed in configs:
        refuse_sweep_section(composed)  # Hyperparameter searches belong to the `sweep` command.
    if show:
        _print_configs(configs)
        return
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import start_grid
    from mi_lightning.experiment.launchers.torchrun import run_in_main_process
    from mi_lightning.experiment.run import start_run

    # Under torchrun, only the first process (rank 0) starts the training and prints.
    if multirun:
        run_in_main_process(lambda: show_grid(*start_grid(configs, "grid")))
    else:
        run_in_main_process(lambda: show_run(start_run(configs[0])))


def _print_configs(configs: list["Config"]) -> None:
    """Print the configs as YAML, and warn about any settings of a recipe that were lost.

    A recipe is a named set of settings, such as `experiment=imagery`. For example, adding
    `preprocess=live` to the command replaces that recipe's preprocessing.
    """
    from mi_lightning.config.compose import as_yaml

    for note in dict.fromkeys(note for config in configs for note in config.lost_settings_notes):
        log.warning(note)
    print("---\n".join(map(as_yaml, configs)), end="")


def resume_and_show(run_dir: Path, overrides: list[str]) -> None:
    """Finish an interrupted `train` or `sweep` command, and print its results.

    Args:
        run_dir: The folder of one run, or of a grid, which is several runs started together with
            `--multirun`.
        overrides: Changes to the few settings that may differ on a resume, such as the launcher.
    """
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import resume_grid
    from mi_lightning.experiment.launchers.torchrun import run_in_main_process
    from mi_lightning.experiment.resume import resume

    # Under torchrun, only the first process (rank 0) starts the training and prints.
    if (run_dir / "grid.json").exists():
        run_in_main_process(lambda: show_grid(*resume_grid(run_dir, overrides)))
    else:
        run_in_main_process(lambda: show_run(resume(run_dir, overrides)))
