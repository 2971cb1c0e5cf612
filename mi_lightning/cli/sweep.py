import logging
from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.train import Resume, finish
from mi_lightning.config.presets import sweep_file
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)


def sweep(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SWEEP.yaml [KEY=VALUE]...",
            help="Your own file, or one from `list sweeps`.",
            show_default=False,
        ),
    ] = None,
    resume: Resume = None,
) -> None:
    """Search for settings on validation trials and test the winner, or run an ablation table."""
    files = [str(sweep_file(a)) for a in arguments or [] if "=" not in a]
    overrides = [a for a in arguments or [] if "=" in a]
    if resume:
        return finish(resume, overrides)
    if not files:
        raise UserError("Name a sweep file, as in: mi-lightning sweep sweeps/cltnet.yaml")
    from mi_lightning.config.compose import compose, revise
    from mi_lightning.config.overrides import parse

    config = compose([*files, *overrides])
    if not config.sweep:
        raise UserError(f"{files[0]} has no 'sweep' section. To run it as it is, use `train`.")
    if pinned := [key for key in parse(overrides) if key in config.sweep.space]:
        log.warning(f"Not searched, since you have set it: {', '.join(pinned)}.")
        space = {key: values for key, values in config.sweep.space.items() if key not in pinned}
        recipe_notes, config = config.recipe_notes, revise(config, {"sweep.space": space})
        config.recipe_notes.extend(recipe_notes)
    assert config.sweep
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import ablation_rows, start_grid
    from mi_lightning.experiment.launchers.torchrun import lead
    from mi_lightning.experiment.run import start

    name = config.name or Path(files[0]).stem
    if config.sweep.rows:
        for note in config.recipe_notes:
            log.warning(note)
        lead(lambda: show_grid(*start_grid(ablation_rows(config), name)))
    else:
        named = config.model_copy(update={"name": config.name or f"{name} sweep"})
        lead(lambda: show_run(start(named)))
