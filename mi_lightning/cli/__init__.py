"""The `mi-lightning` command. A command imports what it needs when it runs, so help is instant."""

import os
import sys
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import typer
from typer.core import TyperCommand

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
from mi_lightning.cli.terminal import show_notes, suit_any_console
from mi_lightning.cli.train import train
from mi_lightning.cli.ui import ui
from mi_lightning.errors import RunError, UserError, listing
from mi_lightning.startup import stop_on_signals, tune_process


class _WithKeys(TyperCommand):
    """A command whose settings are overrides, which people take for options: `--epochs 5`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = [name for parameter in self.get_params(ctx) for name in parameter.opts]
        options = [name for name in options if name.startswith("-")]
        for name in (text.partition("=")[0] for text in takewhile("--".__ne__, args)):
            if name.startswith("--") and name not in options:
                raise UserError(
                    f"There is no option {name}. Settings have no dashes, as in model=cltnet or "
                    f"trainer.max_epochs=50. The options are: {listing(options)}."
                )
        return super().parse_args(ctx, args)


app = typer.Typer(
    help="Train, tune and compare motor-imagery EEG decoders.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.callback()(show_notes)
app.command(cls=_WithKeys)(train)
app.command(cls=_WithKeys)(sweep)
app.command(cls=_WithKeys)(inspect)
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
    # Python puts a script's folder on the path, but not that of an installed command.
    sys.path.append(os.getcwd())  # noqa: PTH109
    stop_on_signals()
    tune_process()
    suit_any_console()
    try:
        app(arguments, prog_name="mi-lightning")
    except (UserError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UserError) else 1)
    except MemoryError as error:
        sys.exit(f"Error: out of memory. {error}")
