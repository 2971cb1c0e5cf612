"""What only the files together show: unused markers and keys, and what was pooled."""

import re
from collections import Counter
from collections.abc import Iterator

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.discovery import Found
from mi_lightning.data.sources.files.labels import (
    MOST_CLASSES,
    classes_in_name,
)
from mi_lightning.errors import UserError, listing


class Numbering:
    """Refuses a number in `data.events` that stands for different markers in different files.

    MNE numbers a recording's markers by their sorted names, so one more marker shifts the rest.
    """

    def __init__(self, config: Files) -> None:
        self._config = config
        self._earlier: dict[frozenset[tuple[str, str]], str] = {}  # each with its first file

    def check(self, origin: str, content: Content) -> None:
        """Compare the numbers of a file's markers with those of the files before it."""
        pairs = frozenset(
            (marker.aliases[0], marker.text)
            for marker in content.markers
            if len(marker.aliases) == 1 and marker.aliases[0] != marker.text
        )
        names = dict(pairs)
        if not len(pairs) == len(names) == len(set(names.values())):
            return
        for label, entries in (self._config.events or {}).items():
            for number in entries:
                if number in names and number not in names.values():
                    self._compare(label, number, names, origin)
                    if label in names.values() and label not in map(names.get, entries):
                        content.notes.append(
                            f"data.events gives {label} the marker {number}, which is named "
                            f"'{names[number]}' here. Another marker is named '{label}'."
                        )
        self._earlier.setdefault(pairs, origin)

    def _compare(self, label: str, number: str, names: dict[str, str], origin: str) -> None:
        name = names[number]
        for pairs, first in self._earlier.items():
            earlier = dict(pairs)
            other = earlier.get(number, name)
            if other != name and (other in names.values() or name in earlier.values()):
                raise UserError(
                    f"The marker {number} has different names in the files: '{other}' in {first}, "
                    f"but '{name}' in {origin}. In data.events, give the markers' names in place "
                    f"of their numbers, as in {label}:{other}."
                )


def check_found(
    config: Files, seen: Counter[str], used: set[str], labels: dict[str, set[str]], notes: list[str]
) -> None:
    markers = listing((f"'{text}' ({count})" for text, count in seen.most_common() if text), 20)
    hint = (
        f"The markers found are: {markers}. A class can also be a word of the file's name. "
        "data.label_column names a column or variable of labels, and data.label_file another "
        "file. `mi-lightning inspect PATH` prints overrides that fit."
    )
    if not any(seen):  # the labels may be in what was passed over
        hint = "\n".join([hint, *[note for note in notes if "not used" in note.lower()][:5]])
    classes = set().union(*labels.values())
    unused = [entry for entry in config.markers if entry not in used]
    if unused:
        raise UserError(f"data.events: no file has the marker {listing(map(repr, unused))}. {hint}")
    if not config.events and not 0 < len(classes) <= MOST_CLASSES:
        raise UserError(f"Name the classes, as in 'data.events={{left:1,right:2}}'. {hint}")
    if empty := [subject for subject, found in labels.items() if not found]:
        raise UserError(
            f"Subject {listing(empty)} has no trial of any class. Check data.events, or leave "
            f"the subject out with data.subjects. {hint}"
        )


def idle_keys(config: Files, applied: set[str]) -> Iterator[str]:
    given = config.model_dump(include={"axes", "onset_unit", "paired_cues"}, exclude_none=True)
    roles = config.variables.model_dump(exclude_none=True) if config.variables else {}
    for key in (*given, *(f"variables.{role}" for role in roles)):
        if key not in applied:
            yield f"data.{key} has no effect on these files."


def pooled(origins: list[Found], config: Files) -> Iterator[str]:
    names = list(dict.fromkeys(found.path.name for found in origins))
    if len(tasks := {task for name in names for task in re.findall(r"_task-([^\W_]+)", name)}) > 1:
        yield (
            f"The tasks {listing(in_order(tasks))} are pooled. To take one, set "
            f"data.pattern='*task-{min(tasks)}_*'."
        )
    unnamed = all(found.names["subject"] == found.names["session"] == "1" for found in origins)
    told = any("label" in f.names or classes_in_name(f.name, config) for f in origins)
    if len(names) > 1 and unnamed and not told and not config.pattern:
        yield (
            f"{listing(names, 3)} are taken to be runs of one subject's session. If they are not, "
            "say what their names mean, as in data.pattern='{subject}_{session}.*'."
        )
