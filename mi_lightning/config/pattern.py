"""`data.pattern`: a glob with {fields}, or a regular expression with named groups."""

import re

from mi_lightning.errors import UserError, suggestion

FIELDS = ("subject", "session", "run", "label")
_REGEX = re.compile(r"\(\?|\\[dw.]|\(.*\|.*\)|^\^|\$$")
_TOKEN = re.compile(r"\{[^{}]*\}|\[[^\]]+\]|\*\*/?|.")
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]", "\\": "/"}


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """To be searched for in a file's path. A glob may leave out upper folders and the extension."""
    text = pattern if _REGEX.search(pattern) else _from_glob(pattern)
    try:
        compiled = re.compile(re.sub(r"\(\?<(?=\w)", "(?P<", text), re.IGNORECASE)
    except (re.error, RecursionError, OverflowError) as error:
        raise UserError(f"'{pattern[:200]}' is not a valid pattern: {error}.") from None
    for field in compiled.groupindex:
        if field not in FIELDS:
            raise UserError(f"there is no field '{field}'. {suggestion(field, FIELDS)}")
    return compiled


def _from_glob(glob: str) -> str:
    tokens = _TOKEN.findall(re.sub(r"\*{3,}", "**", glob.removeprefix("./")))
    parts, seen = [], set()
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        if token.startswith("{") and "," in token:
            parts.append(f"(?:{'|'.join(map(re.escape, token[1:-1].split(',')))})")
        elif token.startswith("{") and len(token) > 1:
            field = token[1:-1].partition(":")[0].strip().lower()
            field = {"class": "label", "sub": "subject", "ses": "session"}.get(field, field)
            # Just before a wildcard, nothing marks a field's end but the end of its word.
            value = r"(?:[^\W\d_]+|\d+)" if field == "label" else r"[^\W_]+"
            value = value if following == "*" else "[^/]+?"
            parts.append(f"(?P={field})" if field in seen else f"(?P<{field}>{value})")
            seen.add(field)
        elif token.startswith("[") and len(token) > 1:
            parts.append(token.replace("[!", "[^"))
        else:
            parts.append(_WILDCARDS.get(token, re.escape(token)))
    return rf"(?:^|/){''.join(parts)}(?:\.\w+(?:\.gz)?)?$"
