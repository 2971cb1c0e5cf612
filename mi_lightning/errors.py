"""This module defines the package's exceptions, and helpers that build their messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class UserError(ValueError):
    """A mistake in the user's settings, data or files.

    The message says what is wrong and what to do. A command prints it without a traceback, and
    ends with status 2.

    Example:
        >>> import mi_lightning as mi
        >>> try:
        ...     mi.models.create("eegnt", n_chans=3, n_times=256, n_outputs=2, sfreq=128)
        ... except mi.UserError as error:
        ...     print(error)  # doctest: +ELLIPSIS
        Unknown model 'eegnt'. Did you mean 'eegnet'? Choose from: ...
    """


class ChangedError(UserError):
    """The error for data or user code that was changed while a training run was using it."""


class DamagedFileError(UserError):
    """The error for a file that mi-lightning wrote and that is now damaged.

    It is not raised for a file that a newer release of mi-lightning wrote.
    """


class RunError(RuntimeError):
    """The error for a training run that partly failed. The work that had finished is kept.

    The message says how to continue.
    """


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Return advice on an unknown name, such as "Did you mean 'a'? Choose from: a, b.".

    The first sentence is omitted if no valid name is similar.

    Args:
        name: The unknown name that the user gave. Letter case is ignored.
        valid: The names that would have been accepted.
    """
    by_lower_case = {str(item).lower(): str(item) for item in valid}
    closest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    guess = f"Did you mean '{by_lower_case[closest[0]]}'? " if closest else ""
    return f"{guess}Choose from: {format_list(by_lower_case.values())}."


def format_list(items: Iterable[object], most: int = 40) -> str:
    """Join items for a message, as in "a, b and 3 more". Return "(none)" if there are no items.

    Args:
        items: The things to list.
        most: How many of them to show. The others are only counted.
    """
    names = [str(item) for item in items]
    shown = ", ".join(names[:most]) or "(none)"
    if len(names) > most:
        return f"{shown} and {len(names) - most} more"
    return shown


def without_password(text: str) -> str:
    """Return `text` with the password removed from any URL of the form `x://user:password@host`."""
    return re.sub(r"(://[^:/@\s]*):\S*@", r"\1@", text)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import and return an optional dependency.

    Args:
        module: The name of the module to import.
        extra: The extra of mi-lightning that installs it, such as "export".

    Raises:
        UserError: If the module is not installed. The message contains the `pip install` command.
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise UserError(
            f"This feature needs the package {error.name}, which is not installed. Add it with: "
            f"pip install 'mi-lightning[{extra}]'"
        ) from error
