"""Finds the user's code that a run used, from its files alone. Nothing is imported."""

import re
from dataclasses import dataclass
from importlib.metadata import packages_distributions, version
from pathlib import Path

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.registry import split_path
from mi_lightning.config.user_code import file_of, follow_imports, source_digest
from mi_lightning.errors import UserError, listing
from mi_lightning.runs.folder import Run

_SCRIPT = "__main__"  # here that is our own command, and not the script that made the run
_MODULE = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*")


@dataclass(frozen=True)
class RunCode:
    files: dict[str, Path]  # by their paths in the bundle
    packages: set[str]  # the installed packages that they import
    notes: list[str]


def find_code(run: Run, classes: list[str], searched: list[str]) -> RunCode:
    """The user's modules, as long as they are still those that the run used.

    Args:
        run: Its run.json has a digest of each module, unless an early release wrote it.
        classes: The names of the classes that its config uses.
        searched: Each text in its search space. Some may be import paths.
    """
    recorded = run.about.get("code", {})
    needed = {split_path(name)[0] for name in classes if is_import_path(name)} | set(recorded)
    notes = []
    if _SCRIPT in needed:
        notes.append(
            "It uses a class from a script or a notebook, which is not in this bundle. Put the "
            "class in a module, and name that module in the config."
        )
    modules = needed | {split_path(name)[0] for name in searched if is_import_path(name)}
    found = {name: file_of(name) for name in modules - {_SCRIPT} if _MODULE.fullmatch(name)}
    files = {name: file for name, file in found.items() if file}
    if missing := sorted(needed - {_SCRIPT} - files.keys()):
        raise UserError(
            f"{run.name} uses the module {listing(missing)}, which is not found. Run this command "
            "in the folder that holds it, or install it."
        )
    digests = {name: source_digest(file) for name, file in files.items() if name in recorded}
    if edited := sorted(name for name in digests if digests[name] != recorded[name]):
        raise UserError(
            f"The module {listing(edited)} has been edited since {run.name} was trained, so the "
            "bundle would not repeat it. Undo the edit, or train again."
        )
    imported, packages = follow_imports(set(files))
    own = {name: file for name, file in imported.items() if file and name != _SCRIPT}
    if unrecorded := sorted(own.keys() - recorded.keys()):
        notes.append(
            f"The run has no record of the module {listing(unrecorded)}. The bundle has it as it "
            "is now, which may differ from what was run."
        )
    if compiled := sorted(name for name, file in own.items() if file.suffix != ".py"):
        notes.append(f"The module {listing(compiled)} is compiled, and is not in this bundle.")
    sources = {_place(name, file): file for name, file in own.items() if file.suffix == ".py"}
    return RunCode(sources, packages, notes)


def installed_versions(packages: set[str]) -> dict[str, str]:
    """The distributions that give these packages, with the versions that are installed now."""
    distributions = packages_distributions() if packages else {}
    names = sorted(name for package in packages for name in distributions.get(package, []))
    return {name: version(name) for name in names}


def _place(module: str, file: Path) -> str:
    """A module lies at the top of the bundle, so that it is imported from the working folder."""
    stem = module.replace(".", "/")
    return f"{stem}/__init__.py" if file.name == "__init__.py" else f"{stem}.py"
