"""Flattens nested variables, so that each has a name such as `HDR.EVENT.POS`."""

from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.data.formats.arrays.roles import OF_EVENTS
from mi_lightning.data.formats.content import check_nesting


def flattened(variables: dict[str, Any], path: Path) -> dict[str, Any]:
    """A cell array of structs becomes what a struct array is: a list for each field."""
    pending = [(name, value, 1) for name, value in variables.items() if name[:2] != "__"]
    held = {}
    for name, value, depth in pending:
        check_nesting(depth, len(pending), path)
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            items = [item if isinstance(item, dict) else {} for item in value]
            fields = dict.fromkeys(key for item in items for key in item)
            check_nesting(depth, len(fields) * len(items), path)
            value = {key: [item.get(key, np.empty(0)) for item in items] for key in fields}
        if isinstance(value, dict):
            pending += [(f"{name}.{key}", item, depth + 1) for key, item in value.items()]
        else:
            held[name] = _as_grid(value)
    return held | _one_for_each_event(held)


def _one_for_each_event(held: dict[str, Any]) -> dict[str, Any]:
    """Brainstorm lists each label once, with its times: a row of onsets, and perhaps of ends."""
    for name, times in held.items():
        kind = name.removesuffix("times") + "label"
        if OF_EVENTS.search(name) and isinstance(times, list) and isinstance(held.get(kind), list):
            onsets = [np.atleast_2d(each)[0] for each in times]
            order = np.argsort(joined := np.concatenate(onsets))
            return {name: joined[order], kind: np.repeat(held[kind], list(map(len, onsets)))[order]}
    return {}


def _as_grid(value: Any) -> Any:
    """Cells in rows and columns, each with an array of one shape, are one array of more axes."""
    cells, depth = [value], 0
    while cells and all(isinstance(cell, list) and len(cell) == len(cells[0]) for cell in cells):
        cells, depth = [item for cell in cells for item in cell], depth + 1
    shapes = {cell.shape if isinstance(cell, np.ndarray) else () for cell in cells}
    return np.array(value) if depth > 1 and len(shapes) == 1 and shapes != {()} else value
