"""Carries a trained network's weights over to other classes or to shorter trials."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.training.other_datasets import matching_classes


class Transfer(NamedTuple):
    network: FittedNetwork
    renewed: list[str]  # the tensors that could not be carried over, and start at random


def transfer(
    trained: FittedNetwork,
    trained_classes: Sequence[str],
    classes: Sequence[str],
    n_times: int,
    seed: int = 0,
) -> Transfer:
    """Build the network for new trials, with all the trained weights that still fit.

    Args:
        trained: The network to start from.
        trained_classes: The names of its outputs.
        classes: The new ones. If it knows them all, its head keeps their rows. If not, the head
            is new.
        n_times: The samples in a new trial.
        seed: For the weights that are new.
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
    old, renewed = trained.network.state_dict(), []
    for name, fresh in weights.items():
        kept: Any = old.get(name)
        for axis in range(fresh.ndim):
            if kept is not None and (each := wider[name].shape[axis] - fresh.shape[axis]):
                kept = _rows_of_classes(trained, kept, axis, each, rows)
        if kept is not None and kept.shape == fresh.shape:
            weights[name] = kept
        else:
            renewed.append(name)
    return Transfer(FittedNetwork.build(arguments, weights), renewed)


def _rows_of_classes(
    trained: FittedNetwork, tensor: Any, axis: int, each: int, rows: list[int] | None
) -> Any:
    """The part of a tensor that belongs to the classes `rows`, or None if that cannot be told.

    Each class has `each` entries along `axis`. Where that is several, only our own networks are
    known to list all classes in turn, as ATCNet does for its windows.
    """
    import torch

    n_classes, is_ours = (
        trained.arguments["n_outputs"],
        not is_import_path(trained.arguments["name"]),
    )
    if rows is None or tensor.shape[axis] != each * n_classes or not (each == 1 or is_ours):
        return None
    blocks = tensor.unflatten(axis, (each, n_classes))
    return blocks.index_select(axis + 1, torch.tensor(rows)).flatten(axis, axis + 1)
