"""Turns `data.events` into classes, for sources whose markers have a name and a number."""

from mi_lightning.config.data import Selection
from mi_lightning.errors import UserError, suggestion


def classes_by_name(config: Selection, numbers: dict[str, int]) -> dict[str, str]:
    """The class of each of the source's markers that is wanted."""
    if config.events is None:
        return {name: name for name in numbers}
    names = {name: name for name in numbers} | {str(n): name for name, n in numbers.items()}
    classes = {}
    for label, markers in config.events.items():
        for marker in markers:
            if marker not in names:
                raise UserError(f"data.events: no marker '{marker}'. {suggestion(marker, names)}")
            classes[names[marker]] = label
        if label in numbers and classes.get(label) != label:
            raise UserError(
                f"data.events gives {label} the marker for {names[markers[0]]}; in this data set "
                f"{label} is {numbers[label]}."
            )
    return classes
