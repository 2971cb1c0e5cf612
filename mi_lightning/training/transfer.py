"""This module copies trained weights into a network for other EEG classes or trial lengths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.training.other_datasets import matching_classes


class Transfer(NamedTuple):
    """A network for new EEG classes or a new trial length, with weights from a trained network.

    Attributes:
        network: The network for the new trials.
        reinitialised: The names of the tensors that could not be copied, and have new values.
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
    """Build a network for new classes or a new trial length, and copy trained weights into it.

    A tensor is copied only if its shape is right for the new network.

    Args:
        trained: The network to start from.
        trained_classes: The class names of the trained network, in the order of its outputs.
        classes: The new class names. If all of them are in `trained_classes`, their weights in the
            output layer are kept. Otherwise the output layer gets new weights.
        n_times: The number of samples in a new trial.
        seed: The seed for the weights that are new.

    Returns:
        The new network, and the names of the tensors that could not be copied.
    """
    arguments: Model = trained.arguments | {"n_times": n_times, "n_outputs": len(classes)}
    class_indices = matching_classes(classes, trained_classes)
    if arguments == trained.arguments and class_indices == list(range(len(classes))):
        return Transfer(trained, [])
    import torch

    with_extra_class: Model = arguments | {"n_outputs": len(classes) + 1}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        weights = models.create(**arguments).state_dict()
        # A tensor that grows when a class is added belongs to the output layer, in any network.
        weights_with_extra_class = models.create(**with_extra_class).state_dict()
    trained_weights, reinitialised = trained.network.state_dict(), []
    for name, fresh in weights.items():
        kept: Any = trained_weights.get(name)
        for axis in range(fresh.ndim):
            if kept is None:
                break
            n_per_class = weights_with_extra_class[name].shape[axis] - fresh.shape[axis]
            if n_per_class:
                kept = _select_classes(trained, kept, axis, n_per_class, class_indices)
        if kept is not None and kept.shape == fresh.shape:
            weights[name] = kept
        else:
            reinitialised.append(name)
    return Transfer(FittedNetwork.build(arguments, weights), reinitialised)


def _select_classes(
    trained: FittedNetwork,
    tensor: Any,
    axis: int,
    n_per_class: int,
    class_indices: list[int] | None,
) -> Any:
    """Keep only those rows of an output layer's weights or biases that belong to chosen classes.

    The rows lie along `axis`, and each class has `n_per_class` of them. Usually that is one row.
    But ATCNet, for example, has an output layer for each time window, and stores them one after the
    other. With two such layers and the classes A and B, the rows are A, B, A, B.

    Returns:
        The tensor with only the classes in `class_indices`. The result is None if `class_indices`
        is None, or if the positions of the classes in the tensor are not known.
    """
    import torch

    n_classes = trained.arguments["n_outputs"]
    if class_indices is None or tensor.shape[axis] != n_per_class * n_classes:
        return None
    if n_per_class != 1 and is_import_path(trained.arguments["name"]):  # a name such as my.Net
        return None  # A user's network may store its rows in any order.
    # The rows A, B, A, B become [[A, B], [A, B]], so that `axis + 1` runs over the classes.
    blocks = tensor.unflatten(axis, (n_per_class, n_classes))
    return blocks.index_select(axis + 1, torch.tensor(class_indices)).flatten(axis, axis + 1)
