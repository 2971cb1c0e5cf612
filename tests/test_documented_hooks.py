"""docs/extending.md names every hook that a built-in class uses, and every supplied argument."""

import ast
import inspect
import re
from textwrap import dedent

import pytest
from torch import nn

import mi_lightning as mi
from mi_lightning.config import catalog, registry
from tests.pages import ROOT, prose

PAGE = ROOT / "docs/extending.md"
# For each kind of class: its registry, its base class, and the heading of its section on the page.
KINDS = {
    "network": (registry.NETWORKS, mi.Network, "A network"),
    "objective": (registry.OBJECTIVES, mi.Objective, "A loss"),
    "augmentation": (registry.AUGMENTATIONS, nn.Module, "An augmentation"),
    "step": (registry.STEPS, mi.Step, "A preprocessing step"),
}


def section(heading):
    """Return the text under a second-level heading of the page."""
    return prose(PAGE).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def names_in_first_column(text):
    """Return the names that have a row in a table, and so a description of their own."""
    cells = re.findall(r"(?m)^\|([^|]+)\|", text)
    return set(re.findall(r"`(\w+)", " ".join(cells)))


def declared_names(base):
    """Return the attributes of a base class, including those that it only annotates."""
    return set(dir(base)) | set(inspect.get_annotations(base))


def names_read_by_duck_typing():
    """Return the attributes that training looks for on an objective or an augmentation.

    No base class declares some of these. They show up as `augmentation.setup`, or as
    `getattr(objective, "transductive", False)`. The registry sorts both kinds by `order`.
    """
    names = {"order"}
    for file in (ROOT / "mi_lightning/training").glob("*.py"):
        source = file.read_text(encoding="utf-8")
        names.update(re.findall(r"\b(?:augmentation|objective)\.(\w+)\(", source))
        names.update(re.findall(r'(?:get|has)attr\((?:augmentation|objective), "(\w+)"', source))
    return names


def names_set_by(cls):
    """Return the names that the class's own body defines, or that its methods set on `self`."""
    names = set(vars(cls))
    for node in ast.walk(ast.parse(dedent(inspect.getsource(cls)))):
        is_assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_assigned and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return names


def hooks_in_use(kind):
    """Return the hooks that any built-in class of this kind overrides or sets."""
    classes, base, _ = KINDS[kind]
    hooks = declared_names(base)
    if kind in ("objective", "augmentation"):
        hooks |= names_read_by_duck_typing()
    # Python's and torch's own protocols, such as `__init__` and `_load_from_state_dict`, are
    # documented elsewhere.
    hooks -= {name for name in dir(nn.Module) if name.startswith("_")}

    used = set()
    for name in catalog.builtin_classes(kind):
        for cls in classes.find(name).__mro__:
            if cls not in base.__mro__:
                used |= names_set_by(cls)
    return used & hooks


@pytest.mark.parametrize("kind", KINDS)
def test_every_hook_of_a_built_in_class_is_described(kind):
    _, _, heading = KINDS[kind]
    text = section(heading)
    # A private method needs only a mention, because users are not meant to override it.
    described = names_in_first_column(text) | set(re.findall(r"`(_\w+)`", text))
    missing = hooks_in_use(kind) - described
    assert not missing, f"Describe {sorted(missing)} under '{heading}' in {PAGE.name}."


@pytest.mark.parametrize(
    ("kind", "examples"),
    [
        ("network", {"features", "cam_layer", "head"}),
        ("objective", {"prepare", "order", "transductive"}),
        ("augmentation", {"draw", "setup", "no_effect_reason"}),
        ("step", {"needs_microvolts", "mixes_channels", "_needs_separate_sessions"}),
    ],
)
def test_methods_properties_and_attributes_are_all_found(kind, examples):
    assert examples <= hooks_in_use(kind)


def test_every_supplied_argument_is_described():
    registries = [r for r in vars(registry).values() if isinstance(r, registry.Registry)]
    supplied = {name for classes in registries for name in classes.arguments_from_data}
    assert supplied == names_in_first_column(section("Constructor arguments"))
