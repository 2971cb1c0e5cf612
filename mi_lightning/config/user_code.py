"""Identifies the code of a user's classes and functions, with the modules that those import."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from uuid import uuid4

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.loaded_code import LoadedCode
from mi_lightning.config.registry import import_callable, split_path

# These count by their versions, which every key has.
_DEPENDENCIES = ("mi_lightning", "torch", "lightning", "torchmetrics", "numpy", "scipy", "sklearn")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


@dataclass(frozen=True)
class Code:
    """What is known of some classes' code."""

    sources: dict[str, str]  # a digest of each module's source, which ignores comments and layout
    digest: str  # of those, of the objects in memory, and of the installed packages that they use
    is_known: bool  # False if some of it cannot be read. The digest then matches no other.


def code_of(names: Iterable[str]) -> Code:
    """The code of those of these classes that are given by an import path.

    Each class is looked at once, before it has run. `forget_code_digests` makes that happen again.
    """
    codes = [_remembered(name) for name in sorted(set(filter(is_import_path, names)))]
    return Code(
        sources={module: digest for code in codes for module, digest in code.sources.items()},
        digest=_digest([code.digest for code in codes]),
        is_known=all(code.is_known for code in codes),
    )


def forget_code_digests() -> None:
    """Call this when new work begins, because a notebook's classes may have changed since."""
    _remembered.cache_clear()


def current_sources(names: Iterable[str]) -> dict[str, str]:
    """As `code_of(names).sources`, from the files as they are now."""
    codes = [_examine(name) for name in filter(is_import_path, names)]
    return {module: digest for code in codes for module, digest in code.sources.items()}


def edited_modules(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """The modules whose source differs between two values of `Code.sources`."""
    return sorted(module for module in before.keys() & now.keys() if before[module] != now[module])


def _examine(name: str) -> Code:
    cls = import_callable(name)
    loaded = LoadedCode(_is_users)
    try:
        parts, is_known = [loaded.digest(cls)], True
    except Exception:  # the user's objects can do anything when they are looked at
        parts, is_known = [], False
    bases = cls.__mro__ if isinstance(cls, type) else ()
    # The named module counts even if it only passes on what another one defines.
    homes = {split_path(name)[0], *(base.__module__ for base in bases), *loaded.modules}
    files, packages = follow_imports(homes)
    sources = {module: source_digest(file) for module, file in files.items() if file}
    # A class that `exec` made outside any module says that it is built in.
    is_known = is_known and all(files.values()) and cls.__module__ != "builtins"
    if is_known:
        try:
            # A module that the code imports when it runs must count alike before and after that.
            for module in files.keys() & loaded.names:
                with suppress(ImportError):
                    import_module(module)
            others = sorted(files.keys() & sys.modules.keys() - {cls.__module__})
            parts.append(repr(loaded.used_attributes([sys.modules[module] for module in others])))
        except Exception:
            is_known = False
    home = file_of(cls.__module__)
    if home and cls.__module__ not in files and not _is_dependency(cls.__module__):
        sources[cls.__module__] = source_digest(home)  # the class is from an installed package
    parts += [_installation(package) for package in sorted(packages)]
    digest = _digest([name, sorted(sources.items()), parts]) if is_known else uuid4().hex
    return Code(sources, digest, is_known)


_remembered = cache(_examine)


def follow_imports(modules: set[str]) -> tuple[dict[str, Path | None], set[str]]:
    """Follow the imports. Returns the user's modules' files, and the installed packages' names."""
    files: dict[str, Path | None] = {}
    packages, seen, waiting = set(), set(), sorted(modules)
    while waiting:
        module = waiting.pop()
        if module in seen or _is_dependency(module):
            continue
        seen.add(module)
        file = file_of(module)
        if file and _LIBRARY_FOLDERS.intersection(file.parts):
            packages.add(module.partition(".")[0])
        elif file and _is_users(module):
            files[module] = file
            waiting += _imports(module, file)
        elif _is_users(module) and (module in modules or module in sys.modules):
            files[module] = None  # such as a notebook's
    return files, packages


def _imports(module: str, file: Path) -> Iterator[str]:
    """Every name that may be an imported module. Imports inside functions count too."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    if parent := module.rpartition(".")[0]:
        yield parent
    for node in ast.walk(_parse(file) or ast.Module([], [])):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)


def _is_dependency(module: str) -> bool:
    return module.partition(".")[0] in _DEPENDENCIES


def _is_users(module: str) -> bool:
    """Whether a module is neither ours, nor Python's, nor part of an installed package."""
    top = module.partition(".")[0]
    if _is_dependency(module):
        return False
    file = file_of(module) or file_of(top)
    if file is None:
        is_folder = hasattr(sys.modules.get(module), "__path__")  # a package with no code
        return (
            top not in sys.stdlib_module_names and not is_folder and not top.startswith("_cython")
        )
    is_pythons = top in sys.stdlib_module_names and file.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    return not is_pythons and not _LIBRARY_FOLDERS.intersection(file.parts)


def file_of(module: str) -> Path | None:
    """The file of a module, found without importing anything."""
    if module in sys.modules:
        origin = getattr(sys.modules[module], "__file__", None)
    else:
        origin = _origin_of(module)
    return Path(origin) if origin and Path(origin).is_file() else None


def _origin_of(module: str) -> str | None:
    top, *below = module.split(".")
    try:
        spec = find_spec(top)
        for name in below:
            folders = list(spec.submodule_search_locations or ()) if spec else []
            # With its full name, a folder that has no __init__.py would need its parent imported.
            spec = PathFinder.find_spec(name, folders) if folders else None
    except (ImportError, ValueError, KeyError):
        return None
    return spec.origin if spec else None


def _installation(package: str) -> str:
    """Installing a package again changes its files' times, even if its version stays the same."""
    file = file_of(package)
    return f"{package} {file.stat().st_size} {file.stat().st_mtime_ns}" if file else package


def _parse(file: Path) -> ast.Module | None:
    try:
        return ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # a compiled module, or one that is being edited
        return None


def source_digest(file: Path) -> str:
    """A digest of a module's source, which ignores comments and layout."""
    tree = _parse(file)
    text = ast.unparse(tree).encode() if tree else file.read_bytes()
    return hashlib.sha256(text).hexdigest()[:24]


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
