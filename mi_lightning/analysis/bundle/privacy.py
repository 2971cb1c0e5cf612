"""Takes the author's paths and passwords out of what goes into a bundle."""

import re
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any

REMOVED = "REMOVED"
_SECRET_NAME = (
    r"(?!(?:cls|class|mask)_)(?:\w*_)?"
    r"(?:password|passwd|pwd|secret|token|credentials?|(?:api|access|secret|private)_?key)"
)
_SECRET_KEY = re.compile(rf"(?i)(?:.*\.)?{_SECRET_NAME}")
_SECRET_ASSIGNMENT = re.compile(rf"""(?i)(\b{_SECRET_NAME}["']?(?:: *str)? *[=:] *["'])[^"'\n]+""")
_URL_LOGIN = re.compile(r"""(?<=://)[^\s/"']*:[^\s"']*@|(?<=://)[^\s/"']+@""")
_URL_SECRET = re.compile(rf"""(?i)([?&](?:{_SECRET_NAME}|key|sig|signature)=)[^&\s"']+""")
_WHOLE_PATH = re.compile(r"(?:/|~\w*/|[A-Za-z]:[\\/]|\\\\)[^\n]+")
_FILE_URL = re.compile(r"""(file:(?://)?|sqlite:///)((?:/|[A-Za-z]:)[^\s"']+)""")
_NAME = r"""[^\s/\\"'`,;:()\[\]{}<>|]+"""
_PATH_IN_TEXT = re.compile(
    rf"(?<![\w.:/\\~)\]}}])(?:(?:~|/{_NAME})(?:/{_NAME})+|[A-Za-z]:(?:[\\/]+{_NAME}){{2,}})"
)
# In source code, other text can look like a path. Only these are taken for the author's.
_PERSONAL = re.compile(r"~|[A-Za-z]:|/(?:home|Users|root|mnt|media|scratch|Volumes)/")
_SYSTEM = ("/usr/", "/bin/", "/dev/", "/proc/", "/sys/", "/etc/")


class Cleaner:
    """Replaces each absolute path by a relative one that keeps only its last name.

    A path gets the same replacement wherever it appears, and no two paths share one.
    """

    def __init__(self) -> None:
        self.replacements: dict[str, str] = {}
        self.secrets: set[str] = set()
        for folder in map(str, (Path.home(), Path.cwd())):
            if " " in folder:  # among other words, a pattern would find only its first part
                self.path(folder)

    def path(self, path: str, folder: str = "files") -> str:
        """The replacement of `path`. The first call decides which `folder` it lies in."""
        if path not in self.replacements:
            parts = PureWindowsPath(path).parts  # this reads either kind of slash
            is_home = Path(path) == Path.home() or parts[-2:-1] in (("home",), ("Users",))
            name = "home" if is_home else PureWindowsPath(path).name or "root"
            choices = (f"{folder}/{name}" if n == 1 else f"{folder}/{n}/{name}" for n in count(1))
            taken = set(self.replacements.values())
            self.replacements[path] = next(choice for choice in choices if choice not in taken)
        return self.replacements[path]

    def value(self, value: Any, is_secret: bool = False) -> Any:
        """A copy of some settings, with every text in them cleaned."""
        if isinstance(value, dict):
            return {
                key: self.value(item, is_secret or bool(_SECRET_KEY.fullmatch(str(key))))
                for key, item in value.items()
            }
        if isinstance(value, list | tuple):
            return [self.value(item, is_secret) for item in value]
        if not isinstance(value, str) or not value:
            return value
        if is_secret:
            self.secrets.add(value)
            return REMOVED
        return self.path(value) if _WHOLE_PATH.fullmatch(value) else self.text(value)

    def text(self, text: str) -> str:
        """A name, a note or a setting, in which a path may stand among other words."""
        for secret in self.secrets:  # a grid's run is named after its settings
            text = text.replace(f"={secret}", f"={REMOVED}")
        return _PATH_IN_TEXT.sub(lambda found: self.path(found[0]), self._without_known(text))

    def source(self, source: str) -> str:
        """The text of a Python module."""

        def replace(found: re.Match[str]) -> str:
            path = found[0]
            is_here = Path(*Path(path).parts[:2]).exists() and not path.startswith(_SYSTEM)
            return self.path(path) if is_here or _PERSONAL.match(path) else path

        source = _SECRET_ASSIGNMENT.sub(rf"\1{REMOVED}", self._without_known(source))
        return _PATH_IN_TEXT.sub(replace, source)

    def _without_known(self, text: str) -> str:
        """Paths that are known already go first, because they may have spaces in them."""
        for path in sorted(self.replacements, key=len, reverse=True):
            if len(PureWindowsPath(path).parts) > 2 and path in text:
                pieces = re.split(rf"(?<![\w.]){re.escape(path)}(?![\w-])", text)
                text = self.replacements[path].join(pieces)
        text = _FILE_URL.sub(lambda found: found[1] + self.path(found[2]), text)
        return _URL_SECRET.sub(rf"\1{REMOVED}", _URL_LOGIN.sub("", text))
