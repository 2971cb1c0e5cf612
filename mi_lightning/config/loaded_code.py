"""This module computes a hash (digest) of the code of a Python class or function in memory.

The code in memory can differ from its source file, for example after the file was edited while a
notebook was open. `user_code.py` combines this hash with that of the file, so that a cached trained
model is never reused for changed code.
"""

import hashlib
import io
import random
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

# The `repr` of these types describes a value completely.
_SCALAR_TYPES = (type(None), type(Ellipsis), bool, int, float, complex, str)
# No result depends on what objects of these types hold.
_STATELESS_TYPES = (type(threading.Lock()), type(threading.RLock()), io.IOBase, weakref.ref)
_PICKLE_PROTOCOL = 4


class LoadedCodeHasher:
    """Compute hashes (digests) of Python objects, including the code and globals that they use.

    Args:
        is_user_module: Says whether the module of a given name is the user's. For a class or
            function from another module, only its name goes into the digest.

    Attributes:
        user_modules: The names of the user's modules that the digests have covered so far.
        mentioned_names: The global and attribute names found so far in the user's code.
    """

    def __init__(self, is_user_module: Callable[[str], bool]) -> None:
        self.is_user_module = is_user_module
        self.user_modules: set[str] = set()
        self.mentioned_names: set[str] = set()
        self._digests_by_id: dict[int, str] = {}
        # Python reuses the id of a freed object, so every object with a digest is kept alive.
        self._kept_alive: list[Any] = []

    def digest(self, value: Any) -> str:
        """Return a digest of `value` that is the same in any process and from any folder.

        Raises:
            Exception: Of any type, if `value` uses an object whose state cannot be read.
        """
        if type(value) in _SCALAR_TYPES:
            return repr(value)
        if isinstance(value, bytes | bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._digests_by_id:
            self._kept_alive.append(value)
            # This placeholder ends the recursion if the object refers to itself.
            self._digests_by_id[id(value)] = "an object that contains itself"
            parts = [type(value).__name__, *self._digests_of_parts(value)]
            self._digests_by_id[id(value)] = hashlib.sha256(repr(parts).encode()).hexdigest()
        return self._digests_by_id[id(value)]

    def digest_used_attributes(self, modules: list[ModuleType]) -> dict[str, str]:
        """Return a digest of each attribute of `modules` whose name appears in the user's code.

        For example, `helpers.SCALE` is included if the code contains the name `SCALE`. An attribute
        can be a function that contains further names, so the search repeats until it finds no new
        name.

        Returns:
            The digests by `module.attribute`, in alphabetical order.
        """
        digests: dict[str, str] = {}
        n_names_before = -1
        while n_names_before < len(self.mentioned_names):
            n_names_before = len(self.mentioned_names)
            for module in modules:
                for name in sorted(self.mentioned_names & vars(module).keys()):
                    digests[f"{module.__name__}.{name}"] = self.digest(vars(module)[name])
        return dict(sorted(digests.items()))

    def _digests_of_parts(self, value: Any) -> list[str]:
        """Return the digests or names that together identify `value`."""
        if type(value) in (set, frozenset):
            return self._digests_of_set_items(value)
        if isinstance(value, ModuleType):
            if self.is_user_module(value.__name__):
                self.user_modules.add(value.__name__)
            return [value.__name__]
        if isinstance(value, type | FunctionType):
            # Find the module in which the code was written. A decorator may have overwritten a
            # function's `__module__`, so `__name__` in the function's globals is more reliable.
            global_values = value.__globals__ if isinstance(value, FunctionType) else {}
            module = str(global_values.get("__name__", value.__module__))
            if not self.is_user_module(module):
                # Library code counts only by its name. But if it is a decorator's wrapper, the
                # function inside may be the user's, so that function is hashed too.
                wrapped_function = vars(value).get("__wrapped__")
                return [module, value.__name__, self.digest(wrapped_function)]
            self.user_modules.add(module)
        return [self.digest(part) for part in self._parts(value)]

    def _digests_of_set_items(self, items: set[Any] | frozenset[Any]) -> list[str]:
        """Return the sorted digests of a set's items, which are the same in every process."""
        # This loop matters for a set of enum members, such as {Hand.LEFT, Hand.RIGHT}.
        # A member refers to its class, and the class refers back to all its members. `digest` cuts
        # such a cycle at the object where it started, and remembers the results. So starting at
        # LEFT gives other digests than starting at RIGHT, and a set's order differs between
        # processes. Hashing the class first makes the cycle always start at the same object.
        for item_type in sorted({type(item) for item in items}, key=repr):
            self.digest(item_type)
        return sorted(map(self.digest, items))

    def _parts(self, value: Any) -> list[Any]:
        """Return the objects that `value` is made of, such as a list's items or a class's code."""
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if isinstance(value, type):
            members = [item for item in vars(value).items() if _affects_behaviour(*item)]
            return [value.__name__, *value.__bases__, *members]
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, MethodType | BuiltinFunctionType):
            # `from random import random` gives a method of a generator whose state differs in
            # each process, so that state is left out.
            owner = None if _is_global_generator(value.__self__) else value.__self__
            return [value.__name__, getattr(value, "__func__", None), owner]
        return [type(value), *_instance_state(value)]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        """Return a function's code and defaults, and the global and closure values it uses."""
        names = {name for name in _names_in(function.__code__) if not name.startswith("__")}
        self.mentioned_names |= names
        global_names = sorted(names & function.__globals__.keys())
        used_globals = [(name, function.__globals__[name]) for name in global_names]
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [function.__code__, *defaults, *closure, *used_globals]


def _instance_state(instance: Any) -> list[Any]:
    """Return the objects that `pickle` would save for `instance`.

    `instance` is not really pickled, because pickle records only a function's name, and so would
    miss a change to the function's code.
    """
    if isinstance(instance, _STATELESS_TYPES):
        return []
    is_tensor = type(instance).__module__.startswith("torch") and hasattr(instance, "tolist")
    if is_tensor:
        values = instance.detach().cpu().double().numpy()
        return [str(instance.dtype), values.shape, values.tobytes()]
    # A decorator such as `functools.cache` turns a function into an object. The original function
    # is always included in the result, so that an edit to its code changes the digest.
    decorated_function = getattr(instance, "__wrapped__", None)
    try:
        # Pickle calls this method to get the object's constructor, arguments, attributes and items.
        pickle_parts = instance.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:  # The object cannot be pickled, so its contents are read directly.
        return [
            decorated_function,
            dict(instance) if isinstance(instance, Mapping) else vars(instance),
        ]
    if isinstance(pickle_parts, str):  # Pickle would save only the object's global name.
        return [decorated_function, pickle_parts]
    state = [decorated_function]
    for part in pickle_parts:
        # The items of a list or a dict come as an iterator.
        state.append(list(part) if isinstance(part, Iterator) else part)
    return state


def _is_global_generator(owner: Any) -> bool:
    """Return whether `owner` is the global random generator of Python or of NumPy."""
    functions: list[Any] = [random.random]
    numpy_random = sys.modules.get("numpy.random")
    if numpy_random:
        functions.append(numpy_random.rand)
    return any(owner is function.__self__ for function in functions)


def _affects_behaviour(name: str, member: Any) -> bool:
    """Return whether a class's member is the author's code or data, and not added by Python.

    Python stores its own records in a class, under names such as `__module__`, and adds more while
    the program runs. Those records must not change the digest.
    """
    return isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that `code` and its nested functions may use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():
            yield constant  # The code may pass this text to `getattr`.
