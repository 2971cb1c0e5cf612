"""This module finds the EEG files under `data.path`, and each one's subject, session and EEG run.

The subjects, sessions and runs come from `data.pattern`, a table that lists the files, BIDS names,
folder names or file names, in that order of priority.
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from mi_lightning.config.data import Files
from mi_lightning.config.pattern import FIELDS, compile_pattern
from mi_lightning.data.formats import competition, known_suffix
from mi_lightning.data.formats.content import SettingMismatchError, as_text, split_words
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.event_tables import is_event_table, read_rows
from mi_lightning.data.sources.files.label_files import configured_label_file, is_label_file
from mi_lightning.data.sources.files.labels import PHYSIONET_FILE, classes_in_name
from mi_lightning.data.sources.files.sidecar_detection import LABEL_ROLES, Sidecars
from mi_lightning.data.sources.files.walking import list_recordings_with_sidecars, walk
from mi_lightning.errors import format_list

Ids = dict[str, str]  # It may have a subject, a session, a run and a label.
DEFAULT_ID = "1"  # the name of a subject, a session or a first run that the path does not show
# These folders are not taken as a subject or a session. BIDS names are read separately.
_UNINFORMATIVE_FOLDER = re.compile(
    r"(raw|source)?[_ -]?(data|eeg)?|recordings?|files|csv|edf|sub-.*|ses-.*"
)
_SESSION_FOLDER = re.compile(
    r"(ses|sess|session|day|visit)[_ -]?\d+|train(ing)?|test|eval(uation)?"
)
_RUN_FOLDER = re.compile(r"(run|block)[_ -]?\d+")
_BIDS_ENTITY = re.compile(r"(?:^|[/_])(sub|ses|run)-([^\W_]+)")
_BIDS_KEYS = {"sub": "subject", "ses": "session", "run": "run"}
_SHORT_CODE = re.compile(r"(?:^|[_ -])(?P<subject>[SsPp]\d{1,3})(?P<session>[TE])?(?![^\W_])")
_SESSION_LETTERS = {"t": "train", "e": "test"}
_FILE_TABLE_NAME = re.compile(
    r"(?i).*(labels?|meta(data)?|index|manifest|annotations?|info|list)\.[ct]sv"
)
_FILE_COLUMN = re.compile("file|path|recording|id$|name$")
_FILE_TABLE_COLUMNS = {"target": "label", "condition": "label", "class": "label"}
_FILE_TABLE_COLUMNS |= {key: key for key in FIELDS}
_IDS_IN_FILE_NAME = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        PHYSIONET_FILE.pattern,
        r"(?<![a-z])(?P<subject>(sub|subj|subject|participant)[_ -]?\d+)",
        r"(?<![a-z])(?P<session>(ses|sess|session)[_ -]?\d+)",
        r"(?<![a-z])run[_ -]?(?P<run>\d+)",
    )
]


@dataclass(frozen=True)
class RecordingFile:
    """An EEG file to read, with the subject, session and other facts that its path gives.

    Attributes:
        path: The file.
        name: Its path relative to `data.path`, with forward slashes. Messages use this name.
        ids: Its subject, session and EEG run. Its label is included if `data.pattern` or a table
            that lists the files gives one.
        official_test: Whether its name marks it as test data.
        sidecars: The files that describe it, by what they hold, such as events or labels.
    """

    path: Path
    name: str
    ids: Ids
    official_test: bool
    sidecars: Sidecars


def find_files(config: Files, notes: list[str] | None = None) -> list[RecordingFile]:
    """Find the recordings under `data.path`, without opening them.

    Args:
        config: The data settings. `subjects` and `runs` are not applied here.
        notes: If given, this list receives notes on what was left out or inferred.

    Returns:
        The files, in natural order. The subject and the session default to "1", and EEG runs with
        no name are numbered within their session.
    """
    if notes is None:
        notes = []
    root = Path(config.path)
    base = root if root.is_dir() else root.parent
    # The keys are the recordings. A sidecar is an extra file with a recording's labels or channels.
    sidecars_by_path = list_recordings_with_sidecars(root, bool(config.pattern), notes)

    # The user can state a file's ids (subject, session, run and label) in a table that lists the
    # files, or with `data.pattern`. The pattern also chooses which files are used.
    ids_from_tables = _apply_file_tables(sidecars_by_path, base, notes) if root.is_dir() else {}
    names = {path: path.relative_to(base).as_posix() for path in sidecars_by_path}
    ids_from_pattern = _match_pattern(names, config)
    sidecars_by_path = {path: sidecars_by_path[path] for path in ids_from_pattern}
    if config.label_file:
        sidecars_by_path = _with_configured_label_files(sidecars_by_path, config)
    paths = list(sidecars_by_path)
    user_ids = {path: ids_from_tables.get(path, {}) | ids_from_pattern[path] for path in paths}

    ids_from_codes = _ids_from_short_codes(paths)
    ids_from_folders = _ids_from_folders({path: names[path] for path in paths}, user_ids, config)
    files, guessed_subjects = [], []
    n_runs = Counter[tuple[str, str]]()
    for path in paths:
        # Each line overrides the lines before it.
        ids = {"subject": DEFAULT_ID, "session": DEFAULT_ID}
        ids |= ids_from_codes[path]  # S01.mat
        ids |= _ids_from_file_name(path.name)  # subject3_run2.edf
        ids |= ids_from_folders[path]  # ann/day2/a.edf
        ids |= _ids_from_bids(names[path])  # sub-01_ses-2_eeg.edf
        ids |= _ids_from_bci_competition_name(path.name)  # A01T.gdf
        ids |= user_ids[path]
        n_runs[ids["subject"], ids["session"]] += 1
        ids.setdefault("run", str(n_runs[ids["subject"], ids["session"]]))
        official_test = _is_official_test(path.name, ids["session"])
        files.append(RecordingFile(path, names[path], ids, official_test, sidecars_by_path[path]))
        if ids["subject"] == ids_from_codes[path].get("subject"):
            guessed_subjects.append(ids["subject"])
    if guessed_subjects:
        notes.append(
            f"{format_list(natural_order(guessed_subjects), 5)} in the files' names are taken to "
            "be subjects. If these codes mean something else, set data.pattern. For example, use "
            "data.pattern='{session}.*' if they are sessions."
        )
    return files


def _match_pattern(names: dict[Path, str], config: Files) -> dict[Path, Ids]:
    """Return the files that `data.pattern` matches, each with the values of the pattern's fields.

    For example, `{subject}/*.edf` maps `ann/a.edf` to `{"subject": "ann"}`. If there is no pattern,
    every file is returned, with no values.
    """
    if not config.pattern:
        return {path: {} for path in names}
    pattern = compile_pattern(config.pattern)
    matched = {}
    for path, name in names.items():
        match = pattern.search(name)
        if match:
            matched[path] = {key: value for key, value in match.groupdict().items() if value}
    if not matched:
        raise SettingMismatchError(
            f"data.pattern '{config.pattern}' matches none of {format_list(names.values(), 5)}. "
            "Change the pattern to fit your files' paths. In a pattern, * stands for any text, "
            "and {subject}, {session} or {label} marks the part of the path that gives that "
            "value. For example, '{subject}/*.csv' matches anna/day1.csv.",
            "pattern",
        )
    return matched


def _with_configured_label_files(
    sidecars_by_path: dict[Path, Sidecars], config: Files
) -> dict[Path, Sidecars]:
    """Replace each recording's label sidecars by the file that matches `data.label_file`.

    A sidecar is a separate file that describes a recording. The label files themselves are removed
    from the recordings.
    """
    result = {}
    for path, sidecars in sidecars_by_path.items():
        if is_label_file(path, config):
            continue
        label_file = configured_label_file(path, config)
        result[path] = {role: other for role, other in sidecars.items() if role not in LABEL_ROLES}
        result[path]["events" if is_event_table(label_file) else "labels"] = label_file
    if not result:
        raise SettingMismatchError(
            f"data.label_file={config.label_file} matches every file, so no recording is left. "
            "Change data.label_file so that it matches only the files that contain labels.",
            "label_file",
        )
    return result


def _ids_from_short_codes(paths: list[Path]) -> dict[Path, Ids]:
    """Read subjects and sessions from short codes in file names, where those differ between files.

    `S01.mat` and `S02.mat` are two subjects. `S01T.mat` and `S01E.mat` are two sessions of one
    subject, and so are `X_train.npy` and `X_test.npy`.
    """
    result: dict[Path, Ids] = {path: {} for path in paths}
    matches = {path: _SHORT_CODE.search(path.name) for path in paths}
    for key in ("subject", "session"):
        codes = {path: match[key] for path, match in matches.items() if match and match[key]}
        if len(set(codes.values())) > 1:
            for path, code in codes.items():
                result[path][key] = _SESSION_LETTERS.get(code.lower(), code)
    for path in paths:
        splits = [word for word in split_words(path.stem) if word in ("train", "test")]
        if splits and known_suffix(path) == ".npy":
            result[path]["session"] = splits[0]
    return result


def _apply_file_tables(
    sidecars_by_path: dict[Path, Sidecars], base: Path, notes: list[str]
) -> dict[Path, Ids]:
    """Read each recording's label, subject, session and run from tables that list the EEG files.

    Args:
        sidecars_by_path: For each recording, the extra files (sidecars) that describe it. This is
            changed in place: a table is added, under the key "manifest", to each file it lists.
        base: The folder that is searched for such tables, which have names like `labels.csv`.
        notes: A list that receives messages for the user.

    Returns:
        For each listed recording, a dict such as `{"label": "left", "subject": "ann"}`.
    """
    ids_by_path: dict[Path, Ids] = {}
    for table in walk(base):
        if not _FILE_TABLE_NAME.fullmatch(table.name):
            continue
        ids_by_name, table_fields = _read_file_table(table)
        folder = table.parent
        nearby_paths = [p for p in sidecars_by_path if p.is_relative_to(folder) and p != table]
        lists_a_file = False
        for path in nearby_paths:
            spellings = path.relative_to(folder).as_posix(), path.name, path.stem
            ids = next((ids_by_name[name] for name in spellings if name in ids_by_name), None)
            if ids is not None:
                # `labels.csv` may already be listed as this recording's trial labels. Undo that.
                sidecars = sidecars_by_path[path]
                other_sidecars = {kind: file for kind, file in sidecars.items() if file != table}
                sidecars_by_path[path] = other_sidecars | {"manifest": table}
                ids_by_path[path] = ids
                lists_a_file = True
        if not lists_a_file:
            continue
        # A CSV file can also hold EEG, so the table may have been taken for a recording.
        sidecars_by_path.pop(table, None)
        notes.append(
            f"The table {table.name} lists your EEG files by name, so it is used for each file's "
            f"{' and '.join(sorted(table_fields))}."
        )
        incomplete = []
        for path in nearby_paths:
            missing_fields = table_fields - set(ids_by_path.get(path, {}))
            if missing_fields:
                incomplete.append(path.name)
        if incomplete:
            notes.append(
                f"In the table {table.name}, each EEG file needs a row with no empty cells. That "
                f"row is missing or incomplete for {format_list(incomplete, 5)}. Add the missing "
                "rows, or fill in the empty cells."
            )
    return ids_by_path


def _read_file_table(path: Path) -> tuple[dict[str, Ids], set[str]]:
    """Read a table that lists EEG files with some of the fields label, subject, session and run.

    Returns:
        The values for each file, as in `{"a.csv": {"label": "left"}}`, and the fields that the
        table has, as in `{"label"}`. Both are empty for any other kind of table.
    """
    _, first_row = next(read_rows(path), (0, {}))
    file_column = next(filter(_FILE_COLUMN.match, first_row), None)
    # For example, a column named `target` gives the field "label".
    field_by_column = {
        column: field for column, field in _FILE_TABLE_COLUMNS.items() if column in first_row
    }
    if not file_column or not field_by_column:
        return {}, set()
    ids_by_name = {}
    for _, row in read_rows(path):
        file_name = row[file_column].replace("\\", "/").removeprefix("./")
        ids_by_name[file_name] = {
            field: as_text(row[column])
            for column, field in field_by_column.items()
            if as_text(row[column])
        }
    return ids_by_name, set(field_by_column.values())


def _ids_from_file_name(name: str) -> Ids:
    """Read identifiers from a name such as `subject3_run2.edf` or PhysioNet's `S001R04.edf`."""
    ids: Ids = {}
    for pattern in _IDS_IN_FILE_NAME:
        match = pattern.search(name)
        if match:
            ids |= match.groupdict()
    return ids


def _ids_from_bids(relative_path: str) -> Ids:
    """Read identifiers from BIDS entities such as `sub-01` anywhere in the path."""
    return {_BIDS_KEYS[key]: value for key, value in _BIDS_ENTITY.findall(relative_path)}


def _ids_from_bci_competition_name(name: str) -> Ids:
    """Read the subject and session from a BCI Competition IV name: `A01T.gdf` or `B0104E.gdf`."""
    match = competition.FILE_NAME.fullmatch(name)
    if not match:
        return {}
    subject, session, split, _ = match.groups()
    if not session:  # Data set 2a has one session for training, and then one for evaluation.
        session = "2" if split.upper() == "E" else "1"
    return {"subject": str(int(subject)), "session": str(int(session))}


def _is_official_test(file_name: str, session: str) -> bool:
    """Return whether a file is marked as test data.

    In a BCI Competition name such as `A01E.gdf`, the E marks test data. For any other file, the
    session's name must start with `test` or `eval`.
    """
    match = competition.FILE_NAME.fullmatch(file_name)
    if match:
        return match[3].upper() == "E"
    return bool(re.match("(?i)test|eval", session))


def _ids_from_folders(
    names: dict[Path, str], given_ids: dict[Path, Ids], config: Files
) -> dict[Path, Ids]:
    """Read each file's subject, session and EEG run from the names of the folders that contain it.

    A folder such as `day2` is a session, and one such as `run1` is a run. Folders such as `data`,
    or named after a class, are skipped. The remaining folders are the subject and then the session,
    as in `ann/monday/a.edf`. If `given_ids` or a BIDS name already gives the subject, the first
    remaining folder is the session.

    Args:
        names: Each file's path, relative to `data.path`.
        given_ids: The subjects, sessions and so on that the user has already given for each file.
        config: The data settings.
    """
    ids_by_path: dict[Path, Ids] = {path: {} for path in names}
    remaining_folders: dict[Path, list[str]] = {path: [] for path in names}
    for path, name in names.items():
        for folder in name.split("/")[:-1]:
            if folder in given_ids[path].values() or classes_in_name(folder, config):
                continue
            if _SESSION_FOLDER.fullmatch(folder.lower()):
                ids_by_path[path]["session"] = folder
            elif _RUN_FOLDER.fullmatch(folder.lower()):
                ids_by_path[path]["run"] = folder
            elif not _UNINFORMATIVE_FOLDER.fullmatch(folder.lower()):
                remaining_folders[path].append(folder)

    n_shared = 0
    if max(map(len, remaining_folders.values())) > 2:
        # There are more levels than a subject and a session, so skip those that all files share.
        # The last folder is never skipped, so that it can still name the subject or the session.
        all_but_last = [folders[:-1] for folders in remaining_folders.values()]
        n_shared = _count_shared_levels(all_but_last)
    for path, folders in remaining_folders.items():
        known_ids = given_ids[path] | _ids_from_bids(names[path])
        missing_keys = [key for key in ("subject", "session") if key not in known_ids]
        ids_by_position = dict(zip(missing_keys, folders[n_shared:], strict=False))
        ids_by_path[path] = ids_by_position | ids_by_path[path]
    return ids_by_path


def _count_shared_levels(folder_lists: list[list[str]]) -> int:
    """Return how many leading folders are the same in all lists: 1 for [a, b] and [a, c]."""
    n_shared = 0
    for folders_at_level in zip(*folder_lists, strict=False):
        if len(set(folders_at_level)) > 1:
            break
        n_shared += 1
    return n_shared
