"""This module is the `inspect` command, which describes data before anything is trained."""

import json
import logging
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError, format_list

if TYPE_CHECKING:
    from mi_lightning.config.schema import Config
    from mi_lightning.data.sources.files.survey import Survey
    from mi_lightning.data.trials import Trials

log = logging.getLogger(__name__)
_MAX_MARKERS_SHOWN = 60
_IMPORT_PATH = re.compile(r"\w+(?:\.\w+)*(?::\w+)?")

# A function that makes a config from overrides.
ConfigMaker = Callable[[list[str]], "Config"]


def inspect(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PATH | KEY=VALUE | FILE.yaml",
            help="A recording or a folder of recordings. You can also give settings (KEY=VALUE) "
            "and config files (FILE.yaml), as for the `train` command.",
            show_default=False,
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object in place of the tables.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write figures of traces, spectra, cues and band power here."
        ),
    ] = None,
    trust_code: Annotated[
        bool,
        typer.Option(
            "--trust-code",
            help="Allow importing the Python classes named in a config file. This runs their code.",
        ),
    ] = False,
) -> None:
    """Describe the data, before training.

    The command prints the channels, the sampling rate and the number of trials. For your own
    recordings, it also prints their markers and a `train` command to paste.

    \b
      inspect my_recordings
      inspect data=bci2b data.subjects=1
    """
    overrides = _as_overrides(arguments or [])
    untrusted_classes = [] if trust_code else _import_paths_from_files(overrides)
    # This function builds a config from overrides, and never imports the untrusted classes.
    make_config = _choose_config_maker(untrusted_classes)
    data = make_config(overrides).data
    if untrusted_classes:
        log.warning(
            "These Python classes from the config file are not imported or checked without "
            f"--trust-code: {format_list(untrusted_classes)}. Add that option if you trust their "
            "code and want them checked."
        )
    if data.source == "files" and not data.events:
        from mi_lightning.data.sources.files.survey import survey

        _report_with_suggestions(survey(data), overrides, make_config, as_json, out)
    else:
        _report_trials(overrides, make_config, as_json, out)


def _report_with_suggestions(
    survey: "Survey",
    overrides: list[str],
    make_config: ConfigMaker,
    as_json: bool,
    out: Path | None,
) -> None:
    """Describe recordings whose classes the user has not named, and suggest a `train` command.

    The suggested command has the user's own settings, plus settings guessed from the files, such as
    which markers are the classes. If the files do not state their sampling rate or unit, the
    command has a blank, such as "data.sfreq=RATE_IN_HZ". The data cannot be loaded until the user
    fills it in.

    Args:
        survey: What was found in the files: their markers, and the guessed settings.
        overrides: The user's own settings, such as "data.path=my_recordings".
        make_config: Makes a config from a list of settings.
        as_json: Whether to print one JSON object in place of the tables.
        out: The folder for the figures, or None for no figures.
    """
    from mi_lightning.data.sources.files.survey import RATE_PLACEHOLDER, UNIT_PLACEHOLDER

    guesses = list(survey.overrides)
    user_chose_protocol = any(text.lstrip("+").startswith("protocol") for text in overrides)
    if user_chose_protocol:  # A guess must not replace the user's choice.
        guesses = [text for text in guesses if not text.startswith("protocol")]
    suggested = [*overrides, *guesses]
    blanks = [text for text in guesses if text in (RATE_PLACEHOLDER, UNIT_PLACEHOLDER)]
    fallback = [] if blanks else guesses  # These are added if the user's settings are not enough.
    if as_json:
        extra_json = {"markers": survey.markers, "overrides": suggested}
        _report_trials(overrides, make_config, as_json, out, fallback, extra_json)
        return

    _print_markers(survey)
    user_gave_settings = any(not text.startswith(("data=", "data.path=")) for text in overrides)
    try:
        if user_gave_settings:
            # The user wants to see the trials that these settings give.
            _report_trials(overrides, make_config, as_json, out, fallback)
        elif not blanks:
            # The user gave only a path, so show the trials that the suggested command would use.
            _report_trials(suggested, make_config, as_json, out)
        elif out:
            raise UserError(
                f"No figures can be drawn until you fill in {format_list(blanks)}. The files "
                "lack this information, so run inspect again with your own values."
            )
    finally:  # The suggestion helps even if the data could not be loaded.
        _print_command(suggested, blanks)


def _import_paths_from_files(overrides: list[str]) -> list[str]:
    """Return the Python classes that a config file names, but the command line does not.

    Each is an import path, such as `my_net.Net`. Someone else may have written the file, so these
    classes are not trusted.
    """
    from mi_lightning.config.catalog import is_import_path
    from mi_lightning.config.compose import compose_without_imports
    from mi_lightning.config.layering import is_yaml

    # An override can name a config file in quotes, as in key='my file.yaml'.
    if not any(is_yaml(text.rstrip("'\"")) for text in overrides):
        return []
    typed_names = _IMPORT_PATH.findall(" ".join(text for text in overrides if not is_yaml(text)))
    names = dict.fromkeys(compose_without_imports(overrides).classes)
    return [name for name in names if is_import_path(name) and name not in typed_names]


def _choose_config_maker(untrusted_classes: list[str]) -> ConfigMaker:
    """Return a function that builds a config from overrides, without importing some classes.

    `untrusted_classes` lists the Python classes that must not be imported.

    If there are such classes, the returned function does not check the model, the objectives or the
    augmentations, which are not needed to show the data. The preprocessing steps are needed, so it
    raises a UserError if one of them is untrusted.
    """
    from mi_lightning.config.completion import check_and_add_defaults
    from mi_lightning.config.compose import compose, compose_without_imports
    from mi_lightning.config.registry import require_trust

    def compose_steps_only(overrides: list[str]) -> "Config":
        """Return the config with only its preprocessing steps imported and checked."""
        config = compose_without_imports(overrides)
        for step in config.preprocess.steps:
            if step["name"] in untrusted_classes:
                # With trust_code=False, this call raises the usual error for an untrusted class.
                # `holder` is the start of that error's first sentence.
                require_trust(
                    step["name"], trust_code=False, holder="This config's preprocessing has"
                )
        # `check_and_add_defaults` imports every class in the config, so give it a built-in model.
        stand_ins = {"model": {"name": "csp_lda"}, "objective": {}, "augment": {}}
        checked = check_and_add_defaults(config.model_copy(update=stand_ins))
        return config.model_copy(update={"preprocess": checked.preprocess})

    return compose_steps_only if untrusted_classes else compose


def _report_trials(
    overrides: list[str],
    make_config: ConfigMaker,
    as_json: bool,
    out: Path | None,
    fallback: Sequence[str] = (),
    extra_json: dict[str, Any] | None = None,
) -> None:
    """Load the trials, print their summary and notes, and draw figures if that was asked for.

    Args:
        overrides: The settings with which to load the data, such as "data.path=my_recordings".
        make_config: Makes a config from a list of settings.
        as_json: Whether to print one JSON object in place of the tables.
        out: The folder for the figures, or None for no figures.
        fallback: Settings to add, if the data does not load with `overrides` alone.
        extra_json: Further entries for the JSON object.
    """
    from mi_lightning.data.load import load

    config, trials = _load_filtered_trials(overrides, fallback, make_config)
    for note in trials.notes:
        log.warning(note)
    if not as_json:
        _print_summary(trials, simulated=config.data.source == "simulated")
    confounds, fold_notes = _check_folds(config, trials)
    for note in fold_notes:
        log.warning(note)
    if as_json:
        print(json.dumps(_summarise(trials) | {"confounds": confounds} | (extra_json or {})))
    if out:
        from mi_lightning.analysis.inspection import PAGE, write_inspection

        # The figures show the signal as it was recorded, so load it again without the filters.
        unfiltered = load(config.data)
        write_inspection(replace(unfiltered, notes=(*trials.notes, *fold_notes)), out)
        print(f"\nFigures: {out / PAGE}", file=sys.stderr if as_json else sys.stdout)


def _load_filtered_trials(
    overrides: list[str], fallback: Sequence[str], make_config: ConfigMaker
) -> tuple["Config", "Trials"]:
    """Load the data with the settings in `overrides`, and return the config and filtered trials.

    If loading fails, try once more with the settings in `fallback` added, if there are any.
    """
    from mi_lightning.data.load import load

    config = make_config(overrides)
    try:
        return config, load(config.data, config.preprocess.steps_before_cutting)
    except UserError:
        if not fallback:
            raise
    log.warning(
        "The data does not load with your settings alone, so inspect tries again with these "
        f"added: {shlex.join(fallback)}"
    )
    config = make_config([*overrides, *fallback])
    return config, load(config.data, config.preprocess.steps_before_cutting)


def _check_folds(config: "Config", trials: "Trials") -> tuple[list[str] | None, list[str]]:
    """Split the trials into folds as training would, and look for confounds in the folds.

    A confound is something other than imagery that predicts the class, such as the trials' order.

    Returns:
        The names of the confounds, or None if the trials cannot be split, and the notes to print.
    """
    from mi_lightning.analysis.audit.before_training import find_confounds
    from mi_lightning.data.protocols.folds import make_folds

    try:
        folds = make_folds(config, trials.table)
    except UserError as error:
        return None, [f"Training would stop: {error}"]
    return find_confounds(config, trials, folds)


def _as_overrides(arguments: list[str]) -> list[str]:
    """Turn a bare path into `data.path`, and add `data=files` if nothing else chooses the data."""
    from mi_lightning.config.layering import is_yaml

    overrides = []
    for text in arguments:
        is_data_path = not is_yaml(text) and ("=" not in text or _path_exists(text))
        overrides.append(f"data.path={text}" if is_data_path else text)
    keys = [text.partition("=")[0].lstrip("+") for text in overrides]
    if keys.count("data.path") > 1:
        raise UserError(
            "Give one file or folder to inspect, not several. To select some files in a folder, "
            "give the folder and add a pattern such as 'data.pattern=*.edf'."
        )
    may_choose_data = "data" in keys or "experiment" in keys or any(map(is_yaml, overrides))
    if "data.path" in keys and not may_choose_data:
        return ["data=files", *overrides]
    return overrides


def _path_exists(text: str) -> bool:
    """Return whether `text` is an existing path. Text that is too long for a path gives False."""
    try:
        return Path(text).exists()
    except OSError:
        return False


def _summarise(trials: "Trials") -> dict[str, Any]:
    """Return the facts about the trials that `--json` prints."""
    from mi_lightning.data.checks import amplitude_and_offset

    counts = trials.table["label"].value_counts()
    return {
        "format_version": 1,
        "digest": trials.digest,
        "n_trials": len(trials.y),
        "n_times": trials.x.shape[-1],
        "sfreq": trials.sfreq,
        "channels": list(trials.channels),
        "subjects": _distinct_names(trials.table["subject"]),
        "sessions": _distinct_names(trials.table["session"]),
        "classes": {name: int(counts[name]) for name in trials.classes},
        "amplitude_uv": amplitude_and_offset(trials.x)[0],
        "warnings": list(trials.notes),
    }


def _distinct_names(names: Iterable[str]) -> list[int | str]:
    """Return the names without duplicates, sorted so that "2" comes before "10".

    A name such as "7" becomes the number 7, while "07" stays text.
    """
    from mi_lightning.data.names import natural_order

    return [
        int(name) if re.fullmatch("0|[1-9][0-9]*", name) else name for name in natural_order(names)
    ]


def _print_markers(survey: "Survey") -> None:
    """Print a table of the most frequent markers, with their counts.

    If the classes come from the file names, the table shows the words in those names instead.
    """
    counts = survey.markers
    if not counts:
        return
    header = ["word in the name", "files"] if survey.from_names else ["marker", "count"]
    commonest = set(sorted(counts, key=lambda marker: -counts[marker])[:_MAX_MARKERS_SHOWN])
    print_table(header, [(marker, n) for marker, n in counts.items() if marker in commonest])
    if len(counts) > len(commonest):
        print(f"and {len(counts) - len(commonest)} rarer ones, which are not shown")
    print()


def _print_command(overrides: list[str], placeholders: list[str]) -> None:
    """Print a `train` command with `overrides`, and ask the user to fill in any `placeholders`."""
    if placeholders:
        print(
            "The files lack the values of the following settings. Replace the text after "
            f"'=' with your own value: {format_list(placeholders)}"
        )
        print(
            "Then add these settings to your inspect command and run it again, to check the trials "
            "and get their length."
        )
    if any(text.startswith("data.events=") for text in overrides):
        print(
            "\nTo train on these recordings, run the command below. In data.events, keep the "
            "classes that you want, and rename them as you like."
        )
        print(f"\n  mi-lightning train {shlex.join(overrides)}")
    else:
        print(
            "No classes were found in the markers or the file names. Say where the classes are: "
            "set data.events (the marker of each class), data.label_column (the column of "
            "labels), or data.pattern (with {label} for the class in a file's path)."
        )


def _print_summary(trials: "Trials", simulated: bool) -> None:
    """Print the trials' size, channels and amplitude, and each session's count of each class."""
    summary = _summarise(trials)
    kind = "simulated trials" if simulated else "trials"
    n_subjects = len(summary["subjects"])
    subjects = "1 subject" if n_subjects == 1 else f"{n_subjects} subjects"
    print(
        f"{summary['n_trials']} {kind} of {summary['n_times']} samples "
        f"at {trials.sfreq:g} Hz, from {subjects}\n"
        f"{len(trials.channels)} channels: {' '.join(trials.channels)}\n"
        f"Amplitude after filtering: {summary['amplitude_uv']:.3g} µV\n"
    )
    rows = []
    for (subject, session), table in trials.table.groupby(["subject", "session"], sort=False):
        counts = [(table["label"] == name).sum() for name in trials.classes]
        rows.append([subject, session, table["run"].nunique(), *counts])
    if len(rows) > 1:
        rows.append(["all", "", "", *summary["classes"].values()])
    print_table(["subject", "session", "runs", *trials.classes], rows, left=2)
