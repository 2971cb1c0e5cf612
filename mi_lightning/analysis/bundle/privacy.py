"""Removes the author's paths and passwords from a bundle, the zip file that shares a study."""

import re
from pathlib import Path, PureWindowsPath
from typing import Any

REMOVED = "REMOVED"
PLACEHOLDER_FOLDER = "files"  # By default, a private path is replaced by one in this folder.
# This matches names such as db_password or api_key, but not a Transformer's cls_token.
_SECRET_NAME = (
    r"(?!(?:cls|class|mask)_)(?:\w*_)?"
    r"(?:password|passwd|pwd|secret|token|credentials?|(?:api|access|secret|private)_?key)"
)
_SECRET_KEY = re.compile(rf"(?i)(?:.*\.)?{_SECRET_NAME}")
# This matches a secret in source code, such as API_KEY = "abc". Group 1 is all before the value.
_SECRET_ASSIGNMENT = re.compile(rf"""(?i)(\b{_SECRET_NAME}["']?(?:: *str)? *[=:] *["'])[^"'\n]+""")
# These match the user:password@ of a URL, and a secret in its query such as ?token=abc.
_URL_LOGIN = re.compile(r"""(?<=://)[^\s/"']*:[^\s"']*@|(?<=://)[^\s/"']+@""")
_URL_SECRET = re.compile(rf"""(?i)([?&](?:{_SECRET_NAME}|key|sig|signature)=)[^&\s"']+""")
# This matches a string that is entirely an absolute path, on Unix or Windows. It may have spaces.
_WHOLE_PATH = re.compile(r"(?:/|~\w*/|[A-Za-z]:[\\/]|\\\\)[^\n]+")
_FILE_URL = re.compile(r"""(?P<scheme>file:(?://)?|sqlite:///)(?P<path>(?:/|[A-Za-z]:)[^\s"']+)""")
_PATH_PART = r"""[^\s/\\"'`,;:()\[\]{}<>|]+"""
# This matches an absolute path among other words. It must have at least two parts and no spaces.
_PATH_IN_TEXT = re.compile(
    rf"(?<![\w.:/\\~)\]}}])(?:(?:~|/{_PATH_PART})(?:/{_PATH_PART})+|[A-Za-z]:(?:[\\/]+{_PATH_PART}){{2,}})"
)
# In source code, other text can look like a path. So a path there is replaced only if it begins
# like this, or if its top folder exists on this machine and is not a system folder.
_PERSONAL_PATH = re.compile(r"~|[A-Za-z]:|/(?:home|Users|root|mnt|media|scratch|Volumes)/")
_SYSTEM_FOLDERS = ("/usr/", "/bin/", "/dev/", "/proc/", "/sys/", "/etc/")


class Cleaner:
    """Prepares text and settings for sharing: removes passwords and makes absolute paths relative.

    For example, `/home/alice/w.pt` becomes `files/w.pt`. A path gets the same replacement wherever
    it appears, and different paths get different replacements.

    Attributes:
        replacements: The replacement of each path that has been seen.
        secrets: The secret values that have been seen in settings.
    """

    def __init__(self) -> None:
        self.replacements: dict[str, str] = {}
        self.secrets: set[str] = set()
        for folder in map(str, (Path.home(), Path.cwd())):
            # The search for paths in a text stops at a space, so it would miss part of
            # "/home/Ann Lee". Once remembered, that path is replaced in full.
            if " " in folder:
                self.remember_path(folder)

    def remember_path(self, path: str, folder: str = PLACEHOLDER_FOLDER) -> None:
        """Choose `folder/NAME` as the replacement for `path`, and store it for all later texts."""
        self.replacement_for(path, folder)  # This stores the replacement in `self.replacements`.

    def replacement_for(self, path: str, folder: str = PLACEHOLDER_FOLDER) -> str:
        """Return a short relative path to publish in place of one of the author's private paths.

        For example, `/home/alice/w.pt` becomes `files/w.pt`. The replacement is remembered, so that
        the same path is replaced in the same way in later texts.

        Args:
            path: The author's path.
            folder: The first part of the replacement. It is ignored if the path was replaced
                before.
        """
        if path not in self.replacements:
            parts = PureWindowsPath(path).parts  # It accepts both / and \.
            # The last name of a home folder is the user's name, so it is not kept.
            is_home = Path(path) == Path.home() or parts[-2:-1] in (("home",), ("Users",))
            name = "home" if is_home else PureWindowsPath(path).name or "root"
            taken = set(self.replacements.values())
            replacement, number = f"{folder}/{name}", 1
            while replacement in taken:
                number += 1
                replacement = f"{folder}/{number}/{name}"
            self.replacements[path] = replacement
        return self.replacements[path]

    def clean_settings(self, value: Any, is_secret: bool = False) -> Any:
        """Return a copy of some settings, with the paths and secrets removed from every string.

        Args:
            value: A plain value, or nested dicts and lists of them.
            is_secret: Whether the value is under a key such as `password`. Its strings are then
                replaced by `REMOVED`.
        """
        if isinstance(value, dict):
            return {
                key: self.clean_settings(item, is_secret or bool(_SECRET_KEY.fullmatch(str(key))))
                for key, item in value.items()
            }
        if isinstance(value, list | tuple):
            return [self.clean_settings(item, is_secret) for item in value]
        if not isinstance(value, str) or not value:
            return value
        if is_secret:
            self.secrets.add(value)
            return REMOVED
        return (
            self.replacement_for(value) if _WHOLE_PATH.fullmatch(value) else self.clean_text(value)
        )

    def clean_text(self, text: str) -> str:
        """Remove paths and secrets from a text, such as a note, that also contains other words."""
        # A run's name can contain a setting, as in "db.password=abc". The "=" is matched too, so
        # that a short secret does not change unrelated words.
        for secret in self.secrets:
            text = text.replace(f"={secret}", f"={REMOVED}")
        return _PATH_IN_TEXT.sub(
            lambda match: self.replacement_for(match[0]), self._clean_known_paths_and_urls(text)
        )

    def clean_source_code(self, source: str) -> str:
        """Remove the author's paths and secrets from the source code of a Python module.

        Text that looks like a path is kept, unless it seems to be a path on the author's machine.
        """

        def replace(match: re.Match[str]) -> str:
            """Return the replacement if the match is a path of the author's. Keep other text."""
            path = match[0]
            top_folder = Path(*Path(path).parts[:2])  # For /data/ann/eeg, this is /data.
            # If that folder exists on this machine, the text is probably a real path.
            is_local = top_folder.exists() and not path.startswith(_SYSTEM_FOLDERS)
            return self.replacement_for(path) if is_local or _PERSONAL_PATH.match(path) else path

        source = _SECRET_ASSIGNMENT.sub(rf"\1{REMOVED}", self._clean_known_paths_and_urls(source))
        return _PATH_IN_TEXT.sub(replace, source)

    def _clean_known_paths_and_urls(self, text: str) -> str:
        """Replace the paths that were seen before, and remove paths and secrets from URLs.

        Call this before searching for new paths with `_PATH_IN_TEXT`. That pattern stops at a
        space, so it would replace only the start of a known path that contains spaces.
        """
        for path in sorted(self.replacements, key=len, reverse=True):
            # A short path such as /data (the root and one name) could match unrelated text.
            n_parts = len(PureWindowsPath(path).parts)  # It accepts both / and \.
            if n_parts > 2 and path in text:
                # Match only whole names, so that /home/al does not match /home/alice.
                whole_path = rf"(?<![\w.]){re.escape(path)}(?![\w-])"
                # Unlike `re.sub`, this does not treat a backslash in the replacement specially.
                text_around_path = re.split(whole_path, text)
                text = self.replacements[path].join(text_around_path)
        # sqlite:////home/ann/runs.db becomes sqlite:///files/runs.db.
        text = _FILE_URL.sub(lambda url: url["scheme"] + self.replacement_for(url["path"]), text)
        text = _URL_LOGIN.sub("", text)  # https://ann:abc@host becomes https://host.
        return _URL_SECRET.sub(rf"\1{REMOVED}", text)  # ?token=abc becomes ?token=REMOVED.
