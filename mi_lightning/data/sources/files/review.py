"""This module has the checks that can be made only by looking at all the EEG files together.

They find markers that match no class, settings that had no effect, and files whose trials are
combined although the user may want them separate.
"""

import re
from collections import Counter
from collections.abc import Iterator

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.discovery import RecordingFile
from mi_lightning.data.sources.files.labels import MAX_CLASSES, classes_in_name
from mi_lightning.errors import UserError, format_list


class MarkerNumberCheck:
    """Check that a number in `data.events` means the same marker in every file.

    MNE numbers a recording's markers by their sorted names, so an extra marker in one file can
    change the numbers of that file's other markers.

    Args:
        config: The data settings.
    """

    def __init__(self, config: Files) -> None:
        self._config = config
        # This maps each set of (number, name) pairs seen so far to the first file that had it.
        self._numberings: dict[frozenset[tuple[str, str]], str] = {}

    def check(self, origin: str, content: Content) -> None:
        """Compare the numbers of a file's markers with those of the files checked before it.

        Args:
            origin: The file's name, for messages.
            content: The recording. It gets a note if a number seems wrong. For example,
                `data.events` may say `left: 1`, although in this file the marker named `left` has
                the number 2.
        """
        numbering = frozenset(
            (marker.aliases[0], marker.text)
            for marker in content.markers
            if len(marker.aliases) == 1 and marker.aliases[0] != marker.text
        )
        name_of = dict(numbering)
        names = set(name_of.values())
        is_one_to_one = len(numbering) == len(name_of) == len(names)
        if not is_one_to_one:
            return
        for label, entries in (self._config.events or {}).items():
            for number in entries:
                if number not in name_of or number in names:
                    continue
                self._compare_with_earlier_files(label, number, name_of, origin)
                if label in names and label not in map(name_of.get, entries):
                    content.notes.append(
                        f"in data.events, the class {label} uses the marker {number}, which is "
                        f"named '{name_of[number]}' in this file. Another marker is named "
                        f"'{label}', so check that the number is right."
                    )
        self._numberings.setdefault(numbering, origin)

    def _compare_with_earlier_files(
        self, label: str, number: str, name_of: dict[str, str], origin: str
    ) -> None:
        """Raise an error if `number` meant a different marker in an earlier file.

        Different spellings of one event are allowed. For example, marker 1 may be `left` in one
        file and `left_hand` in another. The error is raised only if one of the two names also
        occurs in the other file, with another number.
        """
        name = name_of[number]
        for numbering, earlier_file in self._numberings.items():
            earlier_name_of = dict(numbering)
            earlier_name = earlier_name_of.get(number, name)
            numbers_disagree = earlier_name in name_of.values() or name in earlier_name_of.values()
            if earlier_name != name and numbers_disagree:
                raise UserError(
                    f"The marker {number} has different names in the files: '{earlier_name}' in "
                    f"{earlier_file}, but '{name}' in {origin}. In data.events, give the markers' "
                    f"names in place of their numbers, as in {label}:{earlier_name}."
                )


def check_classes(
    config: Files,
    marker_counts: Counter[str],
    matched_entries: set[str],
    classes_by_subject: dict[str, set[str]],
    unused_notes: list[str],
) -> None:
    """Check, after all files are read, that usable classes were found.

    Args:
        config: The data settings.
        marker_counts: How often each marker text occurred.
        matched_entries: The entries of `data.events` that matched in any file.
        classes_by_subject: For each subject, the classes that occur in that subject's trials.
        unused_notes: Notes on files, columns and variables that were not used. The error repeats
            them if there were no markers at all, because the labels may be there.

    Raises:
        UserError: If an entry matched nothing, if the classes cannot be guessed, or if a subject
            has no trials.
    """
    counts = (f"'{text}' ({count})" for text, count in marker_counts.most_common() if text)
    hint = (
        f"The markers found are: {format_list(counts, 20)}. A class can also be a word of the "
        "file's name. If the labels are in a column or a variable, set data.label_column to its "
        "name. If the labels are in another file, set data.label_file. `mi-lightning inspect "
        "PATH` suggests settings for your files."
    )
    if not any(marker_counts):
        hint = "\n".join([hint, *unused_notes[:5]])
    unmatched = [entry for entry in config.markers if entry not in matched_entries]
    if unmatched:
        raise UserError(
            f"data.events: no file has the marker {format_list(map(repr, unmatched))}. {hint}"
        )
    classes = set().union(*classes_by_subject.values())
    if not config.events and not 0 < len(classes) <= MAX_CLASSES:
        raise UserError(
            "The markers do not show what the classes are. Name the classes, as in "
            f"'data.events={{left:1,right:2}}'. {hint}"
        )
    without_trials = [subject for subject, found in classes_by_subject.items() if not found]
    if without_trials:
        raise UserError(
            f"Subject {format_list(without_trials)} has no trial of any class. Check data.events, "
            f"or list only the other subjects in data.subjects. {hint}"
        )


def unused_key_notes(config: Files, used_keys: set[str]) -> Iterator[str]:
    """Yield a note for each setting, such as `data.axes`, that is set but is not in `used_keys`."""
    keys = list(config.model_dump(include={"axes", "onset_unit", "paired_cues"}, exclude_none=True))
    if config.variables:
        keys += [f"variables.{role}" for role in config.variables.model_dump(exclude_none=True)]
    for key in keys:
        if key not in used_keys:
            yield f"data.{key} has no effect on these files. You can remove it."


def pooling_notes(files: list[RecordingFile], config: Files) -> Iterator[str]:
    """Yield notes on files whose trials are combined, although the user may want them separate.

    Args:
        files: The recordings that contain trials.
        config: The data settings.

    Yields:
        A note if several BIDS tasks are combined. Another note if no subject or session could be
        read from the files' names, so that all files count as one session of one subject.
    """
    names = list(dict.fromkeys(file.path.name for file in files))
    tasks = {task for name in names for task in re.findall(r"_task-([^\W_]+)", name)}
    if len(tasks) > 1:
        yield (
            f"The tasks {format_list(natural_order(tasks))} are pooled. To use only one, set "
            f"data.pattern='*task-{min(tasks)}_*'."
        )
    have_default_ids = all(file.ids["subject"] == file.ids["session"] == "1" for file in files)
    named_by_class = any("label" in f.ids or classes_in_name(f.name, config) for f in files)
    if len(names) > 1 and have_default_ids and not named_by_class and not config.pattern:
        yield (
            f"{format_list(names, 3)} are taken to be runs of one subject's session. If the files "
            "are from several subjects or sessions, describe their names with a pattern, such as "
            "data.pattern='{subject}_{session}.*'."
        )
