"""This module uses a file's arrays that hold one value per trial, such as each trial's subject.

These vectors identify each trial's subject, session and run, and the groups of trials that a split
must not separate.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.roles import TRAIN_TEST_WORDS, field_name
from mi_lightning.data.formats.content import (
    Content,
    NoteOnUnusedData,
    as_text,
    index_for_role,
    split_words,
)
from mi_lightning.errors import UserError, format_list

# When Epochs are saved as arrays, the names of their metadata columns start with this.
METADATA_PREFIX = "epochs_metadata."
ID_FIELDS = ("subject", "session", "run")  # These identify the recording that a trial belongs to.
_SUBJECT_NAME = re.compile(
    r"(subject|subj|sub|participant|patient|person)s?(id|no|nr|num|number|name)?s?"
)
_GROUP_NAME = re.compile(r"groups?(id|idx|index|no|nr|num|number)?s?")
_TRIAL_NAME = re.compile(r"trials?(id|idx|index|no|nr|num|number)?s?")


def split_by_ids(
    content: Content, ids: dict[str, list[str]], origin: object, config: Files
) -> list[Content]:
    """Divide trials among subjects, sessions and runs, using the vectors in `content.metadata`.

    The file may also have a vector such as `groups`, which says which trials are related, such as
    windows of the same EEG. Related trials are marked, so that a train/test split keeps them
    together.

    Args:
        content: The trials. Its `metadata` contains the file's vectors that are not used yet.
        ids: Each trial's subject, session and run, as far as they are known already.
        origin: The file's name, for messages.
        config: The data settings. `variables` may choose the vectors, as `variables.subject` does.

    Returns:
        A recording for each combination of subject, session and run.
    """
    n_trials, unused, ids = len(content.signal), dict(content.metadata), dict(ids)

    def take_vector(role: str, patterns: list[re.Pattern[str]]) -> tuple[str, list[str]] | None:
        """Remove the vector for `role` from `unused`, and return its name and its values."""
        name = _find_vector(role, patterns, unused, n_trials, origin, config)
        if name is None:
            return None
        content.used_settings.add(f"variables.{role}")
        values = unused.pop(name)
        check_length(name, values, n_trials, origin)
        return name, [as_text(value) for value in values.tolist()]

    for role in ID_FIELDS:
        # Only a subject that is still unknown is guessed from a name, such as `participant`. For
        # the other roles, a vector is taken only if the user chose it.
        should_guess = role == "subject" and role not in ids
        patterns = [_SUBJECT_NAME] if should_guess else []
        vector = take_vector(role, patterns)
        if vector:
            name, ids[role] = vector
            if "" in ids[role]:
                trial = ids[role].index("") + 1
                raise UserError(
                    f"{origin}: '{name}' has no value for trial {trial}, so that trial's {role} is "
                    "unknown. Add the missing value."
                )

    # Find the groups. Their role is called "trial", after the longer trial that windows come from.
    group_vector = take_vector("trial", [_GROUP_NAME, _TRIAL_NAME])
    has_labels = bool(content.markers)  # A group is stored beside a label, so it needs one.
    if group_vector and has_labels:
        name, group_ids = group_vector
        _add_groups(content, name, group_ids, ids, config)
    ignored = [f"'{name}'" for name, values in unused.items() if len(values) == n_trials]
    if ignored and n_trials > 1 and has_labels:
        note = (
            "these variables are not used, although they have a value for each trial: "
            f"{format_list(ignored, 8)}. If one of them identifies the subject, session or run, "
            "set data.variables.subject, data.variables.session or data.variables.run to its name. "
            "If one of them shows which trials were cut from the same piece of EEG, set "
            "data.variables.trial to its name. Such trials then stay together in a train/test "
            "split."
        )
        content.notes.append(NoteOnUnusedData(note))

    # Make one recording for each combination of subject, session and run.
    if not ids:
        return [content]
    return [
        replace(
            content,
            signal=content.signal[rows.index],
            markers=[content.markers[row] for row in rows.index] if content.markers else [],
            ids=dict(zip(ids, key, strict=True)),
            notes=list(content.notes),
        )
        for key, rows in pd.DataFrame(ids).groupby(list(ids), sort=False)
    ]


def check_length(name: str, values: np.ndarray, n_trials: int, origin: object) -> None:
    """Refuse a vector that does not have exactly one value for each trial.

    Args:
        name: The vector's name, for the message.
        values: The vector.
        n_trials: The number of trials.
        origin: The file's name, for the message.
    """
    if len(values) != n_trials:
        raise UserError(
            f"{origin}: '{name}' has {len(values)} values, but there are {n_trials} trials. Save "
            f"one value for each trial in '{name}', or remove that variable."
        )


def is_meant_per_trial(values: np.ndarray, n_trials: int) -> bool:
    """Return whether the vector `values` was probably meant to have one value for each trial.

    A vector of the wrong length can also give True, so that the caller can report the mistake. For
    example, take subject numbers in a file of 6 trials:

    - [1, 1, 1, 2, 2] gives True. It seems to lack one value.
    - [1, 2] gives False. It has no repeats, so it probably lists each subject once.
    - [1, 1, 1, 1, 1, 1] gives False, because equal values do not tell any trials apart.
    """
    n_distinct = len(pd.unique(values))
    has_repeats = n_distinct < len(values)
    return n_distinct > 1 and (len(values) == n_trials or has_repeats)


def suggests_subject_or_group(name: str) -> bool:
    """Return whether a variable's `name` is like `subject_id`, `groups` or `trial_number`."""
    key = _normalise_name(name)
    return any(pattern.fullmatch(key) for pattern in (_SUBJECT_NAME, _GROUP_NAME, _TRIAL_NAME))


def _normalise_name(name: str) -> str:
    """Return a variable's name in a standard form: `data.train_Subject_ID` gives `subjectid`.

    Words such as `train` and `test` are removed, because they do not say what the variable holds.
    """
    return "".join(word for word in split_words(field_name(name)) if word not in TRAIN_TEST_WORDS)


def _find_vector(
    role: str,
    patterns: list[re.Pattern[str]],
    vectors: dict[str, np.ndarray],
    n_trials: int,
    origin: object,
    config: Files,
) -> str | None:
    """Return the name of the vector to use for a `role` such as "subject", or None.

    The user's choice in `data.variables` comes first. Otherwise the result is the first vector
    whose name matches one of `patterns`, and that seems to have a value for each trial.
    """
    names = list(vectors)
    if config.variable_for(role):
        in_structs = [name for name in names if name.endswith(f".{config.variable_for(role)}")]
        if in_structs:
            return in_structs[0]
        return names[index_for_role(config, role, names, origin, "variable")]
    for pattern in patterns:
        for name in names:
            name_matches = pattern.fullmatch(_normalise_name(name))
            if name_matches and is_meant_per_trial(vectors[name], n_trials):
                return name
    return None


def _add_groups(
    content: Content,
    name: str,
    group_ids: list[str],
    recording_ids: dict[str, list[str]],
    config: Files,
) -> None:
    """Set `Marker.group`, so that related trials are never divided between training and testing.

    For example, the windows cut from one longer trial form a group. No groups are made if every
    trial would be alone in its group, or if each session would be a single group.

    Args:
        content: The trials. Their markers are changed, and notes for the user are added.
        name: The variable that `group_ids` comes from, such as `groups` or `trial_id`.
        group_ids: A value for each trial. Trials of one session with equal values form a group.
        recording_ids: Each trial's subject, session and run, as far as they are known.
        config: The data settings.
    """
    labels = [marker.text for marker in content.markers]
    id_columns = {field: recording_ids.get(field, "") for field in ID_FIELDS}
    table = pd.DataFrame({**id_columns, "value": group_ids, "label": labels})
    table = table[table["value"] != ""]
    keys = ["subject", "session", "value"]
    # A variable such as `trial_id` may be a plain counter, and not a group number. But if the user
    # named it in `data.variables.trial`, it is trusted to give the groups.
    is_named_like_trial = _TRIAL_NAME.fullmatch(_normalise_name(name))
    may_be_counter = is_named_like_trial and not config.variable_for("trial")
    if may_be_counter:
        keys += ["run", "label"]  # Trial numbers may start again in each run or class.
        if _is_restarting_counter(table):
            content.notes.append(
                f"the variable '{name}' seems to be a counter that sometimes restarts, as in 1, 2, "
                "3, 1, 2. So trials with the same number are treated as independent. If they are "
                "really windows of one longer trial, they must stay together in a train/test "
                f"split. To keep them together, add 'data.variables.trial={name}'."
            )
            return
    groups = table.groupby(keys, sort=False)
    if groups.ngroups == len(table):
        return
    if groups.ngroups == table.groupby(["subject", "session"]).ngroups:
        content.notes.append(
            f"the variable '{name}' was checked for groups of related trials, such as windows of "
            "one longer trial, which must stay together in a train/test split. It has only one "
            "value in each session, so it is ignored. Nothing needs to be done."
        )
        return
    for row, group in groups.ngroup().items():
        content.markers[row] = content.markers[row]._replace(group=group)
    content.notes.append(
        f"the variable '{name}' divides the {len(table)} trials into {groups.ngroups} groups. The "
        "trials of one group are all used for training, all for validation or all for testing."
    )
    n_ids_per_value = table.groupby("value")[list(ID_FIELDS)].nunique()
    some_value_spans_recordings = (n_ids_per_value > 1).any(axis=None)
    if some_value_spans_recordings and not may_be_counter:
        content.notes.append(
            f"the variable '{name}' marks groups of related trials, but some group numbers occur "
            "in several runs, sessions or subjects. This is harmless if the numbering just starts "
            "again in each recording. It is harmful if those trials overlap in time: a test on "
            "whole runs, sessions or subjects can then have the same EEG in the training and the "
            "test set, so the score may be too high. In that case, correct the file, so that "
            "overlapping trials have the same subject, session and run."
        )


def _is_restarting_counter(table: pd.DataFrame) -> bool:
    """Return whether the numbers in `table["value"]` are only a counter that sometimes restarts.

    `table` has a row for each stored piece of EEG, with its number and its label. Rows can share a
    number for two reasons:

    - A counter restarted, as in 1, 2, 3, 1, 2. The rows are unrelated, and the result is True.
    - The rows are windows of one long trial. The result is False. The numbers may be 1, 1, 2, 2.
      They may also be 1, 2, 3, 1, 2, 3, if every trial's first window is stored first.

    Treating windows as unrelated would leak training data into the test set. So the result is False
    whenever the rows could be windows.
    """
    steps = pd.to_numeric(table["value"], errors="coerce").diff()
    mostly_rises_by_one = (steps == 1).mean() > 0.8

    same_number = ["subject", "session", "value", "run"]
    # First sign of windows: the rows with one number all have the same label.
    n_labels_per_number = table.groupby(same_number)["label"].nunique()
    each_number_has_one_label = (n_labels_per_number <= 1).all()
    # Each class may number its own trials, so that "left 1" and "right 1" are different trials.
    # Second sign of windows: all such trials have the same number of rows.
    n_rows_per_pair = table.groupby([*same_number, "label"]).size()
    pairs_have_equal_sizes = n_rows_per_pair.nunique() <= 1
    could_be_windows = each_number_has_one_label or pairs_have_equal_sizes
    return bool(mostly_rises_by_one and not could_be_windows)
