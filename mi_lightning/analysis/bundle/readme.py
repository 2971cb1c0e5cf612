"""Writes README.md and requirements.txt for a bundle: a zip file for repeating a study."""

import re
import shlex
from typing import Any

from mi_lightning.analysis.bundle.layout import ORIGINAL, RERUN

_NOT_FROM_PIP = ("python", "code", "mi-lightning")
_DATA_SENTENCES = {
    "simulated": "The run uses simulated data, so it needs no data files.",
    "moabb": "The run uses a public data set, which is downloaded automatically. If you already "
    "have a copy, add `data.path=FOLDER` to the command.",
}
_OWN_DATA_SENTENCE = (
    "The run's recordings are not in this bundle. In the command, set `data.path` to the location "
    "of your copy."
)
_PAGE = """\
# A study made with mi-lightning

This folder contains the study's configs, code and results, but no recordings. Training executes the
Python files in this folder, and any class that a config refers to. So read the Python files and the
configs first. Run all the commands below from this folder.

## Install

The author used Python {python} and mi-lightning {release}. Install these versions, and then run:

    pip install -r requirements.txt

## Run

Before you train, check your data with `mi-lightning inspect CONFIG data.path=DATA --json`.
CONFIG is the config.yaml in the run's command below, and DATA is your copy of the recordings. The
command prints a `digest`, which is a checksum of the data. It must equal the run's digest below.

{runs}
## Compare your results with the author's

    mi-lightning bundle {rerun} --check .

The commands above save your runs in `{rerun}/`. This command says for each of them whether the
data, the settings and the predictions are the same as the author's. Another processor, GPU or
library version changes round-off, which can change a network's predictions.
The author's results are in `{original}/`. For each run, `run.json` lists the software versions, and
`summary.json` lists the scores.
"""


def readme(runs: list[dict[str, Any]]) -> str:
    """Return the text of README.md.

    Args:
        runs: The runs as bundle.json lists them. The README tells the reader to install the
            software versions that the first run used.
    """
    versions = runs[0]["versions"]
    release = versions["mi-lightning"]
    if "code" in versions:
        release += f" (commit {versions['code']})"
    return _PAGE.format(
        python=_escape_markdown(versions["python"]),
        release=_escape_markdown(release),
        runs="\n".join(_run_section(run, versions) for run in runs),
        rerun=RERUN,
        original=ORIGINAL,
    )


def requirements(versions: dict[str, str]) -> str:
    """Return the text of requirements.txt, which pins each library to its version.

    A version's suffix, such as `+cpu`, is removed, because such a build suits only some machines.

    Args:
        versions: The version of each library, by its name.
    """
    pins = [
        f"{name}=={version.partition('+')[0]}"
        for name, version in sorted(versions.items())
        if name not in _NOT_FROM_PIP
    ]
    return "".join(f"{pin}\n" for pin in pins if re.fullmatch(r"\w[\w.-]*==[\w.!]+", pin))


def _run_section(run: dict[str, Any], first_versions: dict[str, str]) -> str:
    """Return the README's section for one run: its command, its data and its notes."""
    data, notes = run["data"], list(run["notes"])
    others = [
        f"{name} {version}"
        for name, version in run["versions"].items()
        if first_versions.get(name) != version
    ]
    if others:
        notes.append(
            "This run used other software versions than the first run in this README. To "
            f"reproduce it exactly, install these: {', '.join(others)}."
        )
    lines = [
        f"### {_escape_markdown(run['name'])}",
        "",
        "    " + shlex.join(run["command"]).replace("\n", "\n    "),
        "",
        _DATA_SENTENCES.get(data["source"], _OWN_DATA_SENTENCE),
        f"The data has {data['n_trials']} trials of {len(data['channels'])} channels, with the "
        "digest",
        f"{_escape_markdown(data['digest'])}.",
    ]
    if notes:
        lines += ["", *(f"- {_escape_markdown(note)}" for note in notes)]
    return "\n".join(lines) + "\n"


def _escape_markdown(text: str) -> str:
    """Put text on one line, and escape it so that Markdown finds no link or HTML in it."""
    return re.sub(r"([\\`*\[\]<>&])", r"\\\1", " ".join(text.split()))
