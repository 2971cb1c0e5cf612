"""This module flattens MATLAB's nested structs, so that each value has a dotted name."""

from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.data.formats.arrays.roles import EVENT_FIELD
from mi_lightning.data.formats.content import check_nesting


def flatten_structs(variables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Replace each struct by its fields, under names such as `HDR.EVENT.POS`.

    Args:
        variables: A MAT file's variables, with structs as dicts and cell arrays as lists.
        path: The file's name, for messages.

    Returns:
        The values by name. A cell array of structs gives a list for each field, as a struct array
        does. Events from the Brainstorm toolbox become a vector of onsets and one of labels.
    """
    queue = [(name, value, 1) for name, value in variables.items() if not name.startswith("__")]
    flat = {}
    for name, value, depth in queue:  # The queue grows during the loop.
        check_nesting(depth, len(queue), path)  # This limits both the depth and the count.
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            structs = [item if isinstance(item, dict) else {} for item in value]
            keys = dict.fromkeys(key for struct in structs for key in struct)
            n_values = len(keys) * len(structs)
            check_nesting(depth, n_values, path)
            value = {key: [struct.get(key, np.empty(0)) for struct in structs] for key in keys}
        if isinstance(value, dict):
            queue += [(f"{name}.{key}", item, depth + 1) for key, item in value.items()]
        else:
            flat[name] = _cell_grid_as_array(value)
    return flat | _expand_brainstorm_events(flat)


def _expand_brainstorm_events(variables: dict[str, Any]) -> dict[str, Any]:
    """Convert events saved by the Brainstorm toolbox to a vector of onsets and one of labels.

    Brainstorm lists each label once, with a row of its onsets and perhaps a row of its end times.
    The two vectors are sorted by time, and returned under the names of the variables that they
    replace. The result is {} if the file has no such events.
    """
    for times_name, times in variables.items():
        labels_name = times_name.removesuffix("times") + "label"
        labels = variables.get(labels_name)
        if EVENT_FIELD.search(times_name) and isinstance(times, list) and isinstance(labels, list):
            onsets_by_label = [np.atleast_2d(rows)[0] for rows in times]
            onsets = np.concatenate(onsets_by_label)
            event_labels = np.repeat(labels, list(map(len, onsets_by_label)))
            order = np.argsort(onsets)
            return {times_name: onsets[order], labels_name: event_labels[order]}
    return {}


def _cell_grid_as_array(value: Any) -> Any:
    """Stack a cell array with two or more axes into one array, if its cells have the same shape.

    Such a cell array is a list of lists of arrays. For example, 2 lists of 10 arrays with the shape
    (3, 500) become one array (2, 10, 3, 500). Any other `value` is returned unchanged.
    """
    # Remove one level of lists at a time, until the innermost cells are reached.
    cells, n_list_levels = [value], 0
    while _are_lists_of_equal_length(cells):
        cells = list(chain.from_iterable(cells))
        n_list_levels += 1
    if n_list_levels < 2:
        return value
    are_arrays = all(isinstance(cell, np.ndarray) and cell.ndim > 0 for cell in cells)
    if are_arrays and len({cell.shape for cell in cells}) == 1:
        return np.array(value)
    return value


def _are_lists_of_equal_length(items: list[Any]) -> bool:
    """Return whether there is at least one item, and all items are lists of the same length."""
    are_lists = all(isinstance(item, list) for item in items)
    return are_lists and len({len(item) for item in items}) == 1
