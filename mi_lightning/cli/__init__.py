"""This package is the `mi-lightning` command, with one module for each subcommand.

A subcommand imports what it needs only when it runs, so that help and mistakes are answered at
once. Its function's docstring is its `--help` text.
"""

import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from mi_lightning import __version__
from mi_lightning.cli.audit import audit
from mi_lightning.cli.bundle import bundle
from mi_lightning.cli.choices import list_choices
from mi_lightning.cli.compare import compare
from mi_lightning.cli.doctor import doctor
from mi_lightning.cli.explain import explain
from mi_lightning.cli.export import export
from mi_lightning.cli.inspect import inspect
from mi_lightning.cli.online import online
from mi_lightning.cli.predict import predict
from mi_lightning.cli.stream import stream
from mi_lightning.cli.sweep import sweep
from mi_lightning.cli.terminal import send_log_to_stderr, tolerate_console_encoding
from mi_lightning.cli.train import train
from mi_lightning.cli.ui import ui
from mi_lightning.errors import RunError, UserError, format_list
from mi_lightning.startup import stop_on_signals, tune_process


class _CommandWithOverrides(TyperCommand):
    """A command that takes settings as `key=value`, which people often mistype as `--key value`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments. For an unknown option, explain that settings are `key=value`."""
        names = [name for parameter in self.get_params(ctx) for name in parameter.opts]
        options = [name for name in names if name.startswith("-")]
        for text in args:
            if text == "--":  # Nothing after this is an option.
                break
            name = text.partition("=")[0]
            if name.startswith("--") and name not in options:
                raise UserError(
                    f"There is no option {name}. Settings have no dashes, as in model=cltnet or "
                    f"trainer.max_epochs=50. The options are: {format_list(options)}."
                )
        return super().parse_args(ctx, args)


def _print_version(is_requested: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if is_requested:
        print(f"mi-lightning {__version__}")
        raise typer.Exit


def _before_every_command(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Declare the options of `mi-lightning` itself, and set up the printing of notes."""
    send_log_to_stderr()


app = typer.Typer(
    help="Train, tune and compare motor-imagery EEG decoders.",
    epilog="Run `mi-lightning COMMAND --help` for a command's options and examples.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.callback()(_before_every_command)
app.command(cls=_CommandWithOverrides)(train)
app.command(cls=_CommandWithOverrides)(sweep)
app.command(cls=_CommandWithOverrides)(inspect)
app.command()(compare)
app.command()(explain)
app.command()(audit)
app.command()(bundle)
app.command()(predict)
app.command()(export)
app.command()(stream)
app.command()(online)
app.command()(ui)
app.command()(doctor)
app.command("list")(list_choices)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line.

    The exit status is 0 for success, 1 for a failure, and 2 for a mistake in the user's input.

    Args:
        arguments: The words after `mi-lightning`. None reads them from `sys.argv`.
    """
    # A user's modules may be in the working folder, which an installed command would not search.
    sys.path.append(os.getcwd())  # noqa: PTH109
    stop_on_signals()
    tune_process()
    tolerate_console_encoding()
    try:
        app(arguments, prog_name="mi-lightning")
    except (UserError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UserError) else 1)
    except MemoryError as error:
        sys.exit(f"Error: out of memory. {error}")
