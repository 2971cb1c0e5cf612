"""Each group's choices: the built-in classes, our files in `conf/`, and the user's own `conf/`."""

import logging
from pathlib import Path
from typing import Any

from mi_lightning.config import catalog
from mi_lightning.config.text_encoding import decode_lines
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, suggestion

log = logging.getLogger(__name__)
_PACKAGE = Path(__file__).parent.parent
# A wheel has both folders inside the package, and a checkout beside it.
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF = _ROOT / "conf"
SWEEPS = _ROOT / "sweeps"
STARTER = _PACKAGE / "starter.pt"
_MOST_EXTENDS = 8


def groups() -> list[str]:
    return sorted({path.name for path in CONF.iterdir() if path.is_dir()} | {*catalog.KINDS})


def shipped(group: str) -> dict[str, Path | catalog.Entry]:
    if group not in groups():
        raise UserError(f"Unknown group '{group}'. {suggestion(group, groups())}")
    return {**catalog.in_group(group), **_files(CONF / group)}


def choices(group: str) -> dict[str, Path | catalog.Entry]:
    """A user's file adds a choice, but never replaces one: a name means the same everywhere."""
    return dict(sorted((_files(Path("conf", group)) | shipped(group)).items()))


def note_if_hidden(group: str, name: str) -> None:
    own, ours = _files(Path("conf", group)).get(name), shipped(group).get(name)
    if own and ours and not (isinstance(ours, Path) and ours.read_bytes() == own.read_bytes()):
        log.warning(f"{own} is not used, since {group}={name} is built in. Give it another name.")


def _files(folder: Path) -> dict[str, Path]:
    return {p.stem: p for p in folder.glob("[!.]*") if p.suffix.lower() in (".yaml", ".yml")}


def sweep_file(name: str) -> Path:
    """The user's file; failing that, the shipped one, with or without its folder and suffix."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    shipped = {file.stem: file for file in sorted(SWEEPS.glob("*.yaml"))}
    if path.stem not in shipped or str(path.parent) not in (".", "sweeps"):
        raise UserError(f"There is no sweep file {name}. {suggestion(path.stem, shipped)}")
    return shipped[path.stem]


def description(choice: Path | catalog.Entry) -> str:
    """The first line of a class's docstring, or of a file if that is a comment."""
    if isinstance(choice, catalog.Entry):
        return choice.description
    with choice.open("rb") as file:
        line = decode_lines(file.read(400))[0].strip()
    return line.removeprefix("#").strip() if line.startswith("#") else ""


def preset(group: str, name: str, depth: int = 0) -> dict[str, Any]:
    """A choice's values, laid over those of the choice that it `extends`."""
    found = choices(group).get(name)
    if isinstance(found, Path):
        values = read_yaml(found)
        if (parent := values.pop("extends", None)) is None:
            return values
        if depth > _MOST_EXTENDS:
            raise UserError(f"{found} extends itself.")
        return _extended(group, str(parent), depth) | values
    if not found and not (group in catalog.KINDS and catalog.is_import_path(name)):
        own = " For class Mine in my.py, write my.Mine." * (group in catalog.KINDS)
        raise UserError(f"Unknown {group} '{name}'. {suggestion(name, choices(group))}{own}")
    if group in ("objective", "augment"):
        return {} if found else {"_target_": name}
    return {"name": name} if group == "model" else {"steps": [{"name": name}]}


def _extended(group: str, parent: str, depth: int) -> dict[str, Any]:
    values = preset(group, parent, depth + 1)
    return {"_target_": parent} | values if group in ("objective", "augment") else values
