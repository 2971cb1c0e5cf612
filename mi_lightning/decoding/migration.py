"""This module upgrades the contents of an older decoder file to the current format."""

from collections.abc import Iterator, Sequence
from typing import Any

from mi_lightning.config.catalog import SUPPLIED
from mi_lightning.config.registry import NETWORKS, STEPS, Registry, is_trusted


def upgrade(state: dict[str, Any], trust_code: bool | Sequence[str]) -> None:
    """Convert the contents of an old decoder file, in place, so that it loads correctly.

    A user's own Python class may inherit default arguments from its base class. Files in formats 1
    and 2 list those arguments, although they were never passed to the class. Those arguments are
    removed, so that the class is built as it was in training.

    Args:
        state: The contents of the decoder file.
        trust_code: Which of the user's Python classes may be imported, as for `Decoder.load`.
    """
    if state["format_version"] > 2:
        return
    steps = [*state["continuous"], *(step["step"] for step in state["steps"] if "step" in step)]
    specs: list[tuple[Registry, dict[str, Any]]] = [(STEPS, spec) for spec in steps]
    specs += [(NETWORKS, spec) for spec in _network_specs(state["model"])]
    for registry, spec in specs:
        if is_trusted(spec["name"], trust_code):  # `Decoder.load` refuses the others.
            kept = registry.without_inherited_defaults(spec["name"], dict(spec))
            for key in spec.keys() - kept.keys() - set(SUPPLIED):
                del spec[key]


def _network_specs(model: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the arguments of every network in a stored model, including those in ensembles."""
    if model["kind"] == "network":
        yield model["state"]["arguments"]
    elif model["kind"] == "ensemble":
        for member in model["state"]["members"]:
            yield from _network_specs(member)
