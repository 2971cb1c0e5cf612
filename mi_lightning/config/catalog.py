"""This module finds the built-in Python classes, such as the models, without importing them.

It reads their source code instead, so listing the choices, or reporting a mistyped key, does not
wait for torch. A file in one of `PACKAGES` is a choice if it defines a subclass that is named after
the file. For example, `cnn_lstm_attention.py` defines `CNNLSTMAttention`.
"""

import ast
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# The package that holds each kind of built-in class.
PACKAGES = {
    "network": "models",
    "classical": "models.classical",
    "objective": "training.objectives",
    "augmentation": "training.augment",
    "step": "data.preprocessing",
}
# The kinds of class that each config group chooses from.
KINDS_BY_GROUP = {
    "model": ("network", "classical"),
    "objective": ("objective",),
    "augment": ("augmentation",),
    "preprocess": ("step",),
}
# Constructor arguments with these names are filled in from the data, so they are not config keys.
ARGUMENTS_FROM_DATA = (
    "n_chans",
    "n_times",
    "n_outputs",
    "sfreq",
    "n_features",
    "ch_names",
    "class_names",
)


@dataclass(frozen=True)
class ClassSource:
    """A description of a Python class, read from its source code without importing the file.

    Attributes:
        file: The Python file that defines the class.
        name: The name of the class.
    """

    file: Path
    name: str

    @cached_property
    def _class_node(self) -> ast.ClassDef:
        """The syntax tree of the class."""
        for node in ast.parse(self.file.read_bytes()).body:
            if isinstance(node, ast.ClassDef) and node.name == self.name:
                return node
        raise LookupError(f"{self.file} does not define the Python class {self.name}.")

    @property
    def _constructor_signature(self) -> ast.arguments | None:
        """The syntax tree of the constructor's arguments, or None if there is no constructor."""
        for node in self._class_node.body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                return node.args
        return None

    @property
    def description(self) -> str:
        """The first line of the class's docstring, without its full stop."""
        return (ast.get_docstring(self._class_node) or "").partition("\n")[0].removesuffix(".")

    @property
    def arguments(self) -> list[str]:
        """The names of the constructor's arguments that are config keys."""
        signature = self._constructor_signature
        if signature is None:
            return []
        names = [argument.arg for argument in [*signature.args[1:], *signature.kwonlyargs]]
        return [name for name in names if name not in ARGUMENTS_FROM_DATA]

    @property
    def defaults(self) -> dict[str, Any] | None:
        """The default value of each constructor argument that a config can set.

        The values are read from the source file. The result is None if an argument has no default,
        or if its default is not a plain number such as `0.5`. Other defaults can only be found by
        importing the class.
        """
        signature = self._constructor_signature
        if signature is None:
            return {}
        with_default = signature.args[len(signature.args) - len(signature.defaults) :]
        numbers = {}
        for argument, default in zip(with_default, signature.defaults, strict=True):
            if isinstance(default, ast.Constant) and isinstance(default.value, int | float):
                numbers[argument.arg] = default.value
        return numbers if list(numbers) == self.arguments else None


@cache
def builtin_classes(kind: str) -> dict[str, ClassSource]:
    """Return the built-in classes of one kind, by their names in a config, such as "eegnet".

    Args:
        kind: A key of `PACKAGES`, such as "network".
    """
    folder = Path(__file__).parents[1].joinpath(*PACKAGES[kind].split("."))
    classes = {}
    for file in sorted(folder.glob("*.py")):
        expected_name = file.stem.replace("_", "")
        if expected_name == kind:  # This file holds the base class, which is not a choice.
            continue
        for name in re.findall(r"(?m)^class (\w+)\(", file.read_text(encoding="utf-8")):
            if name.lower() == expected_name:
                classes[file.stem] = ClassSource(file, name)
    return classes


def builtin_classes_in_group(group: str) -> dict[str, ClassSource]:
    """Return the built-in classes that a config group chooses from, by name.

    Args:
        group: A config group, such as "model". The result is empty for a group such as "optim".
    """
    classes: dict[str, ClassSource] = {}
    for kind in KINDS_BY_GROUP.get(group, ()):
        classes |= builtin_classes(kind)
    return classes


def trainer_arguments() -> list[str]:
    """Return the argument names of Lightning's Trainer, without the slow import of Lightning."""
    spec = find_spec("lightning")
    assert spec and spec.origin
    return ClassSource(Path(spec.origin).parent / "pytorch/trainer/trainer.py", "Trainer").arguments


def is_import_path(name: str) -> bool:
    """Return whether `name` is an import path such as `my.Net`, and not a built-in choice."""
    return "." in name or ":" in name


def short_name(name: str) -> str:
    """Return the short name that stands for a Python class in config keys and logs.

    Args:
        name: An import path or the name of a built-in class. `my.Compact` becomes `compact`, and a
            built-in name such as `eegnet` stays as it is.
    """
    return re.split("[.:]", name)[-1].lower() if is_import_path(name) else name
