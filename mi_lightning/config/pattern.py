"""This module compiles `data.pattern`, which chooses files and reads names from their paths.

A pattern is a glob with fields, such as `{subject}/{session}/*.edf`, or a regular expression with
named groups.
"""

import re

from mi_lightning.errors import UserError, suggestion

# What a pattern can read from a path.
FIELDS = ("subject", "session", "run", "label")
_FIELD_ALIASES = {"class": "label", "sub": "subject", "ses": "session"}
# A pattern that has any of this syntax is a regular expression, and not a glob.
_REGEX_SYNTAX = re.compile(r"\(\?|\\[dw.]|\(.*\|.*\)|^\^|\$$")
# One part of a glob: text in braces, a set in brackets, a double star, or any one character.
_GLOB_TOKEN = re.compile(r"\{[^{}]*\}|\[[^\]]+\]|\*\*/?|.")
_REGEX_FOR_WILDCARD = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]", "\\": "/"}


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """Compile `data.pattern` into a regular expression that ignores letter case.

    The result is meant to be searched for in a file's path.

    Args:
        pattern: A glob or a regular expression. A glob may omit the parent folders and the
            file's extension.

    Raises:
        UserError: If the pattern is invalid, or has a field (a placeholder such as `{subject}`)
            whose name is not in `FIELDS`.
    """
    regex = pattern if _REGEX_SYNTAX.search(pattern) else _glob_to_regex(pattern)
    # Other languages write a named group without Python's P.
    regex = re.sub(r"\(\?<(?=\w)", "(?P<", regex)
    try:
        compiled = re.compile(regex, re.IGNORECASE)
    except (re.error, RecursionError, OverflowError) as error:
        raise UserError(
            f"'{pattern[:200]}' is not a valid pattern for file paths: {error}. A valid example "
            "is '{subject}/{session}/*.edf'."
        ) from None
    for field in compiled.groupindex:
        if field not in FIELDS:
            raise UserError(
                f"the pattern for file paths contains the unknown placeholder '{field}'. "
                f"{suggestion(field, FIELDS)}"
            )
    return compiled


def _glob_to_regex(glob: str) -> str:
    """Translate a glob into a regular expression, with a named group for each field.

    A field is a placeholder such as `{subject}`, which reads that name from a file's path.
    """
    tokens = _GLOB_TOKEN.findall(re.sub(r"\*{3,}", "**", glob.removeprefix("./")))
    parts, seen_fields = [], set()
    for token, next_token in zip(tokens, [*tokens[1:], ""], strict=False):
        if token.startswith("{") and "," in token:
            alternatives = map(re.escape, token[1:-1].split(","))
            parts.append(f"(?:{'|'.join(alternatives)})")
        elif token.startswith("{") and len(token) > 1:
            field = token[1:-1].partition(":")[0].strip().lower()
            field = _FIELD_ALIASES.get(field, field)
            if field in seen_fields:  # A repeated field must match the same text again.
                parts.append(f"(?P={field})")
            else:
                parts.append(f"(?P<{field}>{_field_regex(field, next_token)})")
            seen_fields.add(field)
        elif token.startswith("[") and len(token) > 1:
            parts.append(token.replace("[!", "[^"))
        else:
            parts.append(_REGEX_FOR_WILDCARD.get(token, re.escape(token)))
    optional_extension = r"(?:\.\w+(?:\.gz)?)?"
    return f"(?:^|/){''.join(parts)}{optional_extension}$"


def _field_regex(field: str, next_token: str) -> str:
    """Return the regular expression for a field such as `{subject}` in a file name pattern.

    `next_token` is the part of the pattern that follows the field. If that is `*`, the field
    matches only one word, because nothing else marks where the field ends.
    """
    if next_token != "*":
        return "[^/]+?"
    # Just before a wildcard, only the end of a word can mark the end of the field.
    if field == "label":
        return r"(?:[^\W\d_]+|\d+)"  # only letters or only digits, so `left01` gives `left`
    return r"[^\W_]+"  # any mix of letters and digits
