"""The `mi-lightning` command. A command imports what it needs when it runs, so help is instant."""

import os
import signal
import sys
from collections.abc import Sequence

import typer

from mi_lightning.cli.choices import list_choices
from mi_lightning.cli.compare import compare
from mi_lightning.cli.explain import explain
from mi_lightning.cli.export import export
from mi_lightning.cli.inspect import inspect
from mi_lightning.cli.predict import predict
from mi_lightning.cli.stream import stream
from mi_lightning.cli.sweep import sweep
from mi_lightning.cli.terminal import show_notes
from mi_lightning.cli.train import train
from mi_lightning.cli.ui import ui
from mi_lightning.errors import RunError, UserError
from mi_lightning.startup import collect_garbage_rarely

app = typer.Typer(
    help="Train, tune and compare motor-imagery EEG decoders.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.callback()(show_notes)
app.command()(train)
app.command()(sweep)
app.command()(inspect)
app.command()(compare)
app.command()(explain)
app.command()(predict)
app.command()(export)
app.command()(stream)
app.command()(ui)
app.command("list")(list_choices)


def main(arguments: Sequence[str] | None = None) -> None:
    # Python puts a script's folder on the path, but not that of an installed command.
    sys.path.append(os.getcwd())  # noqa: PTH109
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as cleanly as on Ctrl-C
    collect_garbage_rarely()
    try:
        app(arguments, prog_name="mi-lightning")
    except (UserError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UserError) else 1)
