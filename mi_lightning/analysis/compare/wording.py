"""Formats names and p values for the sentences of a comparison report.

A name that the user chose can look like an ordinary word, such as "a" or "Mine", and can contain
spaces and commas. So the sentences put every name of a method or a data set in quotes.
"""

from collections.abc import Iterable

from mi_lightning.errors import format_list


def join_with_and(items: list[str], most: int = 4) -> str:
    """Join items as in "a, b and c". After `most` items, the others are only counted."""
    if 1 < len(items) <= most:
        return f"{', '.join(items[:-1])} and {items[-1]}"
    return format_list(items, most)


def list_names(noun: str, names: Iterable[str], most: int = 4) -> str:
    """Return a noun and the distinct names in quotes: "method 'a'" or "methods 'a' and 'b'".

    After `most` names, the others are only counted.
    """
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    plural_ending = "s" if len(quoted) > 1 else ""
    return f"{noun}{plural_ending} {join_with_and(quoted, most)}"


def format_p(p: float) -> str:
    """Format a p value for a sentence, as "p = 0.012" or "p < 0.001"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
