"""Find each event marker's EEG class from `data.events`, if markers have a name and a number."""

from mi_lightning.config.data import Selection
from mi_lightning.errors import UserError, suggestion


def classes_by_name(config: Selection, numbers: dict[str, int]) -> dict[str, str]:
    """Return the class of each marker that is listed in `data.events`.

    Args:
        config: The `data` settings. Its `events` maps each class to its markers, which are given by
            name or by number. If `events` is None, every marker is a class of its own.
        numbers: The number of each marker in the data set, by the marker's name.

    Returns:
        The name of the class, by the name of the marker. Markers that are not wanted have no entry.

    Raises:
        UserError: If `data.events` lists an unknown marker, or probably a wrong one. For example,
            `{feet: 1}` is refused if the marker named `feet` has the number 3.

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
                f"In data.events, the class {label} uses the marker of "
                f"{marker_names[markers[0]]}. This is probably a mistake, because in this data "
                f"set the marker of {label} is {numbers[label]}. Correct the marker, or rename "
                "the class."
            )
    return classes
