"""This module finds the options of each config group, such as `model=eegnet`, and their values.

A choice is a built-in class, a file in our `conf/` folder, or a file in a `conf/` folder in the
user's working folder. The values that a choice brings are its preset.
"""

import logging
from pathlib import Path
from typing import Any

from mi_lightning.config import catalog
from mi_lightning.config.text_encoding import decode_lines
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, suggestion

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parent.parent
# A wheel has `conf/` and `sweeps/` inside the package, while a checkout has them next to it.
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF = _ROOT / "conf"
SWEEPS = _ROOT / "sweeps"
STARTER = _PACKAGE / "starter.pt"
_MAX_EXTENDS_DEPTH = 8
_MAX_DESCRIPTION_BYTES = 400

# Where a choice is defined: in a YAML file, or by a built-in class.
ChoiceSource = Path | catalog.ClassSource


def groups() -> list[str]:
    """Return the names of the config groups, such as "data" and "model", in alphabetical order."""
    folders = {path.name for path in CONF.iterdir() if path.is_dir()}
    return sorted(folders.union(catalog.KINDS_BY_GROUP))


def builtin_choices(group: str) -> dict[str, ChoiceSource]:
    """Return the built-in choices of a group by name, each with its file or class.

    For example, `eegnet` is a choice of the config group `model`, as in `model=eegnet`.

    Raises:
        UserError: If there is no such group.
    """
    if group not in groups():
        raise UserError(f"Unknown group '{group}'. {suggestion(group, groups())}")
    return {**catalog.builtin_classes_in_group(group), **_yaml_files(CONF / group)}


def choices(group: str) -> dict[str, ChoiceSource]:
    """Return the built-in and the user's choices of a group, by name in alphabetical order.

    For example, `eegnet` is a choice of the config group `model`, as in `model=eegnet`.

    A user's file never replaces a built-in choice, so that a name means the same everywhere.
    """
    return dict(sorted((_yaml_files(Path("conf", group)) | builtin_choices(group)).items()))


def warn_if_user_file_is_ignored(group: str, name: str) -> None:
    """Warn if the user's `conf/GROUP/NAME.yaml` is ignored because `name` is a built-in choice."""
    user_file, builtin = (
        _yaml_files(Path("conf", group)).get(name),
        builtin_choices(group).get(name),
    )
    if not user_file or not builtin:
        return
    # Inside mi-lightning's own source folder, `conf/` holds the built-in files themselves.
    is_identical = isinstance(builtin, Path) and builtin.read_bytes() == user_file.read_bytes()
    if not is_identical:
        log.warning(
            f"{user_file} is not used, because {group}={name} is a built-in choice. To use your "
            "file, rename it and choose it by its new name."
        )


def _yaml_files(folder: Path) -> dict[str, Path]:
    """Return the YAML files in `folder`, by their names without the suffix. Skip hidden files."""
    return {
        path.stem: path for path in folder.glob("[!.]*") if path.suffix.lower() in (".yaml", ".yml")
    }


def shipped_sweeps() -> dict[str, Path]:
    """Return the built-in sweep files, by their names without the suffix."""
    return {file.stem: file for file in sorted(SWEEPS.glob("*.yaml"))}


def sweep_file(name: str) -> Path:
    """Return the user's sweep file at the path `name`, or else the built-in one of that name.

    A sweep file lists the settings to try, as in a hyperparameter search.

    A built-in sweep may be named as `cltnet`, `cltnet.yaml` or `sweeps/cltnet.yaml`.

    Raises:
        UserError: If there is neither.
    """
    path = Path(name).expanduser()
    if path.is_file():
        return path
    builtin_files = shipped_sweeps()
    if path.stem not in builtin_files or str(path.parent) not in (".", "sweeps"):
        raise UserError(f"There is no sweep file {name}. {suggestion(path.stem, builtin_files)}")
    return builtin_files[path.stem]


def description(choice: ChoiceSource) -> str:
    """Return the description that `mi-lightning list` shows for a choice such as `model=eegnet`.

    For a class, this is the first line of its docstring. For a YAML file, this is the comment on
    the first line, or an empty string if that line is not a comment.
    """
    if isinstance(choice, catalog.ClassSource):
        return choice.description
    with choice.open("rb") as file:
        line = decode_lines(file.read(_MAX_DESCRIPTION_BYTES))[0].strip()
    return line.removeprefix("#").strip() if line.startswith("#") else ""


def preset(group: str, name: str, depth: int = 0) -> dict[str, Any]:
    """Return the default values (the preset) of a choice such as `model=eegnet`.

    If the choice's file has the line `extends: OTHER`, the values of OTHER are included, and the
    file's own values overrule them.

    Args:
        group: The config group, such as "model".
        name: A choice in that group. For a model, a preprocessing step, an objective or an
            augmentation, it may also be the import path of a user's class.
        depth: How many `extends` lines have been followed so far, to detect an endless loop.

    Raises:
        UserError: If there is no such choice, or if it extends itself.
    """
    file_or_class = choices(group).get(name)
    if isinstance(file_or_class, Path):
        return _read_preset_file(group, file_or_class, depth)
    accepts_user_classes = group in catalog.KINDS_BY_GROUP
    is_builtin_class = file_or_class is not None
    is_user_class = accepts_user_classes and catalog.is_import_path(name)
    if not is_builtin_class and not is_user_class:
        message = f"Unknown {group} '{name}'. {suggestion(name, choices(group))}"
        if accepts_user_classes:
            message += " To use your own class, such as Mine in my.py, write my.Mine."
        raise UserError(message)
    # For a class, the values only say which class it is. Its constructor has the defaults.
    if group == "model":
        return {"name": name}
    if group == "preprocess":
        return {"steps": [{"name": name}]}
    # A built-in objective or augmentation is identified by its key, such as `augment.noise`.
    # A user's class needs its import path, which is stored under `_target_`.
    return {} if is_builtin_class else {"_target_": name}


def _read_preset_file(group: str, file: Path, depth: int) -> dict[str, Any]:
    """Return the values in the YAML file of a config choice, such as `conf/model/mine.yaml`.

    If the file has the line `extends: OTHER`, the values of the choice OTHER are its defaults.
    """
    values = read_yaml(file)
    parent = values.pop("extends", None)
    if parent is None:
        return values
    if depth > _MAX_EXTENDS_DEPTH:
        raise UserError(
            f"{file} extends itself, directly or through other files. Change or remove its "
            "'extends' line."
        )
    inherited = preset(group, str(parent), depth + 1)
    if group in ("objective", "augment"):
        # The file's name normally says which Python class to build, but no class is called "mine".
        # So the key `_target_`, which names the class to build, is set to the parent.
        inherited = {"_target_": str(parent)} | inherited
    return inherited | values
