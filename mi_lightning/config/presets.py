"""The files in `conf/` and `sweeps/`: one folder per group, one file per choice."""

from pathlib import Path
from typing import Any

from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, suggestion

_PACKAGE = Path(__file__).parent.parent
# A wheel has both folders inside the package, and a checkout beside it.
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF = _ROOT / "conf"
SWEEPS = _ROOT / "sweeps"


def groups() -> list[str]:
    return sorted(path.name for path in CONF.iterdir() if path.is_dir())


def choices(group: str) -> list[str]:
    if group not in groups():
        raise UserError(f"Unknown group '{group}'. {suggestion(group, groups())}")
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def sweep_file(name: str) -> Path:
    """The user's file; failing that, the shipped one, with or without its folder and suffix."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    shipped = {file.stem: file for file in sorted(SWEEPS.glob("*.yaml"))}
    if path.stem not in shipped or str(path.parent) not in (".", "sweeps"):
        raise UserError(f"There is no sweep file {name}. {suggestion(path.stem, shipped)}")
    return shipped[path.stem]


def description(path: Path) -> str:
    """A file's first line, which is a comment."""
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("#").strip()


def preset(group: str, name: str) -> dict[str, Any]:
    """A choice's values, laid over those of the choice that it `extends`."""
    if name not in choices(group):
        own = " For your own class Net in my_nets.py, write my_nets.Net." * (group == "model")
        raise UserError(f"Unknown {group} '{name}'. {suggestion(name, choices(group))}{own}")
    values = read_yaml(CONF / group / f"{name}.yaml")
    parent = values.pop("extends", None)
    return preset(group, parent) | values if parent else values
