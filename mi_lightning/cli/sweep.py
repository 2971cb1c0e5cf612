import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.cli.train import Resume, finish
from mi_lightning.config.presets import sweep_file
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.config.schema import Config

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
    multirun: Annotated[
        bool,
        typer.Option("-m", "--multirun", help="One search for each combination of a,b values."),
    ] = False,
    resume: Resume = None,
) -> None:
    """Search for settings on validation trials and test the winner, or run an ablation table.

    \b
      sweep cltnet data=bci2b sweep.n_trials=20
      sweep -m learning_rate model=eegnet,cltnet data=bci2a,bci2b
    """
    files = [str(sweep_file(a)) for a in arguments or [] if "=" not in a]
    overrides = [a for a in arguments or [] if "=" in a]
    if resume:
        if multirun:
            raise UserError("--resume does not go with -m. It finishes a whole grid by itself.")
        return finish(resume, overrides)
    if not files:
        raise UserError("Name a sweep file, as in: mi-lightning sweep sweeps/cltnet.yaml")
    from mi_lightning.config.compose import compose, compose_grid

    configs = compose_grid([*files, *overrides]) if multirun else [compose([*files, *overrides])]
    if not all(config.sweep for config in configs):
        raise UserError(f"{files[0]} has no 'sweep' section. To run it as it is, use `train`.")
    configs = [_without_pinned_keys(config, overrides) for config in configs]
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import ablation_rows, start_grid
    from mi_lightning.experiment.launchers.torchrun import run_once_for_all_ranks
    from mi_lightning.experiment.run import start

    first, stem = configs[0], Path(files[0]).stem
    if first.sweep and first.sweep.rows:
        rows = [row for config in configs for row in ablation_rows(config, with_name=multirun)]
        run_once_for_all_ranks(
            lambda: show_grid(*start_grid(rows, stem if multirun else first.name or stem))
        )
    elif multirun:
        run_once_for_all_ranks(lambda: show_grid(*start_grid(configs, stem)))
    else:
        named = first.model_copy(update={"name": first.name or f"{stem} sweep"})
        run_once_for_all_ranks(lambda: show_run(start(named)))


def _without_pinned_keys(config: "Config", overrides: list[str]) -> "Config":
    """A key that is set on the command line is left out of the search."""
    from mi_lightning.config.compose import with_settings

    assert config.sweep
    typed = [text.partition("=")[0].lstrip("+").strip() for text in overrides]
    pinned = [key for key in typed if key in config.sweep.space]
    if not pinned:
        return config
    log.warning(f"Not searched, since you have set it: {', '.join(pinned)}.")
    space = {key: values for key, values in config.sweep.space.items() if key not in pinned}
    revised = with_settings(config, {"sweep.space": space})
    revised.recipe_notes.extend(config.recipe_notes)
    return revised
