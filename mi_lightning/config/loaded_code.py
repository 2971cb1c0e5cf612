"""Describes a class as it is in memory, which may no longer be what its file says."""

import hashlib
import io
import random
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_PLAIN = (type(None), type(Ellipsis), bool, int, float, complex, str)
# No result depends on what these hold.
_STATELESS = (type(threading.Lock()), type(threading.RLock()), io.IOBase, weakref.ref)


class LoadedCode:
    """Digests objects together with the functions, classes and global values that they use.

    It raises if it meets an object whose state it cannot see.

    Args:
        is_users: Says whether a module, by its name, is the user's. Others count by name alone.
    """

    def __init__(self, is_users: Callable[[str], bool]) -> None:
        self.is_users = is_users
        self.modules: set[str] = set()  # the user's modules that were met
        self.names: set[str] = set()  # that the user's code mentions, so far
        self._digests: dict[int, str] = {}
        self._kept: list[Any] = []  # so that no object's id is used twice

    def digest(self, value: Any) -> str:
        """The same for the same code and values, in any process and from any folder."""
        if type(value) in _PLAIN:
            return repr(value)
        if isinstance(value, bytes | bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._digests:
            self._kept.append(value)
            self._digests[id(value)] = "an object that contains itself"
            parts = [type(value).__name__, *self._parts(value)]
            self._digests[id(value)] = hashlib.sha256(repr(parts).encode()).hexdigest()
        return self._digests[id(value)]

    def used_attributes(self, modules: list[ModuleType]) -> dict[str, str]:
        """Digests of the values in `modules` whose names the code mentions, however indirectly."""
        found: dict[str, str] = {}
        n_names = -1
        while n_names < len(self.names):
            n_names = len(self.names)
            for module in modules:
                for name in sorted(self.names & vars(module).keys()):
                    found[f"{module.__name__}.{name}"] = self.digest(vars(module)[name])
        return dict(sorted(found.items()))

    def _parts(self, value: Any) -> list[str]:
        if type(value) in (set, frozenset):
            # A set's order differs between processes. An enum lists its members in a fixed one.
            for kind in sorted({type(item) for item in value}, key=repr):
                self.digest(kind)
            return sorted(map(self.digest, value))
        if isinstance(value, ModuleType):
            self.modules |= {value.__name__} if self.is_users(value.__name__) else set()
            return [value.__name__]
        if isinstance(value, type | FunctionType):
            # A wrapper takes the `__module__` of what it wraps, but keeps its own globals.
            home = value.__globals__ if isinstance(value, FunctionType) else {}
            module = str(home.get("__name__", value.__module__))
            if not self.is_users(module):
                # A library's decorator may wrap a function of the user's.
                return [module, value.__name__, self.digest(vars(value).get("__wrapped__"))]
            self.modules.add(module)
        return [self.digest(part) for part in self._contents(value)]

    def _contents(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if isinstance(value, type):
            members = [item for item in vars(value).items() if _is_behaviour(*item)]
            return [value.__name__, *value.__bases__, *members]
        if isinstance(value, FunctionType):
            names = {name for name in _names_in(value.__code__) if not name.startswith("__")}
            self.names |= names
            used = [
                (name, value.__globals__[name]) for name in sorted(names & value.__globals__.keys())
            ]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *enclosed, *used]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, MethodType | BuiltinFunctionType):
            # As after `from random import random`, whose generator starts anew in each process.
            owner = None if _is_global_generator(value.__self__) else value.__self__
            return [value.__name__, getattr(value, "__func__", None), owner]
        return [type(value), *_state_of(value)]


def _state_of(instance: Any) -> list[Any]:
    """What pickling would save. It is walked instead, so that functions count by their code."""
    kind = type(instance)
    if isinstance(instance, _STATELESS):
        return []
    if kind.__module__.startswith("torch") and hasattr(instance, "tolist"):
        values = instance.detach().cpu().double().numpy()
        return [str(instance.dtype), values.shape, values.tobytes()]
    wrapped = getattr(instance, "__wrapped__", None)  # as by functools.cache
    try:
        reduced = instance.__reduce_ex__(4)
    except Exception:
        return [wrapped, dict(instance) if isinstance(instance, Mapping) else vars(instance)]
    if isinstance(reduced, str):  # it goes by its name
        return [wrapped, reduced]
    return [wrapped, *(list(part) if isinstance(part, Iterator) else part for part in reduced)]


def _is_global_generator(owner: Any) -> bool:
    numpy_random = sys.modules.get("numpy.random")
    draws: list[Any] = [random.random, *([numpy_random.rand] if numpy_random else [])]
    return any(owner is draw.__self__ for draw in draws)


def _is_behaviour(name: str, member: Any) -> bool:
    """Python keeps records in a class, under names such as `__module__`, and adds to them."""
    return isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():  # as `getattr` may be given
            yield constant
