"""This module has the checks that can be made only by looking at all the EEG files together.

They find markers that match no class, settings that had no effect, and files whose trials are
combined although the user may want them separate.
"""

import re
from collections import Counter
from collections.abc import Iterator

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, Marker, NoteOnUnusedData
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.discovery import DEFAULT_ID, RecordingFile
from mi_lightning.data.sources.files.labels import MAX_CLASSES, classes_in_name
from mi_lightning.data.trials import Recording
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
        # A numbering is a file's marker name for each number, such as {"1": "left", "2": "right"}.
        # Each different numbering is kept once, with the name of the first file that had it.
        self._earlier_numberings: list[tuple[dict[str, str], str]] = []

    def check(self, file_name: str, content: Content) -> None:
        """Check the marker numbers in `data.events` against the names of one file's markers.

        `content` gets a note if a number seems wrong. For example, `data.events` says `left: 1`,
        but in this file marker 1 is named `right`, and another marker is named `left`.

        Raises:
            UserError: If a number meant a different marker in a file that was checked earlier.
        """
        pairs = _number_name_pairs(content.markers)
        name_by_number = dict(pairs)
        marker_names = set(name_by_number.values())
        is_one_to_one = len(pairs) == len(name_by_number) == len(marker_names)
        if not is_one_to_one:
            return
        for class_name, entries in (self._config.events or {}).items():
            # Each entry chooses a marker by its name ("left") or its number ("1"). Check numbers.
            chosen_numbers = [
                entry for entry in entries if entry in name_by_number and entry not in marker_names
            ]
            # Be suspicious if a marker is named like the class, but none of the numbers is its own.
            names_of_chosen = [name_by_number.get(entry) for entry in entries]
            seems_wrong = class_name in marker_names and class_name not in names_of_chosen
            for number in chosen_numbers:
                self._compare_with_earlier_files(class_name, number, name_by_number, file_name)
                if seems_wrong:
                    content.notes.append(
                        f"data.events may have the wrong number for the class '{class_name}'. It "
                        f"gives {number}, but in this file, marker {number} means "
                        f"'{name_by_number[number]}', and '{class_name}' has another number. "
                        "Check that number in data.events."
                    )
        if all(name_by_number != earlier for earlier, _ in self._earlier_numberings):
            self._earlier_numberings.append((name_by_number, file_name))

    def _compare_with_earlier_files(
        self, class_name: str, number: str, name_by_number: dict[str, str], file_name: str
    ) -> None:
        """Raise an error if the marker `number` meant a different event in an earlier file.

        A new name alone is allowed: marker 1 may be `left` in one file and `left_hand` in another.
        It is an error if a name has moved to another number: `left` was 1, but now it is 2.
        """
        name = name_by_number[number]
        for earlier_name_by_number, earlier_file in self._earlier_numberings:
            earlier_name = earlier_name_by_number.get(number)
            if earlier_name is None or earlier_name == name:
                continue
            earlier_name_has_moved = earlier_name in name_by_number.values()
            name_has_moved = name in earlier_name_by_number.values()
            if earlier_name_has_moved or name_has_moved:
                raise UserError(
                    f"The marker {number} has different names in the files: '{earlier_name}' in "
                    f"{earlier_file}, but '{name}' in {file_name}. In data.events, choose the "
                    "markers by name, and not by number. For example, give the class "
                    f"'{class_name}' the marker '{earlier_name}' in place of {number}."
                )


def _number_name_pairs(markers: list[Marker]) -> frozenset[tuple[str, str]]:
    """Return the (number, name) of each marker that has both, such as ("1", "left").

    If a marker has exactly one alias (another name for it), that alias is taken as its number.
    """
    return frozenset(
        (marker.aliases[0], marker.text)
        for marker in markers
        if len(marker.aliases) == 1 and marker.aliases[0] != marker.text
    )


class FolderCheck:
    """Collects facts about each EEG file as it is read, to check the whole folder at the end.

    Args:
        config: The data settings.
    """

    def __init__(self, config: Files) -> None:
        self._config = config
        self._marker_counts: Counter[str] = Counter()
        self._matched_markers: set[str] = set()  # the markers of `data.events` that some file has
        self._classes_by_subject: dict[str, set[str]] = {}
        # At the end, the user is told about `data` settings that had no effect on any file. The
        # setting that names the column or variable with the labels is never reported in this way.
        self._used_settings = {"variables.labels"}
        self._files_with_trials: list[RecordingFile] = []
        # These messages name the columns or variables that were ignored in the latest file.
        self._notes_on_ignored_parts: list[str] = []

    def add_file(
        self, file: RecordingFile, content: Content, recording: Recording, matched_markers: set[str]
    ) -> None:
        """Record which markers and classes one file has, and which settings applied to it.

        Args:
            file: The file.
            content: What was read from the file.
            recording: The recording that was made from it, with its cues.
            matched_markers: The markers listed in `data.events` that were found in this file.
        """
        whole_file_label = file.ids.get("label", "")
        self._marker_counts.update([whole_file_label, *(m.text for m in content.markers)])
        self._matched_markers |= matched_markers
        self._used_settings |= content.used_settings
        if recording.cues:
            self._files_with_trials.append(file)
        subject_classes = self._classes_by_subject.setdefault(recording.subject, set())
        subject_classes.update(cue.label for cue in recording.cues)
        # If no labels are found, the error shows which columns or variables were ignored. One file
        # is enough as an example, so each file replaces the notes of the file before.
        self._notes_on_ignored_parts = [
            f"{file.name}: {note}" for note in content.notes if isinstance(note, NoteOnUnusedData)
        ]

    def require_usable_classes(self, folder_notes: list[str]) -> None:
        """Check, after all files are read, that usable classes were found.

        Args:
            folder_notes: Messages about the folder, some of which may be quoted in the error.

        Raises:
            UserError: If no file has one of the markers in `data.events`, if the classes cannot be
                guessed, or if a subject has no trials.
        """
        hint = self._advice_on_labels(folder_notes)
        missing = [marker for marker in self._config.markers if marker not in self._matched_markers]
        if missing:
            noun = "marker" if len(missing) == 1 else "markers"
            raise UserError(
                f"data.events: no file has the {noun} {format_list(map(repr, missing))}. {hint}"
            )
        classes = set().union(*self._classes_by_subject.values())
        if not self._config.events and not 0 < len(classes) <= MAX_CLASSES:
            raise UserError(
                "The markers do not show what the classes are. Name the classes, as in "
                f"'data.events={{left:1,right:2}}'. {hint}"
            )
        without_trials = [name for name, found in self._classes_by_subject.items() if not found]
        if without_trials:
            raise UserError(
                f"Subject {format_list(without_trials)} has no trial of any class. Check "
                f"data.events, or list only the other subjects in data.subjects. {hint}"
            )

    def notes(self) -> Iterator[str]:
        """Yield messages about settings with no effect, and files that may be wrongly combined."""
        yield from _notes_on_unused_settings(self._config, self._used_settings)
        yield from _notes_on_combined_files(self._files_with_trials, self._config)

    def _advice_on_labels(self, folder_notes: list[str]) -> str:
        """Return text that lists the markers found, and says how to use labels from elsewhere.

        If there are no markers at all, the text also names up to five ignored columns, variables
        or files, because the labels may be there. `folder_notes` has the notes on ignored files.
        """
        counts = [f"'{text}' ({n})" for text, n in self._marker_counts.most_common() if text]
        if counts:
            found = f"The markers found are: {format_list(counts, 20)}."
        else:
            found = "No markers were found in the files."
        lines = [
            f"{found} `mi-lightning inspect PATH` suggests settings for your files.",
            "If your labels are not stored as markers, say where they are:",
            "- For a column or a variable, set data.label_column to its name.",
            "- For a separate file, set data.label_file to its name.",
            "- For a word in each file's name, such as 'left' in s1_left.csv, use that word as "
            "the marker in data.events.",
        ]
        if not counts:
            ignored_files = [note for note in folder_notes if isinstance(note, NoteOnUnusedData)]
            lines += (self._notes_on_ignored_parts + ignored_files)[:5]
        return "\n".join(lines)


def _notes_on_unused_settings(config: Files, used_keys: set[str]) -> Iterator[str]:
    """Yield a note for each setting, such as `data.axes`, that is set but is not in `used_keys`."""
    keys = list(config.model_dump(include={"axes", "onset_unit", "paired_cues"}, exclude_none=True))
    if config.variables:
        keys += [f"variables.{role}" for role in config.variables.model_dump(exclude_none=True)]
    for key in keys:
        if key not in used_keys:
            yield f"data.{key} has no effect on these files. You can remove it."


def _notes_on_combined_files(files: list[RecordingFile], config: Files) -> Iterator[str]:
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
    have_default_ids = all(
        file.ids["subject"] == file.ids["session"] == DEFAULT_ID for file in files
    )
    named_by_class = any("label" in f.ids or classes_in_name(f.name, config) for f in files)
    if len(names) > 1 and have_default_ids and not named_by_class and not config.pattern:
        yield (
            f"{format_list(names, 3)} are taken to be runs of one subject's session. If the files "
            "are from several subjects or sessions, describe their names with a pattern, such as "
            "data.pattern='{subject}_{session}.*'."
        )
