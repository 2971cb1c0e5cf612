"""This module upgrades the contents of an older decoder file to the current format."""

from collections.abc import Iterator, Sequence
from typing import Any

from mi_lightning.config.catalog import ARGUMENTS_FROM_DATA
from mi_lightning.config.registry import NETWORKS, STEPS, Registry, is_trusted


def upgrade(state: dict[str, Any], trust_code: bool | Sequence[str]) -> None:
    """Convert the contents of an old decoder file, in place, so that it loads correctly.

    Files in formats 1 and 2 list too many arguments for a user's own Python class: they include the
    defaults of its base class, which training never passed. Passing them now could raise an error
    or build another object than in training, so they are removed.

    Args:
        state: The contents of the decoder file.
        trust_code: Which of the user's Python classes may be imported, as for `Decoder.load`.
    """
    if state["format_version"] > 2:
        return
    # A spec is a dict with the name of a preprocessing step or network, and its arguments.
    step_specs = list(state["continuous"])  # the steps that run before trials are cut
    step_specs += [fitted["step"] for fitted in state["steps"] if "step" in fitted]
    for spec in step_specs:
        _remove_inherited_defaults(spec, STEPS, trust_code)
    for spec in _network_specs(state["model"]):
        _remove_inherited_defaults(spec, NETWORKS, trust_code)


def _remove_inherited_defaults(
    spec: dict[str, Any], registry: Registry, trust_code: bool | Sequence[str]
) -> None:
    """Delete the arguments in `spec` that only repeat the defaults of a base class.

    Old decoder files list these defaults, although training never passed them. Passing them now
    could build another object than in training.

    `spec` has the name and the arguments of a Python class, which `registry` can find.
    """
    if not is_trusted(spec["name"], trust_code):  # `Decoder.load` will refuse this class.
        return
    kept = registry.without_inherited_defaults(spec["name"], dict(spec))
    for argument in list(spec):
        # An argument such as n_chans or sfreq describes the data, even if it equals a default.
        comes_from_data = argument in ARGUMENTS_FROM_DATA
        if argument not in kept and not comes_from_data:
            del spec[argument]


def _network_specs(model: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the arguments of every network in a stored model, including those in ensembles."""
    if model["kind"] == "network":
        yield model["state"]["arguments"]
    elif model["kind"] == "ensemble":
        for member in model["state"]["members"]:
            yield from _network_specs(member)
