"""This module is the `sweep` command, which runs a hyperparameter search or an ablation study."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.cli.train import ResumeDir, resume_and_show
from mi_lightning.config.presets import sweep_file
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.config.schema import Config

log = logging.getLogger(__name__)


def sweep(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SWEEP | KEY=VALUE",
            help="Your own sweep file, or the name of a built-in sweep. The command `mi-lightning "
            "list sweeps` shows those names. Settings such as data=bci2b may follow.",
            show_default=False,
        ),
    ] = None,
    multirun: Annotated[
        bool,
        typer.Option(
            "-m",
            "--multirun",
            help="Run a separate search for each combination of the settings that you list with "
            "commas. For example, model=eegnet,cltnet data=bci2a,bci2b gives four searches.",
        ),
    ] = False,
    resume: ResumeDir = None,
) -> None:
    """Search for good settings, or run an ablation table.

    A search scores settings on validation trials, and then tests only the winner. If you set a
    searched key on the command line, it keeps your value and is not searched. An ablation table
    trains and tests each of its rows of settings, and chooses nothing.

    \b
      sweep cltnet data=bci2b sweep.n_trials=20
      sweep -m learning_rate model=eegnet,cltnet data=bci2a,bci2b
    """
    files = [str(sweep_file(text)) for text in arguments or [] if "=" not in text]
    overrides = [text for text in arguments or [] if "=" in text]
    if resume:
        if multirun:
            raise UserError(
                "--resume cannot be combined with -m. Remove -m: --resume alone finishes every "
                "run that the original command started."
            )
        resume_and_show(resume, overrides)
        return
    if not files:
        raise UserError("Give a sweep file, as in: mi-lightning sweep sweeps/cltnet.yaml")
    from mi_lightning.config.compose import compose, compose_grid

    configs = compose_grid([*files, *overrides]) if multirun else [compose([*files, *overrides])]
    if not all(config.sweep for config in configs):
        raise UserError(
            f"{files[0]} has no 'sweep' section, so there is nothing to search. To train once "
            "with its settings, use `mi-lightning train`."
        )
    configs = [_exclude_overridden_keys(config, overrides) for config in configs]
    _run_and_show(configs, Path(files[0]).stem, multirun)


def _run_and_show(configs: list["Config"], sweep_name: str, multirun: bool) -> None:
    """Run a sweep, which is a hyperparameter search or an ablation table, and print the results.

    A search tries many settings, and tests only the best. An ablation table lists settings in
    `sweep.rows`, and each row is trained and tested.

    Args:
        configs: Configs with a `sweep` section. There is only one unless `multirun` is true.
        sweep_name: The sweep file's name without its suffix. The run's default name contains it.
        multirun: Whether the user asked for several sweeps with `-m`, as in `-m model=eegnet,svm`.
    """
    from mi_lightning.cli.results import show_grid, show_run
    from mi_lightning.experiment.grid import ablation_rows, start_grid
    from mi_lightning.experiment.launchers.torchrun import run_in_main_process
    from mi_lightning.experiment.run import start_run

    # A grid is a set of several training runs. Under torchrun, only the first process (rank 0)
    # starts the runs and prints.
    first = configs[0]
    is_ablation_table = first.sweep and first.sweep.rows
    if is_ablation_table:
        rows = [row for config in configs for row in ablation_rows(config, with_name=multirun)]
        grid_name = first.name if first.name and not multirun else sweep_name
        run_in_main_process(lambda: show_grid(*start_grid(rows, grid_name)))
    elif multirun:
        run_in_main_process(lambda: show_grid(*start_grid(configs, sweep_name)))
    else:
        named = first.model_copy(update={"name": first.name or f"{sweep_name} sweep"})
        run_in_main_process(lambda: show_run(start_run(named)))


def _exclude_overridden_keys(config: "Config", overrides: list[str]) -> "Config":
    """Return `config` with the keys that are set in `overrides` removed from `sweep.space`.

    For example, after `optim.lr=0.01` on the command line, the learning rate is not searched.
    """
    from mi_lightning.config.compose import with_settings

    assert config.sweep
    overridden_keys = [text.partition("=")[0].lstrip("+").strip() for text in overrides]
    excluded = [key for key in overridden_keys if key in config.sweep.space]
    if not excluded:
        return config
    log.warning(
        f"These keys are not searched, because you have set them: {', '.join(excluded)}. To "
        "search a key, remove it from the command line."
    )
    space = {key: values for key, values in config.sweep.space.items() if key not in excluded}
    revised = with_settings(config, {"sweep.space": space})
    revised.lost_settings_notes.extend(config.lost_settings_notes)
    return revised
