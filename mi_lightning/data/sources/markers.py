"""Turn `data.events` into classes, for sources whose markers have both a name and a number."""

from mi_lightning.config.data import Selection
from mi_lightning.errors import UserError, suggestion


def classes_by_name(config: Selection, numbers: dict[str, int]) -> dict[str, str]:
    """Return the class of each marker that `data.events` asks for.

    Args:
        config: The `data` settings. Its `events` maps each class to its markers, which are given by
            name or by number. If `events` is None, every marker is a class of its own.
        numbers: The number of each of the source's markers, by the marker's name.

    Returns:
        The name of the class, by the name of the marker. Markers that are not wanted have no entry.

    Raises:
        UserError: If `data.events` has an unknown marker. Also if it names a class after one marker
            but gives it only others, because the user has then probably mixed the numbers up.

    Example:
        >>> numbers = {"left_hand": 1, "right_hand": 2, "feet": 3}
        >>> config = Selection(events={"hands": ["left_hand", "2"], "feet": ["3"]})
        >>> classes_by_name(config, numbers)
        {'left_hand': 'hands', 'right_hand': 'hands', 'feet': 'feet'}
    """
    if config.events is None:
        return {name: name for name in numbers}
    # The user may write a marker as its name or as its number.
    marker_names = {name: name for name in numbers}
    marker_names |= {str(number): name for name, number in numbers.items()}
    classes = {}
    for label, markers in config.events.items():
        for marker in markers:
            if marker not in marker_names:
                raise UserError(
                    f"data.events: the data set has no marker '{marker}'. "
                    f"{suggestion(marker, marker_names)}"
                )
            classes[marker_names[marker]] = label
        if label in numbers and classes.get(label) != label:
            raise UserError(
                f"data.events gives the class {label} the marker of {marker_names[markers[0]]}. In "
                f"this data set, the marker of {label} is {numbers[label]}. Correct the marker, or "
                "give the class another name."
            )
    return classes
