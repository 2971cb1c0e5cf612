"""Describes a class as it is in memory, which may no longer be what its file says."""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

_PLAIN = (type(None), type(Ellipsis), bool, int, float, complex, str, bytes)


class LoadedCode:
    """Digests objects together with the functions, classes and global values that they use.

    Args:
        is_users: Says whether a module, by its name, is the user's. Others count by name alone.
    """

    def __init__(self, is_users: Callable[[str], bool]) -> None:
        self.is_users = is_users
        self.modules: set[str] = set()  # the user's modules that were met
        self._seen: dict[int, Any] = {}  # the objects are kept, so that no id is used twice
        self._numbers: dict[int, int] = {}

    def digest(self, value: Any) -> str:
        """The same for the same code and values, in any process and from any folder."""
        if isinstance(value, _PLAIN):
            return repr(value)
        # Equal tuples may or may not be one object, and they cannot contain themselves.
        if not isinstance(value, tuple | frozenset):
            if id(value) in self._seen:
                return f"object {self._numbers[id(value)]}"
            self._seen[id(value)], self._numbers[id(value)] = value, len(self._numbers)
        parts = [type(value).__name__, *self._parts(value)]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _parts(self, value: Any) -> list[str]:
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, ModuleType | type | FunctionType):
            module = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
            if not self.is_users(module):
                # A library's decorator may wrap a function of the user's.
                return [module, value.__name__, self.digest(vars(value).get("__wrapped__"))]
            self.modules.add(module)
        return [self.digest(part) for part in self._contents(value)]

    def _contents(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, ModuleType):
            return [item for item in sorted(vars(value).items()) if not item[0].startswith("__")]
        if isinstance(value, type):
            members = [item for item in vars(value).items() if _is_behaviour(*item)]
            return [value.__name__, *value.__bases__, *members]
        if isinstance(value, FunctionType):
            names = sorted(set(_names_in(value.__code__)) & value.__globals__.keys())
            used = [(name, value.__globals__[name]) for name in names if not name.startswith("__")]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *enclosed, *used]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        return _state_of(value)


def _state_of(instance: Any) -> list[Any]:
    kind = type(instance)
    if kind.__module__.startswith("torch") and hasattr(instance, "tolist"):
        return [str(instance.dtype), repr(instance.tolist())]  # its pickle differs every time
    wrapped = [getattr(instance, name, None) for name in ("func", "__wrapped__", "__func__")]
    try:
        state = hashlib.sha256(pickle.dumps(instance)).hexdigest()
    except Exception:  # such as a lock or an open file, which no result depends on
        state = ""
    return [kind, state, *filter(callable, wrapped)]


def _is_behaviour(name: str, member: Any) -> bool:
    """Python keeps records in a class, under names such as `__module__`, and adds to them."""
    return isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
