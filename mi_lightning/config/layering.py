"""One source of settings, be it a file or the command line, sorted into choices and values."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mi_lightning.config.presets import groups, preset
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, suggestion

log = logging.getLogger(__name__)
LIST_GROUPS = ("objective", "augment", "preprocess")
# Mappings that are one value: a later one replaces an earlier one instead of merging with it.
_WHOLE: tuple[str, ...] = (
    "data.events",
    "sweep.space",
    "sweep.rows",
    "launcher.sbatch",
    "paper",
    "chosen_by",
)
_WHOLE += ("optim.optimizer", "optim.scheduler", "pretrain.data")
_NAMED_GROUPS = ("model", "protocol", "launcher", "pretrain", "adapt")


@dataclass
class Layer:
    choices: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)  # by dotted key

    @property
    def is_resolved(self) -> bool:
        """Whether it is a whole config as a run stores it, rather than what someone typed."""
        return "format_version" in self.values


def is_yaml(text: str) -> bool:
    return text.lower().endswith((".yaml", ".yml"))


def read_layer(path: Path) -> Layer:
    settings = read_yaml(path)
    if not settings:
        log.warning(f"{path} holds no settings.")
    if (
        path.name == "best.yaml" and settings.get("format_version") == 1
    ):  # it does not say so itself
        settings["chosen_by"] = {"search": path.absolute().parent.name}
    return layer(settings)


def recipe_layer(name: str) -> Layer:
    return (
        read_layer(Path(name).expanduser()) if is_yaml(name) else layer(preset("experiment", name))
    )


def layer(settings: dict[str, Any]) -> Layer:
    """`model: cltnet` and Hydra's `defaults:` are choices; `model: {depth: 2}` is a value."""
    settings = dict(settings)
    result = Layer(_defaults(settings.pop("defaults", {})))
    for key, value in settings.items():
        if key not in groups() or isinstance(value, dict):
            result.values |= _flatten(str(key), value)
            if key in ("objective", "augment") and key not in result.choices:
                result.choices[key] = list(value)
        elif (
            key == "preprocess"
            and isinstance(value, list)
            and any(isinstance(v, dict) for v in value)
        ):
            steps = [step if isinstance(step, dict) else {"name": step} for step in value]
            result.choices[key], result.values["preprocess.steps"] = "none", steps
        else:
            result.choices[key] = value
    if "model._target_" in result.values:
        result.values["model.name"] = result.values.pop("model._target_")
    for group in _NAMED_GROUPS:
        if f"{group}.name" in result.values:
            result.choices.setdefault(group, result.values[f"{group}.name"])
    return result


def _defaults(defaults: Any) -> dict[str, Any]:
    entries = defaults if isinstance(defaults, list) else [defaults]
    choices = {}
    for entry in entries:
        if entry == "_self_":
            continue
        if not isinstance(entry, dict):
            raise UserError(f"Each entry of 'defaults' is 'group: choice', not '{entry}'.")
        for key, choice in entry.items():
            group = str(key).removeprefix("override").strip(" /")
            if group not in groups():
                raise UserError(f"Unknown group '{group}'. {suggestion(group, groups())}")
            choices[group] = choice
    return choices


def _flatten(key: str, value: Any) -> dict[str, Any]:
    if (
        not isinstance(value, dict)
        or key in _WHOLE
        or key.startswith("trainer.")
        or (key.startswith("model.") and not value)
    ):
        return {key: value}
    return {
        k: v for name, item in value.items() for k, v in _flatten(f"{key}.{name}", item).items()
    }
