"""Brings the state of an older decoder file up to date."""

from collections.abc import Iterator, Sequence
from typing import Any

from mi_lightning.config.catalog import SUPPLIED
from mi_lightning.config.registry import NETWORKS, STEPS, Registry, is_trusted


def upgrade(state: dict[str, Any], trust_code: bool | Sequence[str]) -> None:
    """Formats 1 and 2 recorded some defaults that a user's class was never given. Remove those."""
    if state["format_version"] > 2:
        return
    steps = [*state["continuous"], *(step["step"] for step in state["steps"] if "step" in step)]
    specs: list[tuple[Registry, dict[str, Any]]] = [(STEPS, spec) for spec in steps]
    specs += [(NETWORKS, spec) for spec in _network_specs(state["model"])]
    for registry, spec in specs:
        if is_trusted(spec["name"], trust_code):  # loading refuses the others
            kept = registry.without_inherited_defaults(spec["name"], dict(spec))
            for key in spec.keys() - kept.keys() - set(SUPPLIED):
                del spec[key]


def _network_specs(model: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if model["kind"] == "network":
        yield model["state"]["arguments"]
    elif model["kind"] == "ensemble":
        for member in model["state"]["members"]:
            yield from _network_specs(member)
