import json
import logging
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError, listing

if TYPE_CHECKING:
    from mi_lightning.config.schema import Config
    from mi_lightning.data.sources.files.survey import Survey
    from mi_lightning.data.trials import Trials

log = logging.getLogger(__name__)
Composer = Callable[[list[str]], "Config"]


def inspect(
    arguments: Annotated[
        list[str] | None, typer.Argument(help="A file or folder, or overrides as for train.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw traces, spectra, cues and band power here."),
    ] = None,
    trust_code: Annotated[
        bool, typer.Option("--trust-code", help="Import the classes that a config file names.")
    ] = False,
) -> None:
    """Show what the data holds, before training."""
    overrides = _as_overrides(arguments or [])
    untrusted = [] if trust_code else _classes_from_files(overrides)
    compose = _composer(untrusted)
    data = compose(overrides).data
    if untrusted:
        log.warning(f"Not imported or checked without --trust-code: {listing(untrusted)}.")
    if data.source != "files" or data.events:
        return _report([overrides], compose, {}, as_json, out)
    from mi_lightning.data.sources.files.survey import UNKNOWN_RATE, UNKNOWN_UNIT, survey

    found = survey(data)
    has_protocol = any(text.lstrip("+").startswith("protocol") for text in overrides)
    more = [text for text in found.overrides if not (has_protocol and text.startswith("protocol"))]
    suggested = [*overrides, *more]
    unknown = [text for text in more if text in (UNKNOWN_RATE, UNKNOWN_UNIT)]
    attempts = [overrides] if unknown else [overrides, suggested]
    if as_json:
        return _report(
            attempts, compose, {"markers": found.markers, "overrides": suggested}, True, out
        )
    _print_markers(found)
    if all(text.startswith(("data=", "data.path=")) for text in overrides):
        del attempts[0]
    try:
        if attempts:
            _report(attempts, compose, {}, False, out)
        elif out:
            raise UserError(f"Nothing can be drawn without {listing(unknown)}.")
    finally:
        _print_command(suggested, unknown)


def _classes_from_files(overrides: list[str]) -> list[str]:
    """The import paths that a config file brings in. It may be someone else's."""
    from mi_lightning.config.catalog import is_import_path
    from mi_lightning.config.compose import compose_without_imports
    from mi_lightning.config.layering import is_yaml

    if not any(is_yaml(text.rstrip("'\"")) for text in overrides):
        return []
    typed = re.findall(r"\w+(?:\.\w+)*(?::\w+)?", " ".join(t for t in overrides if not is_yaml(t)))
    names = dict.fromkeys(compose_without_imports(overrides).classes)
    return [name for name in names if is_import_path(name) and name not in typed]


def _composer(untrusted: list[str]) -> Composer:
    """A `compose` that imports none of these classes. Only a step is needed to show the data."""
    from mi_lightning.config.completion import complete
    from mi_lightning.config.compose import compose, compose_without_imports
    from mi_lightning.config.registry import require_trust

    def compose_steps(overrides: list[str]) -> "Config":
        config = compose_without_imports(overrides)
        for step in config.preprocess.steps:
            if step["name"] in untrusted:
                require_trust(step["name"], False, "This config's preprocessing has")
        steps_only = {"model": {"name": "csp_lda"}, "objective": {}, "augment": {}}
        checked = complete(config.model_copy(update=steps_only))
        return config.model_copy(update={"preprocess": checked.preprocess})

    return compose_steps if untrusted else compose


def _report(
    attempts: list[list[str]],
    compose: Composer,
    more: dict[str, Any],
    as_json: bool,
    out: Path | None,
) -> None:
    """Of the first set of overrides that loads."""
    from mi_lightning.data.load import load

    config = compose(attempts[0])
    try:
        trials = load(config.data, config.preprocess.continuous)
    except UserError:
        if attempts[0] == attempts[-1]:
            raise
        log.warning("These figures are with %s", shlex.join(attempts[1][len(attempts[0]) :]))
        return _report(attempts[1:], compose, more, as_json, out)
    for note in trials.notes:
        log.warning(note)
    if not as_json:
        _print_summary(trials, simulated=config.data.source == "simulated")
    confounds, notes = _check_folds(config, trials)
    for note in notes:
        log.warning(note)
    if as_json:
        print(json.dumps(_summary(trials) | {"confounds": confounds} | more))
    if out:
        from mi_lightning.analysis.inspection import PAGE, write_inspection

        raw = load(config.data)
        write_inspection(replace(raw, notes=(*trials.notes, *notes)), out)
        print(f"\nFigures: {out / PAGE}", file=sys.stderr if as_json else sys.stdout)


def _check_folds(config: "Config", trials: "Trials") -> tuple[list[str] | None, list[str]]:
    """The confounds, or None if there are no folds to check, and what to say."""
    from mi_lightning.analysis.audit.before_training import find_confounds
    from mi_lightning.data.protocols.folds import make_folds

    try:
        folds = make_folds(config, trials.table)
    except UserError as error:
        return None, [f"Training would stop: {error}"]
    return find_confounds(config, trials, folds)


def _as_overrides(arguments: list[str]) -> list[str]:
    """A bare path is `data.path`, and a path with no choice of data means `data=files`."""
    from mi_lightning.config.layering import is_yaml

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


def _summary(trials: "Trials") -> dict[str, Any]:
    from mi_lightning.data.checks import amplitude_and_offset
    from mi_lightning.data.names import in_order

    def plain(names: Any) -> list[int | str]:
        return [int(n) if re.fullmatch("0|[1-9][0-9]*", n) else n for n in in_order(names)]

    counts = trials.table["label"].value_counts()
    return {
        "format_version": 1,
        "digest": trials.digest,
        "n_trials": len(trials.y),
        "n_times": trials.x.shape[-1],
        "sfreq": trials.sfreq,
        "channels": list(trials.channels),
        "subjects": plain(trials.table["subject"]),
        "sessions": plain(trials.table["session"]),
        "classes": {name: int(counts[name]) for name in trials.classes},
        "amplitude_uv": amplitude_and_offset(trials.x)[0],
        "warnings": list(trials.notes),
    }


def _print_markers(found: "Survey") -> None:
    if found.markers:
        header = ["word in the name", "files"] if found.from_names else ["marker", "count"]
        commonest = set(sorted(found.markers, key=lambda text: -found.markers[text])[:60])
        print_table(header, [row for row in found.markers.items() if row[0] in commonest])
        if len(found.markers) > len(commonest):
            print(f"and {len(found.markers) - len(commonest)} rarer ones")
        print()


def _print_command(overrides: list[str], unknown: list[str]) -> None:
    if unknown:
        print(f"The files do not state everything. Fill in: {listing(unknown)}")
        print("Give that to inspect too, and it checks the trials and suggests their length.")
    if any(text.startswith("data.events=") for text in overrides):
        print("\nTo train on these (keep the classes you want, and name them as you like):")
        print(f"\n  mi-lightning train {shlex.join(overrides)}")
    else:
        print("No classes are evident. Set data.events, data.label_column or data.pattern.")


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
