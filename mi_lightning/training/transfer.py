"""This module carries a trained network's weights over to other classes or another length."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.training.other_datasets import matching_classes


class Transfer(NamedTuple):
    """The result of `transfer`.

    Attributes:
        network: The network for the new trials.
        reinitialised: The names of the tensors that did not fit, and so start from new values.
    """

    network: FittedNetwork
    reinitialised: list[str]


def transfer(
    trained: FittedNetwork,
    trained_classes: Sequence[str],
    classes: Sequence[str],
    n_times: int,
    seed: int = 0,
) -> Transfer:
    """Build a network for new trials, and copy into it all the trained weights that still fit.

    Args:
        trained: The network to start from.
        trained_classes: The names of its outputs.
        classes: The new class names. If the trained network has them all, their weights in the
            head are kept. Otherwise the head is new.
        n_times: The samples in a new trial.
        seed: The seed for the weights that are new.

    Returns:
        The new network, and the names of the tensors that could not be copied.
    """
    arguments: Model = trained.arguments | {"n_times": n_times, "n_outputs": len(classes)}
    rows = matching_classes(classes, trained_classes)
    if arguments == trained.arguments and rows == list(range(len(classes))):
        return Transfer(trained, [])
    import torch

    with_one_more: Model = arguments | {"n_outputs": len(classes) + 1}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        weights = models.create(**arguments).state_dict()
        # The head is whatever grows with the number of classes, in any user's network too.
        wider = models.create(**with_one_more).state_dict()
    trained_weights, reinitialised = trained.network.state_dict(), []
    for name, fresh in weights.items():
        kept: Any = trained_weights.get(name)
        for axis in range(fresh.ndim):
            if kept is None:
                break
            per_class = wider[name].shape[axis] - fresh.shape[axis]
            if per_class:
                kept = _select_classes(trained, kept, axis, per_class, rows)
        if kept is not None and kept.shape == fresh.shape:
            weights[name] = kept
        else:
            reinitialised.append(name)
    return Transfer(FittedNetwork.build(arguments, weights), reinitialised)


def _select_classes(
    trained: FittedNetwork, tensor: Any, axis: int, per_class: int, rows: list[int] | None
) -> Any:
    """Return the part of a tensor that belongs to the classes `rows`, or None if it is unknown.

    Each class has `per_class` entries along `axis`. If there are several, their order is known only
    for built-in networks. Those list all classes once, then again, as ATCNet does for its windows.
    """
    import torch

    n_classes = trained.arguments["n_outputs"]
    if rows is None or tensor.shape[axis] != per_class * n_classes:
        return None
    if per_class != 1 and is_import_path(trained.arguments["name"]):
        return None
    blocks = tensor.unflatten(axis, (per_class, n_classes))
    return blocks.index_select(axis + 1, torch.tensor(rows)).flatten(axis, axis + 1)
