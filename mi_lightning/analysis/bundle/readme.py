"""A bundle's README.md and requirements.txt."""

import re
import shlex
from typing import Any

from mi_lightning.analysis.bundle.layout import ORIGINAL, RERUN

_NOT_FROM_PIP = ("python", "code", "mi-lightning")
_SOURCES = {
    "simulated": "Its data is simulated, and needs no file.",
    "moabb": "Its data is a public set, which is downloaded. To use a copy, add `data.path`.",
}
_OWN_DATA = "Its recordings are not in this bundle. Set `data.path` to where your copy is."
_PAGE = """\
# A study made with mi-lightning

This folder has the study's configs, code and results, but no recordings. Training runs the Python
files here and the classes that the configs name, so read them first.
Type each command in this folder.

## Install

The author used Python {python} and mi-lightning {release}. Install that version, and then:

    pip install -r requirements.txt

## Run

To check your data before you train, give a run's config and `data.path` to
`mi-lightning inspect --json`. It prints a `digest`, which must be the one below.

{runs}
## Compare your results with the author's

    mi-lightning bundle {rerun} --check .

This says for each run whether the data, the settings and the predictions are the same. Another
processor, GPU or library version changes round-off, which can change a network's predictions.
The author's results are in `{original}/`, where each `run.json` has the versions and each
`summary.json` the scores.
"""


def readme(runs: list[dict[str, Any]]) -> str:
    """The page for the runs, as bundle.json lists them."""
    versions = runs[0]["versions"]
    release = versions["mi-lightning"]
    if "code" in versions:
        release += f" (commit {versions['code']})"
    return _PAGE.format(
        python=_as_text(versions["python"]),
        release=_as_text(release),
        runs="\n".join(_section(run, versions) for run in runs),
        rerun=RERUN,
        original=ORIGINAL,
    )


def requirements(versions: dict[str, str]) -> str:
    """Each library at its version, less a suffix such as `+cpu` that suits only one machine."""
    pins = [
        f"{name}=={version.partition('+')[0]}"
        for name, version in sorted(versions.items())
        if name not in _NOT_FROM_PIP
    ]
    return "".join(f"{pin}\n" for pin in pins if re.fullmatch(r"\w[\w.-]*==[\w.!]+", pin))


def _section(run: dict[str, Any], first_versions: dict[str, str]) -> str:
    data, notes = run["data"], list(run["notes"])
    others = [f"{k} {v}" for k, v in run["versions"].items() if first_versions.get(k) != v]
    if others:
        notes.append(f"It was made with other versions than the first run: {', '.join(others)}.")
    lines = [
        f"### {_as_text(run['name'])}",
        "",
        "    " + shlex.join(run["command"]).replace("\n", "\n    "),
        "",
        _SOURCES.get(data["source"], _OWN_DATA),
        f"It has {data['n_trials']} trials of {len(data['channels'])} channels, with the digest",
        f"{_as_text(data['digest'])}.",
    ]
    if notes:
        lines += ["", *(f"- {_as_text(note)}" for note in notes)]
    return "\n".join(lines) + "\n"


def _as_text(text: str) -> str:
    """Markdown must not read a user's name as a link or as HTML."""
    return re.sub(r"([\\`*\[\]<>&])", r"\\\1", " ".join(text.split()))
