"""Finds the user's own Python files that a training run used, without importing any of them."""

import re
from dataclasses import dataclass
from importlib.metadata import packages_distributions, version
from pathlib import Path

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.registry import split_import_path
from mi_lightning.config.user_code import follow_imports, module_file, source_digest
from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run

# The user's script cannot be found, because in this process __main__ is mi-lightning's command.
_MAIN_SCRIPT_MODULE = "__main__"
_MODULE_NAME = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*")


@dataclass(frozen=True)
class RunCode:
    """The user's own Python code that is needed to repeat one training run.

    Attributes:
        files: The source files, by their paths in the bundle.
        packages: The installed packages that those files import.
        notes: Notes on code that is left out, or that may differ from what was run.
    """

    files: dict[str, Path]
    packages: set[str]
    notes: list[str]


def find_code(run: Run, classes: list[str], search_strings: list[str]) -> RunCode:
    """Find the user's modules that a run used, and the user's other modules that they import.

    These files go into a bundle, which is a zip file with which others can repeat the run.

    Args:
        run: The run. Its run.json records a hash of each module's code, except in runs from early
            releases.
        classes: The names of the Python classes that the run's config uses.
        search_strings: The strings in the run's hyperparameter search space. Some of them may be
            import paths of the user's classes.

    Returns:
        The files to add to the bundle, with the packages that they need.

    Raises:
        UserError: If a module is missing, or has been edited since the run.
    """
    recorded_hashes = run.about.get("code", {})
    required_modules = _modules_of(classes) | set(recorded_hashes)
    notes = []
    if _MAIN_SCRIPT_MODULE in required_modules:
        notes.append(
            "This run uses a class that is defined in a script or a notebook, and that code is "
            "not in this bundle. To include it, move the class to a module, use the class's "
            "import path in the config, and train again."
        )
    required_modules.discard(_MAIN_SCRIPT_MODULE)
    # A string of the search space may only look like an import path, so it need not be found.
    optional_modules = _modules_of(search_strings) - {_MAIN_SCRIPT_MODULE}
    file_by_module = _find_module_files(required_modules | optional_modules)
    _check_modules(run, required_modules, file_by_module)

    # Add the user's other modules that these modules import.
    imported, packages = follow_imports(set(file_by_module))
    user_files = {
        name: file for name, file in imported.items() if file and name != _MAIN_SCRIPT_MODULE
    }
    unrecorded = sorted(user_files.keys() - recorded_hashes.keys())
    if unrecorded:
        notes.append(
            f"It is not known which version of the module {format_list(unrecorded)} was used for "
            "training, because run.json has no record of it. The bundle contains the current "
            "version. Check that you have not edited this code since the run."
        )
    compiled = sorted(name for name, file in user_files.items() if file.suffix != ".py")
    if compiled:
        notes.append(
            f"The module {format_list(compiled)} is compiled, and is not in this bundle, because "
            "only .py files are included. Install the module before you train."
        )
    sources = {
        _path_in_bundle(name, file): file
        for name, file in user_files.items()
        if name not in compiled
    }
    return RunCode(sources, packages, notes)


def _find_module_files(modules: set[str]) -> dict[str, Path]:
    """Return the file of each module, by the module's name. Modules without a file are left out."""
    found = {name: module_file(name) for name in modules if _MODULE_NAME.fullmatch(name)}
    return {name: file for name, file in found.items() if file}


def _modules_of(names: list[str]) -> set[str]:
    """Return the module of each name that is an import path. Other names are ignored."""
    return {split_import_path(name)[0] for name in names if is_import_path(name)}


def _check_modules(run: Run, needed: set[str], files: dict[str, Path]) -> None:
    """Raise a UserError if a needed module has no file, or was edited after the run."""
    missing = sorted(needed - files.keys())
    if missing:
        raise UserError(
            f"The run '{run.name}' uses the Python module {format_list(missing)}, which is not "
            "found. Run this command in the folder that contains the module, or install the module."
        )
    recorded = run.about.get("code", {})
    digests = {name: source_digest(file) for name, file in files.items() if name in recorded}
    edited = sorted(name for name in digests if digests[name] != recorded[name])
    if edited:
        raise UserError(
            f"The module {format_list(edited)} has been edited since the run '{run.name}' was "
            "trained, so the bundle would not reproduce the run. Undo the edit, or train again."
        )


def installed_versions(packages: set[str]) -> dict[str, str]:
    """Return the installed version of each distribution that provides one of these packages."""
    distributions = packages_distributions() if packages else {}
    names = sorted(name for package in packages for name in distributions.get(package, []))
    return {name: version(name) for name in names}


def _path_in_bundle(module: str, file: Path) -> str:
    """Return a module's path inside the shared zip file: `lab.nets` becomes `lab/nets.py`."""
    stem = module.replace(".", "/")
    return f"{stem}/__init__.py" if file.name == "__init__.py" else f"{stem}.py"
