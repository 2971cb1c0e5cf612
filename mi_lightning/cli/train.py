import logging
from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.errors import UserError

log = logging.getLogger(__name__)

Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE | FILE.yaml]...",
        help="Overrides, and config files of your own.",
        show_default=False,
    ),
]
Resume = Annotated[Path | None, typer.Option(metavar="RUN_DIR", help="Finish an interrupted run.")]


def train(
    overrides: Overrides = None,
    multirun: Annotated[
        bool, typer.Option("-m", "--multirun", help="Run every combination of a,b values.")
    ] = False,
    resume: Resume = None,
    config: Annotated[
        str | None, typer.Option(metavar="FILE.yaml", help="A config file of your own.")
    ] = None,
    show: Annotated[
        bool, typer.Option("--show", help="Print the resolved config, and stop.")
    ] = False,
) -> None:
    """Train and test a decoder on every fold.

    \b
      train model=cltnet data=bci2a protocol=cross_session 'seeds=[0,1,2]'
      train -m model=eegnet,cltnet,csp_lda
      train data=files data.path=my_recordings 'data.events={left:1,right:2}'

    `mi-lightning list` shows the choices, and --show their keys.
    """
    arguments = [*filter(None, [config]), *(overrides or [])]
    if resume:
        if multirun or show:
            raise UserError("--resume goes with neither -m nor --show.")
        return finish(resume, arguments)
    from mi_lightning.config.compose import as_yaml, compose, compose_grid, refuse_sweep

    configs = compose_grid(arguments) if multirun else [compose(arguments)]
    configs = [refuse_sweep(config) for config in configs]
    if show:
        for note in dict.fromkeys(note for config in configs for note in config.recipe_notes):
            log.warning(note)
        return print("---\n".join(map(as_yaml, configs)), end="")
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import start_grid
    from mi_lightning.experiment.launchers.torchrun import run_once_for_all_ranks
    from mi_lightning.experiment.run import start

    run_once_for_all_ranks(
        lambda: show_grid(*start_grid(configs, "grid")) if multirun else show_run(start(configs[0]))
    )


def finish(run_dir: Path, overrides: list[str]) -> None:
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import resume_grid
    from mi_lightning.experiment.launchers.torchrun import run_once_for_all_ranks
    from mi_lightning.experiment.resume import resume

    if (run_dir / "grid.json").exists():
        run_once_for_all_ranks(lambda: show_grid(*resume_grid(run_dir, overrides)))
    else:
        run_once_for_all_ranks(lambda: show_run(resume(run_dir, overrides)))
