"""The error for a user's mistake, and the phrases that such errors share."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class UserError(ValueError):
    """Bad input. The message names the cause and the cure; commands show it with no traceback."""


def suggestion(name: object, valid: Iterable[object]) -> str:
    """The nearest valid name, if any is near, and then all of them."""
    names = {str(v).lower(): str(v) for v in valid}
    close = get_close_matches(str(name).lower(), names, n=1)
    guess = f"Did you mean '{names[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {listing(names.values())}."


def listing(items: Iterable[object], most: int = 40) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "(none)") + rest


def without_password(text: str) -> str:
    return re.sub(r"(://[^:/@\s]*):\S*@", r"\1@", text)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a library that only some users need."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise UserError(
            f"This needs {error.name}. Add it with: pip install 'mi-lightning[{extra}]'"
        ) from error


class RunError(RuntimeError):
    """Some of a run's work failed. What finished is kept, and the message says how to go on."""


class ChangedError(UserError):
    """The data or the user's code is no longer what the work under way was planned with."""


class DamagedFileError(UserError):
    """One of our own files cannot be read, and not because a newer release wrote it."""
