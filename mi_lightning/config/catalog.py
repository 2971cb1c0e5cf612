"""The built-in classes, read from their source, so that naming or listing them imports nothing.

A file in one of `PACKAGES` is a choice if it has a subclass that is named after it, as
`cnn_lstm_attention.py` has `CNNLSTMAttention`.
"""

import ast
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

PACKAGES = {
    "network": "models",
    "classical": "models.classical",
    "objective": "training.objectives",
    "augmentation": "training.augment",
    "step": "data.preprocessing",
}
KINDS = {
    "model": ("network", "classical"),
    "objective": ("objective",),
    "augment": ("augmentation",),
    "preprocess": ("step",),
}
# What a constructor is told about the data, if it names it.
SUPPLIED = ("n_chans", "n_times", "n_outputs", "sfreq", "n_features", "ch_names", "class_names")


@dataclass(frozen=True)
class Entry:
    file: Path
    name: str  # of the class

    @cached_property
    def _node(self) -> ast.ClassDef:
        nodes = ast.parse(self.file.read_bytes()).body
        return next(n for n in nodes if isinstance(n, ast.ClassDef) and n.name == self.name)

    @property
    def description(self) -> str:
        return (ast.get_docstring(self._node) or "").partition("\n")[0].removesuffix(".")

    @property
    def arguments(self) -> list[str]:
        for node in self._node.body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                names = [argument.arg for argument in [*node.args.args[1:], *node.args.kwonlyargs]]
                return [name for name in names if name not in SUPPLIED]
        return []

    @property
    def defaults(self) -> dict[str, Any] | None:
        """Of all its `arguments`, or None unless each has a plain number as its default."""
        found = {}
        for node in self._node.body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                last = node.args.args[len(node.args.args) - len(node.args.defaults) :]
                for argument, default in zip(last, node.args.defaults, strict=True):
                    if isinstance(default, ast.Constant) and isinstance(default.value, int | float):
                        found[argument.arg] = default.value
        return found if list(found) == self.arguments else None


@cache
def builtins(kind: str) -> dict[str, Entry]:
    found = {}
    for file in sorted(Path(__file__).parents[1].joinpath(*PACKAGES[kind].split(".")).glob("*.py")):
        for name in re.findall(r"(?m)^class (\w+)\(", file.read_text(encoding="utf-8")):
            if name.lower() == file.stem.replace("_", "") != kind:  # not the base class itself
                found[file.stem] = Entry(file, name)
    return found


def trainer_arguments() -> list[str]:
    """Those of Lightning's Trainer, whose import takes seconds."""
    spec = find_spec("lightning")
    assert spec and spec.origin
    return Entry(Path(spec.origin).parent / "pytorch/trainer/trainer.py", "Trainer").arguments


def in_group(group: str) -> dict[str, Entry]:
    return {name: e for kind in KINDS.get(group, ()) for name, e in builtins(kind).items()}


def is_import_path(name: str) -> bool:
    """Whether a name points at a user's own class."""
    return "." in name or ":" in name


def short_name(name: str) -> str:
    """What keys and logs call a class: `my.Compact` is `compact`."""
    return re.split("[.:]", name)[-1].lower() if is_import_path(name) else name
