"""This module computes hashes (digests) of a user's Python code and of the modules it imports.

The digests are part of the keys of stored fits and cached trials, so edited code is never mistaken
for its earlier version. They also let `--resume` name the module that was edited.
"""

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
from mi_lightning.config.loaded_code import LoadedCodeHasher
from mi_lightning.config.registry import import_callable, split_import_path

# These packages are not examined, because every key already has their versions.
_DEPENDENCIES = ("mi_lightning", "torch", "lightning", "torchmetrics", "numpy", "scipy", "sklearn")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_SOURCE_DIGEST_CHARACTERS = 24


@dataclass(frozen=True)
class CodeDigests:
    """Hashes of the code behind a user's Python classes, which show whether that code was edited.

    Attributes:
        sources: A digest of each module's source by module name. It ignores comments and layout.
        digest: One digest of those sources, of the objects in memory, and of the installed
            packages that they use.
        is_code_readable: False if some of the code cannot be read. `digest` then matches no other.
    """

    sources: dict[str, str]
    digest: str
    is_code_readable: bool


def code_digests(names: Iterable[str]) -> CodeDigests:
    """Return hashes (digests) of the code of a user's Python classes and functions.

    A digest also covers the global values that the code uses, and running the code may change
    those. So each digest is computed on first use, and cached until `forget_hashes_of_user_code`.

    Args:
        names: Import paths. The names of built-in classes among them are ignored.

    Returns:
        The digests. Their `is_code_readable` is False if some of the code could not be read.
    """
    paths = sorted(set(filter(is_import_path, names)))
    codes = [_cached_digests(path) for path in paths]
    return CodeDigests(
        sources={module: digest for code in codes for module, digest in code.sources.items()},
        digest=_hash([code.digest for code in codes]),
        is_code_readable=all(code.is_code_readable for code in codes),
    )


def forget_hashes_of_user_code() -> None:
    """Clear the cached digests. Call this at the start of each new run.

    In a notebook, the user may have edited a class since the last run.
    """
    _cached_digests.cache_clear()


def current_source_digests(names: Iterable[str]) -> dict[str, str]:
    """Return a digest of each source file that some Python classes use, by the module's name.

    `names` are the classes' import paths. The files are read again, without using the cache.
    """
    codes = [_compute_digests(name) for name in filter(is_import_path, names)]
    return {module: digest for code in codes for module, digest in code.sources.items()}


def edited_modules(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """Return the names of the modules whose source digest differs between `before` and `now`.

    Both arguments map a module's name to the digest of its source file. A module that is in only
    one of them is ignored.
    """
    return sorted(module for module in before.keys() & now.keys() if before[module] != now[module])


def _compute_digests(path: str) -> CodeDigests:
    """Import the class or function at an import path, and compute the digests (hashes) of its code.

    The combined digest covers the code in memory, the source files of the user's modules, and the
    installed packages that they import.
    """
    cls = import_callable(path)
    # 1. Hash the code as it is in memory.
    hasher = LoadedCodeHasher(_is_user_module)
    try:
        digest_parts, is_code_readable = [hasher.digest(cls)], True
    except Exception:  # A user's object can raise anything when it is examined.
        digest_parts, is_code_readable = [], False

    # 2. Hash the user's source files, and the values that the code reads from those modules.
    bases = cls.__mro__ if isinstance(cls, type) else ()
    # The module in `path` is included even if it only imports the class from another module.
    modules = {
        split_import_path(path)[0],
        *(base.__module__ for base in bases),
        *hasher.user_modules,
    }
    files, packages = follow_imports(modules)
    sources = {module: source_digest(file) for module, file in files.items() if file}
    every_module_has_file = all(files.values())
    was_made_by_exec = cls.__module__ == "builtins"  # outside any module, so it has no source file
    is_code_readable = is_code_readable and every_module_has_file and not was_made_by_exec
    if is_code_readable:
        try:
            digest_parts.append(_digest_module_attributes(hasher, set(files), cls.__module__))
        except Exception:
            is_code_readable = False

    # 3. Cover the installed packages. Step 2 read only the user's files, so if `cls` comes from an
    # installed package, its file is hashed here.
    own_file = module_file(cls.__module__)
    if own_file and cls.__module__ not in files and not _is_main_library(cls.__module__):
        sources[cls.__module__] = source_digest(own_file)
    digest_parts += [_describe_installation(package) for package in sorted(packages)]
    if is_code_readable:
        digest = _hash([path, sorted(sources.items()), digest_parts])
    else:  # An edit could go unnoticed, so a random digest prevents the reuse of cached results.
        digest = uuid4().hex
    return CodeDigests(sources, digest, is_code_readable)


_cached_digests = cache(_compute_digests)


def _digest_module_attributes(hasher: LoadedCodeHasher, modules: set[str], own_module: str) -> str:
    """Hash the values, such as `helpers.SCALE`, that a user's class reads from other modules.

    Args:
        hasher: It must already have hashed the class, so that it knows the names in its code.
        modules: The names of the user's modules that the class imports.
        own_module: The module that defines the class. It is skipped, because its values were hashed
            together with the class.

    Returns:
        The names and digests of those values, as one string.
    """
    # Only imported modules are hashed below, and a method may import one when it first runs. Such
    # modules are imported now, so that the digest is the same before and after that call.
    for module in modules & hasher.mentioned_names:
        with suppress(ImportError):
            import_module(module)
    others = sorted(name for name in modules if name in sys.modules and name != own_module)
    return repr(hasher.digest_used_attributes([sys.modules[name] for name in others]))


def follow_imports(modules: set[str]) -> tuple[dict[str, Path | None], set[str]]:
    """Find all code that some modules import, directly or through the user's other modules.

    Args:
        modules: The names of the modules to start from.

    Returns:
        A dict and a set. The dict maps the name of each of the user's modules to its file, or to
        None for code without a file, as in a notebook. The set contains the names of the imported
        packages that are installed, except mi-lightning and its main dependencies.
    """
    files: dict[str, Path | None] = {}
    packages, visited = set(), set()
    pending = sorted(modules)
    while pending:
        module = pending.pop()
        if module in visited or _is_main_library(module):
            continue
        visited.add(module)
        file = module_file(module)
        if file and _LIBRARY_FOLDERS.intersection(file.parts):
            packages.add(module.partition(".")[0])
        elif file and _is_user_module(module):
            files[module] = file
            pending += _imported_names(module, file)
        elif _is_user_module(module) and (module in modules or module in sys.modules):
            files[module] = None
    return files, packages


def _imported_names(module: str, file: Path) -> Iterator[str]:
    """Yield the name of everything that `module` imports, even inside a function.

    `from a import b` yields both `a` and `a.b`, because `b` may be a module. The parent package of
    `module` is yielded too.
    """
    parent = module.rpartition(".")[0]
    package = module if file.stem == "__init__" else parent
    if parent:
        yield parent
    tree = _parse_source(file)
    if tree is None:
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            # `node.level` counts the dots in `from ..a import b`. Only a package allows such dots.
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)


def _is_main_library(module: str) -> bool:
    """Return whether a module is part of mi-lightning or of one of its main dependencies."""
    return module.partition(".")[0] in _DEPENDENCIES


def _is_user_module(module: str) -> bool:
    """Return whether a module is the user's own code.

    This is False for mi-lightning, the standard library and installed packages.
    """
    if _is_main_library(module):
        return False
    top_level = module.partition(".")[0]
    has_stdlib_name = top_level in sys.stdlib_module_names
    file = module_file(module) or module_file(top_level)
    if file is None:
        is_namespace_package = hasattr(sys.modules.get(module), "__path__")
        return not (has_stdlib_name or is_namespace_package or top_level.startswith("_cython"))
    is_stdlib = has_stdlib_name and file.is_relative_to(sysconfig.get_path("stdlib"))
    return not is_stdlib and not _LIBRARY_FOLDERS.intersection(file.parts)


def module_file(module: str) -> Path | None:
    """Return the file of the module with this name, or None. Nothing is imported."""
    if module in sys.modules:
        origin = getattr(sys.modules[module], "__file__", None)
    else:
        origin = _find_origin(module)
    return Path(origin) if origin and Path(origin).is_file() else None


def _find_origin(module: str) -> str | None:
    """Return where Python would load a module from, without importing its parent packages."""
    top_level, *submodules = module.split(".")
    try:
        spec = find_spec(top_level)
        for name in submodules:
            folders = list(spec.submodule_search_locations or ()) if spec else []
            # Only the last part of the name is passed. With the full dotted name, finding a folder
            # that has no __init__.py would need the parent package to be imported.
            spec = PathFinder.find_spec(name, folders) if folders else None
    except (ImportError, ValueError, KeyError):
        return None
    return spec.origin if spec else None


def _describe_installation(package: str) -> str:
    """Return text that changes when a package is installed again, even in the same version."""
    file = module_file(package)
    return f"{package} {file.stat().st_size} {file.stat().st_mtime_ns}" if file else package


def _parse_source(file: Path) -> ast.Module | None:
    """Return a file's syntax tree, or None if the file is binary or has a syntax error."""
    try:
        return ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return None


def source_digest(file: Path) -> str:
    """Return a digest of a module's source file, which ignores comments and layout."""
    tree = _parse_source(file)
    content = ast.unparse(tree).encode() if tree else file.read_bytes()
    return hashlib.sha256(content).hexdigest()[:_SOURCE_DIGEST_CHARACTERS]


def _hash(value: object) -> str:
    """Return the SHA-256 digest of a plain value's `repr`, in hexadecimal."""
    return hashlib.sha256(repr(value).encode()).hexdigest()
