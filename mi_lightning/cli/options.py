"""This module declares and checks the arguments and options that several commands share."""

from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mi_lightning.decoding.commands import Policy
from mi_lightning.errors import UserError, format_list

if TYPE_CHECKING:
    from mi_lightning.runs.folder import Run

DEFAULT_THRESHOLD = 0.6
_MAX_STEP_SECONDS = 3600
_RUN_TABLES = ("predictions.csv", "subjects.csv", "trials.csv")

TrustCode = Annotated[
    bool,
    typer.Option(
        "--trust-code",
        help="Allow importing classes that are not built in, such as your own network. This runs "
        "their code.",
    ),
]

# These are for the commands that report on one run.
RunDir = Annotated[
    Path, typer.Argument(metavar="RUN_DIR", help="The folder of one run.", show_default=False)
]
LocationOverrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="data.path=PATH | tracking.uri=URI",
        help="Give data.path if the data has moved, and tracking.uri if the run is on an MLflow "
        "server.",
        show_default=False,
    ),
]

# These are for the commands that use a trained decoder.
DecoderPath = Annotated[
    Path,
    typer.Argument(
        metavar="DECODER",
        help="A decoder.pt file, a folder with one, or `starter` for the built-in decoder.",
    ),
]
DataOverrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="data.KEY=VALUE",
        help="How to read your new recording or stream, such as data.unit=uV. Give these settings "
        "only where they differ from those of the training data.",
        show_default=False,
    ),
]

# These say how `stream` and `online` turn probabilities into commands.
StepSeconds = Annotated[
    float, typer.Option(metavar="SECONDS", help="The time between two decisions.")
]
SmoothingSeconds = Annotated[
    float,
    typer.Option(
        metavar="SECONDS",
        help="The time constant for smoothing the probabilities. 0 turns smoothing off.",
    ),
]
DwellSeconds = Annotated[
    float,
    typer.Option(
        metavar="SECONDS",
        help="How long a class must stay at or above the threshold to become a command.",
    ),
]
RefractorySeconds = Annotated[
    float,
    typer.Option(
        metavar="SECONDS",
        help="The pause, in seconds, after the decoder sends a class as a BCI command. It sends no "
        "new command during this pause.",
    ),
]


def open_single_run(run_dir: Path) -> "Run":
    """Return the run in `run_dir`. If that is a grid, raise a UserError that lists its runs.

    A grid is a set of runs that were started together, as by `train -m`.
    """
    from mi_lightning.runs.folder import Run, shell_path

    if (run_dir / "grid.json").exists():
        runs = format_list(shell_path(file.parent) for file in sorted(run_dir.glob("*/run.json")))
        raise UserError(
            f"{run_dir} is a grid of several runs, but this command needs a single run. Give one "
            f"of these folders: {runs}"
        )
    return Run(run_dir)


def parse_locations(overrides: list[str] | None, command: str) -> tuple[str | None, str | None]:
    """Return the `data.path` and `tracking.uri` among the overrides, each None if it is not given.

    Args:
        overrides: The overrides that the command was given. Any other key is a UserError.
        command: The command's name, for the error message.
    """
    from mi_lightning.config.overrides import parse

    settings = parse(overrides or [])
    data_path, uri = settings.pop("data.path", None), settings.pop("tracking.uri", None)
    if settings:
        raise UserError(
            f"The {command} command accepts only data.path and tracking.uri as settings, because "
            f"it reads the others from the saved run. Remove {format_list(settings)}."
        )
    return data_path, uri


def parse_data_overrides(overrides: list[str] | None) -> dict[str, Any]:
    """Return `data.*` overrides as keyword arguments for reading a recording.

    For example, `["data.unit=uV"]` becomes `{"unit": "uV"}`.

    Raises:
        UserError: If an override sets `data.source`, or a key outside `data`.
    """
    from mi_lightning.config.overrides import parse

    keys: dict[str, Any] = {}
    for key, value in parse(overrides or []).items():
        group, _, name = key.partition(".")
        if group != "data" or not name:
            raise UserError(
                f"'{key}' cannot be changed after a decoder is trained, so remove it. Only data.* "
                "keys can be set."
            )
        if name == "source":
            raise UserError(
                "data.source cannot be set here, because the format is detected from the file's "
                "extension. Remove data.source."
            )
        if name.startswith(("events.", "variables.")):
            mapping, _, entry = name.partition(".")
            keys[mapping] = (keys.get(mapping) or {}) | {entry: value}
        else:
            keys[name] = value
    return keys


def check_output_file(out: Path, suffix: str, decoder: Path, *recordings: Path) -> None:
    """Refuse an `--out` that cannot be written, or that would overwrite an input or a run's table.

    Args:
        out: The file to write.
        suffix: The suffix that `out` must have, such as ".csv".
        decoder: The decoder that the command reads.
        *recordings: The files or folders that the command reads.
    """
    if out.suffix.lower() != suffix or out.is_dir():
        raise UserError(f"--out must be a file that ends in {suffix}, not {out}.")
    for parent in out.parents:
        if parent.is_file():
            raise UserError(
                f"--out cannot be written, because {parent} is a file, not a folder. Choose "
                "another path for --out."
            )
    if not out.exists():
        return
    is_in_run_folder = any(out.with_name(name).exists() for name in ("run.json", "result.json"))
    if is_in_run_folder and out.name in _RUN_TABLES:
        raise UserError(
            f"{out} is part of a run's record of results, and would be overwritten. Choose "
            "another name for --out."
        )
    inputs = [decoder] if decoder.is_file() else []
    inputs += [path for path in recordings if path.exists()]
    if any(_is_input_file(out, path) for path in inputs):
        raise UserError(
            f"{out} is among the inputs of this command, and would be overwritten. Choose another "
            "name for --out."
        )


def _is_input_file(file: Path, source: Path) -> bool:
    """Return whether reading the file or folder `source` may also read `file`.

    That is so if `file` is `source` itself, is a companion file of `source` such as its labels, or
    is inside the folder `source`.
    """
    from mi_lightning.data.sources.files.sidecar_detection import match_sidecars

    if source.is_dir():
        candidates = list(source.rglob(f"*{file.suffix}"))
    else:
        sidecars = match_sidecars(source.parent.iterdir(), {source}).get(source, {})
        candidates = [source, *sidecars.values()]
    return any(path.exists() and path.samefile(file) for path in candidates)


def checked_policy(
    step: float, smoothing: float, threshold: float, dwell: float, refractory: float
) -> Policy:
    """Check five command-line options, and return them as a `Policy`.

    The policy decides when a decoder's probabilities become a command. A decision is made every
    `step` seconds, from probabilities that are averaged over `smoothing` seconds. A class gives a
    command when its probability has stayed at or above `threshold` for `dwell` seconds. No other
    command then follows for `refractory` seconds.

    Raises:
        UserError: If an option is outside its range.
    """
    if not 0 < step <= _MAX_STEP_SECONDS:
        raise UserError(
            f"--step must be above 0 and at most {_MAX_STEP_SECONDS}. It is the number of seconds "
            "between two decisions of the decoder."
        )
    if not 0 <= smoothing < inf:
        raise UserError(
            "--smoothing must be 0 or more. It is the time, in seconds, over which the class "
            "probabilities are averaged."
        )
    if not 0 <= threshold <= 1:
        raise UserError(
            "--threshold must be from 0 to 1. It is the probability that a class must reach "
            "before the decoder sends it as a BCI command."
        )
    if not 0 <= dwell < inf:
        raise UserError(
            "--dwell must be 0 or more. It is the number of seconds for which a class must stay "
            "at or above the threshold before it gives a command."
        )
    if not 0 <= refractory < inf:
        raise UserError(
            "--refractory must be 0 or more. It is the number of seconds after a command in which "
            "no other command is given."
        )
    return Policy(step, smoothing, threshold, dwell, refractory)
