import json
import logging
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    from mi_lightning.data.sources.files.survey import Survey
    from mi_lightning.data.trials import Trials

log = logging.getLogger(__name__)


def inspect(
    arguments: Annotated[
        list[str] | None, typer.Argument(help="A file or folder, or overrides as for train.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what the data holds, before training."""
    from mi_lightning.config.compose import compose

    overrides = _as_overrides(arguments or [])
    data = compose(overrides).data
    result: dict[str, Any] = {}
    attempts = [overrides]
    if data.source == "files" and not data.events:
        from mi_lightning.data.sources.files.survey import UNKNOWN_RATE, UNKNOWN_UNIT, survey

        found = survey(data)
        suggested = [*overrides, *found.overrides]
        result = {"markers": found.markers, "overrides": suggested}
        unknown = [o for o in found.overrides if o in (UNKNOWN_RATE, UNKNOWN_UNIT)]
        attempts += [] if unknown else [suggested]
        if not as_json:
            _print_survey(found, suggested, unknown)
            if all(text.startswith(("data=", "data.path=")) for text in overrides):
                del attempts[0]
    if not attempts:
        return
    try:
        trials = _load(attempts[0])
    except UserError:
        if len(attempts) == 1 or attempts[0] == attempts[1]:
            raise
        trials = _load(attempts[1])
        log.warning("These figures are with %s", shlex.join(attempts[1][len(overrides) :]))
    for note in trials.notes:
        log.warning(note)
    if as_json:
        print(json.dumps(_summary(trials) | result))
    else:
        _print_summary(trials, simulated=data.source == "simulated")


def _as_overrides(arguments: list[str]) -> list[str]:
    """A bare path is `data.path`, and a path with no choice of data means `data=files`."""
    from mi_lightning.config.layers import is_yaml

    overrides = [
        f"data.path={text}" if not is_yaml(text) and ("=" not in text or _exists(text)) else text
        for text in arguments
    ]
    keys = [text.partition("=")[0].lstrip("+") for text in overrides]
    if keys.count("data.path") > 1:
        raise UserError("Give one file or folder. To choose files in a folder, add data.pattern.")
    chosen = {"data", "experiment"} & set(keys) or any(map(is_yaml, overrides))
    return ["data=files", *overrides] if "data.path" in keys and not chosen else overrides


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:  # an override may be too long for a file's name
        return False


def _load(overrides: list[str]) -> "Trials":
    from mi_lightning.config.compose import compose
    from mi_lightning.data.load import load

    config = compose(overrides)
    return load(config.data, config.preprocess.continuous)


def _summary(trials: "Trials") -> dict[str, Any]:
    from mi_lightning.data.checks import level
    from mi_lightning.data.names import in_order

    def plain(names: Any) -> list[int | str]:
        return [int(n) if re.fullmatch("0|[1-9][0-9]*", n) else n for n in in_order(names)]

    counts = trials.table["label"].value_counts()
    return {
        "format_version": 1,
        "n_trials": len(trials.y),
        "n_times": trials.x.shape[-1],
        "sfreq": trials.sfreq,
        "channels": list(trials.channels),
        "subjects": plain(trials.table["subject"]),
        "sessions": plain(trials.table["session"]),
        "classes": {name: int(counts[name]) for name in trials.classes},
        "amplitude_uv": level(trials.x)[0],
        "warnings": list(trials.notes),
    }


def _print_survey(found: "Survey", overrides: list[str], unknown: list[str]) -> None:
    if found.markers:
        header = ["word in the name", "files"] if found.from_names else ["marker", "count"]
        commonest = set(sorted(found.markers, key=lambda text: -found.markers[text])[:60])
        print_table(header, [row for row in found.markers.items() if row[0] in commonest])
        if len(found.markers) > len(commonest):
            print(f"and {len(found.markers) - len(commonest)} rarer ones")
    if any(text.startswith("data.events=") for text in found.overrides):
        print("\nTo train on these (keep the classes you want, and name them as you like):")
        print(f"\n  mi-lightning train {shlex.join(overrides)}\n")
    else:
        print("No classes are evident. Set data.events, data.label_column or data.pattern.\n")
    if unknown:
        print(f"The files do not state everything. Fill in: {listing(unknown)}")


def _print_summary(trials: "Trials", simulated: bool) -> None:
    summary, table = _summary(trials), trials.table
    print(
        f"{summary['n_trials']} {'simulated ' * simulated}trials of {summary['n_times']} samples "
        f"at {trials.sfreq:g} Hz, from {len(summary['subjects'])} subject(s)\n"
        f"{len(trials.channels)} channels: {' '.join(trials.channels)}\n"
        f"Amplitude after filtering: {summary['amplitude_uv']:.3g} µV\n"
    )
    rows = [
        [*session, part["run"].nunique(), *((part["label"] == c).sum() for c in trials.classes)]
        for session, part in table.groupby(["subject", "session"], sort=False)
    ]
    total = [["all", "", "", *summary["classes"].values()]] if len(rows) > 1 else []
    print_table(["subject", "session", "runs", *trials.classes], rows + total, left=2)
